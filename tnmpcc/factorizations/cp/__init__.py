"""The canonical polyadic (CP) factorization.

`fit` chooses the rank, starts from grid points that `pivoting` picks, and refines them by `als`; or, for vv, it
takes the auxiliary factor from a `quadrature`. The resulting `factors` can be used again.

The orbital factors start as the orbitals' values at points of a coarse Becke grid. For vv that is all: its auxiliary
factor is solved for on a finer grid, in cubic time and without any three-centre integral. For oo and ov, sweeps of
alternating least squares follow. A symmetric block has one shared factor, whose step is halved if the error would rise.
"""
