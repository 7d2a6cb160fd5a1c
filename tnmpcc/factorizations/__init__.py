"""The forms that tensors take: of the integrals (DF, CP, a user's own) and of the doubles.

`protocol` says what a factorization provides, given the `blocks`. `selection` reads the `factors` option, `rewriting`
puts the forms into the equations, and `validation` checks what a fit returns. `cp` is the one that comes with the
package. Any other fit becomes a `stored` one, which `covariance` takes to other orbitals, and `storage` keeps both
kinds in files. `doubles` has the two closed forms of t2, one of them on the quadrature of `laplace`.
"""

from .blocks import Block, Integrals
from .cp.factors import CPFactors
from .cp.fit import CP
from .protocol import DF, Factorization, Fit, Form, JointFactorization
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
    "JointFactorization",
    "load_factors",
    "save_factors",
]
