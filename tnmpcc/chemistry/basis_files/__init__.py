"""Basis sets in files: `nwchem`."""

from .nwchem import read_basis_file

__all__ = ["read_basis_file"]
