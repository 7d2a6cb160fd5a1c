"""XYZ files, as people and programs really write them. No part of a file is ever evaluated.

`reader` takes a file through `lines` (decoding and fields), `names` (elements), `comment` and `columns` (charge,
spin and cell) and `distances` (is it a plausible molecule?).
ASE reads the `other_formats`.
"""

from .reader import FORMATS, MOST_ATOMS, UNITS, Atom, Geometry, read_frames, read_geometry, read_xyz

__all__ = ["FORMATS", "MOST_ATOMS", "UNITS", "Atom", "Geometry", "read_frames", "read_geometry", "read_xyz"]
