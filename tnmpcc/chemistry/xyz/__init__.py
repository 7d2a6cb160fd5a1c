"""XYZ files."""

from .reader import MOST_ATOMS, UNITS, Atom, read_xyz

__all__ = ["MOST_ATOMS", "UNITS", "Atom", "read_xyz"]
