"""The forms that tensors take: of the integrals (DF, CP, a user's own) and of the doubles."""

from .cp import CP
from .cpfactors import CPFactors
from .protocol import DF, Block, Factorization, Fit, Form, Integrals
from .storage import load_factors, save_factors

__all__ = [
    "CP",
    "DF",
    "Block",
    "CPFactors",
    "Factorization",
    "Fit",
    "Form",
    "Integrals",
    "load_factors",
    "save_factors",
]
