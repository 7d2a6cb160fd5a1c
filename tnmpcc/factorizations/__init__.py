"""The forms that the integrals take (DF, CP, a user's own), and the factors of a denominator.

`protocol` says what a factorization provides, given the `blocks`. `selection` reads the `factors` option, `rewriting`
puts the forms into the equations, and `validation` checks what a fit returns. `cp` is the one that comes with the
package. Any other fit becomes a `stored` one, which `covariance` takes to other orbitals, and `storage` keeps both
kinds in files. `laplace` fits the quadrature that turns the doubles' denominators into products.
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
