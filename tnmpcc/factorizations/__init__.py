"""The forms that tensors take: of the integrals (DF, CP, a user's own) and of the doubles."""

from .cp.factors import CPFactors
from .cp.fit import CP
from .cp.storage import load_factors, save_factors
from .protocol import DF, Block, Factorization, Fit, Form, Integrals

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
