"""MPCC embedding energies from declared tensor networks."""

from .chemistry.fragments import AVAS, Orbitals
from .chemistry.xyz import read_xyz
from .errors import InputError, MemoryLimitError, NetworkError
from .factorizations import CP, DF
from .solvers import MPCC
from .version import __version__

__all__ = [
    "AVAS",
    "CP",
    "DF",
    "MPCC",
    "InputError",
    "MemoryLimitError",
    "NetworkError",
    "Orbitals",
    "__version__",
    "read_xyz",
]
