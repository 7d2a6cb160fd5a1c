"""MPCC embedding energies from declared tensor networks."""

from .chemistry.orbitals.fragments import AVAS, Orbitals
from .chemistry.xyz import read_xyz
from .errors import InputError, MemoryLimitError, NetworkError
from .factorizations import CP, DF, load_factors, save_factors
from .solvers import MPCC
from .stages.estimates import compare_factors, cost_report, factorize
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
    "compare_factors",
    "cost_report",
    "factorize",
    "load_factors",
    "read_xyz",
    "save_factors",
]
