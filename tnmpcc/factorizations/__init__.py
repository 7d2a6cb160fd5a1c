"""The forms that tensors take: of the integrals (DF, CP, a user's own) and of the doubles."""

from .protocol import DF, Block, Factorization, Fit, Form, Integrals

__all__ = ["DF", "Block", "Factorization", "Fit", "Form", "Integrals"]
