"""Densities and gradients of a converged calculation. No equation here is derived by hand: each is a plan's adjoint.

`properties` has what the user asks for, once the `limits` allow it. The `lagrangian` gives the multipliers and the
densities in fixed orbitals, from the `pullbacks` of a few `stages`. `relaxation` adds the orbitals' response: that of
the fragments' `boundaries`, and that of the mean field. Both solve `linear` equations.
`forces` contracts the result with the derivative integrals, and `gradients` offers it as PySCF does, for optimizers.
With gradients, `saddles` tells whether a symmetric geometry is a minimum, and `vibrations` gives its frequencies.

Each boundary between orbitals was drawn by diagonalizing a matrix, and responds as the projector on its chosen
eigenvectors does. No eigenvector is differentiated, since symmetry makes many of them degenerate. From the last choice
to the first, the matrices are: the densities of the fragment's pairs, the smooth weights, the weights of AVAS, the Fock
matrix for the frozen orbitals and then for the occupied ones, and the overlap for dropped linear dependences.
"""
