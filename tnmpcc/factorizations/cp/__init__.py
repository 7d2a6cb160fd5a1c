"""The canonical polyadic (CP) factorization.

`fit` chooses the rank, starts from grid points that `pivoting` picks, and refines them by `als`; or, for vv, it
takes the auxiliary factor from a `quadrature`. The resulting `factors` can be used again.
"""
