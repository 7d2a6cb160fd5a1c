"""Densities and gradients of a converged calculation. No equation here is derived by hand: each is a plan's adjoint.

`properties` has what the user asks for, once the `limits` allow it. The `lagrangian` gives the multipliers and the
densities in fixed orbitals, from the `pullbacks` of a few `stages`. `relaxation` adds the orbitals' response: that of
the fragments' `boundaries`, and that of the mean field. Both solve `linear` equations.
`forces` contracts the result with the derivative integrals, and `gradients` offers it as PySCF does, for optimizers.
With gradients, `saddles` tells whether a symmetric geometry is a minimum, and `vibrations` gives its frequencies.
"""
