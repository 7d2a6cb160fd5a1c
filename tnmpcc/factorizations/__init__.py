"""The forms that tensors take: of the integrals (DF, CP, a user's own) and of the doubles.

`protocol` says what a factorization provides. `selection` reads the `factors` option, `rewriting` puts the forms into
the equations, and `validation` checks what a fit returns. `cp` is the one that comes with the package. `doubles`
has the two closed forms of t2, one of them on the quadrature of `laplace`.
"""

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
