"""MPCC embedding energies from declared tensor networks."""

from .chemistry.fragments import AVAS, Orbitals
from .errors import InputError, MemoryLimitError, NetworkError
from .factorizations import DF
from .solvers import MPCC
from .version import __version__

__all__ = ["AVAS", "DF", "MPCC", "InputError", "MemoryLimitError", "NetworkError", "Orbitals", "__version__"]
