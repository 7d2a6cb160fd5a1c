"""Basis sets and ECPs in a user's files. Their text is parsed and never evaluated.

The `reader` finds a file's format. It reads `nwchem` itself, and `cp2k` with PySCF. The others go to the readers of the
Basis Set `exchange`, once `gaussian`, `orca`, `molpro` or `turbomole` has prepared their text. All give `contents`.
"""

from .contents import BasisFile, Block
from .reader import read_basis_file, read_basis_text

__all__ = ["BasisFile", "Block", "read_basis_file", "read_basis_text"]
