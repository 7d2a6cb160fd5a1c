"""Basis sets and ECPs in a user's files. Their text is parsed and never evaluated.

The `reader` chooses a file's format. We read `nwchem` ourselves, and PySCF reads `cp2k`. The Basis Set `exchange` reads
the others, once `gaussian` or `turbomole` has taken the file apart. All of them give `contents`.
"""

from .contents import BasisFile, Block
from .reader import FORMATS, read_basis_file, read_basis_text

__all__ = ["FORMATS", "BasisFile", "Block", "read_basis_file", "read_basis_text"]
