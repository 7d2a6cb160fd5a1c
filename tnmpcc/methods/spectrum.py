"""The eigenvalues and eigenvectors of the doubles' Fock matrices, and the arrays that their closed forms need."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.special import exprel

from ..algebra import Space, Tensor
from ..errors import Diverged
from ..executor.backends.products import multiply_stacks
from ..executor.threads import pools_for_matrices
from ..factorizations.laplace import SMALLEST_DENOMINATOR, Quadrature, denominator_range
from .amplitudes import Amplitudes
from .method import Method

NEGLIGIBLE = 1e-14
"""Smaller entries of the exponentials are dropped, or their products would be subnormal in single precision."""
SMALLEST_GAP = 0.05
"""Gaps that only precondition or choose rough orbitals are raised to this many Eh, which changes no solution."""


class Spectrum:
    """The eigenvalues and eigenvectors of each side's Fock matrix."""

    def __init__(self, method: Method, fock: Mapping[Space, np.ndarray]):
        if not all(np.isfinite(matrix).all() for matrix in fock.values()):
            raise Diverged("the Fock matrix is no longer finite")
        self.method = method
        self.energies = {}
        self.vectors = {}
        self.diagonals = {space: matrix.diagonal() for space, matrix in fock.items()}
        for space, matrix in fock.items():
            with pools_for_matrices(len(matrix)):
                self.energies[space], self.vectors[space] = eigh(matrix, driver="evd", check_finite=False)

    @property
    def denominator_range(self) -> tuple[float, float]:
        """The smallest and the largest denominator of the doubles, over all channels."""
        return denominator_range(*(self.energies[space] for space in self.method.sides))

    def check_gap(self) -> None:
        if not (lower := self.denominator_range[0]) > SMALLEST_DENOMINATOR:
            raise Diverged(f"the gap between the occupied and virtual orbitals has closed ({lower / 2:.2g} Eh)")

    def eigensystem(self, *, for_single_precision: bool = False) -> dict[Tensor, np.ndarray]:
        arrays = {}
        for space, side in self.method.sides.items():
            arrays[side.energies] = self.energies[space]
            arrays[side.eigenvectors] = _rounded(self.vectors[space]) if for_single_precision else self.vectors[space]
        return arrays

    def decays(self, points: Quadrature) -> dict[Tensor, np.ndarray]:
        """Return the Laplace factor of each eigenvalue, with the fourth root of the weight.

        Energies count from mid-gap.
        """
        arrays = {}
        for channel in self.method.channels:
            occ, vir = (self.energies[side.whole] for side in channel.sides)
            middle = (occ[-1:].sum() + vir[:1].sum()) / max(len(occ[:1]) + len(vir[:1]), 1)  # a side may be empty
            arrays[channel.occupied.decays] = points.decays(middle - occ)
            arrays[channel.virtual.decays] = points.decays(vir - middle)
        return arrays

    def exponentials(self, points: Quadrature) -> dict[Tensor, np.ndarray]:
        """Return the `decays` as functions of the Fock matrices, in the working orbitals."""
        arrays = {}
        decays = self.decays(points)
        for space, side in self.method.sides.items():
            vectors = self.vectors[space]
            matrices = arrays[side.exponentials] = np.empty((len(points), *vectors.shape))
            multiply_stacks(vectors * decays[side.decays][:, None, :], vectors.T[None], matrices)
            matrices[abs(matrices) < NEGLIGIBLE] = 0.0
        return arrays

    def slopes_by_fock(self, slopes: Mapping[Tensor, Any], points: Quadrature | None = None) -> dict[Space, np.ndarray]:
        """Return the slopes by the Fock matrices.

        They follow from the slopes by the `exponentials`, or by the matrices in their own eigenvectors, which are given
        under the tensors of the energies.

        No eigenvector is differentiated, so equal eigenvalues do no harm.
        """
        found = {}
        for channel in self.method.channels:
            for side, sign in zip(channel.sides, (1, -1), strict=True):
                vectors = self.vectors[side.whole]
                energies = self.energies[side.whole]
                total = np.zeros(vectors.shape) + slopes.get(side.energies, 0.0)
                if points and side.exponentials in slopes:
                    distances = abs(energies[:, None] - energies)
                    decays = self.decays(points)[side.decays]
                    for slope, rate, decay in zip(slopes[side.exponentials], points.exponents, decays, strict=True):
                        divided_differences = sign * rate * np.maximum.outer(decay, decay) * exprel(-rate * distances)
                        total += vectors.T @ slope @ vectors * divided_differences
                found[side.whole] = vectors @ (total + total.T) @ vectors.T / 2
        return found

    def divided_by_gaps(self, residuals: Amplitudes, shift: float = 0.0) -> Amplitudes:
        """Return 𝓛⁻¹ of the singles, with gaps of at least `SMALLEST_GAP`, and a shift added to them."""
        result = Amplitudes()
        for name, block in self.method.singles.items():
            occupied, virtual = block.tensor.spaces
            occ = self.vectors[occupied]
            vir = self.vectors[virtual]
            gaps = np.maximum(self.energies[virtual] - self.energies[occupied][:, None], SMALLEST_GAP) + shift
            result[name] = occ @ (occ.T @ residuals[name] @ vir / gaps) @ vir.T
        return result


def _rounded(vectors: np.ndarray) -> np.ndarray:
    """Unit columns in single precision, each of which makes up for the length that rounding gave the one before it.

    An error in a column's length scales that orbital's share of the energy. Neighbours have like shares, so the errors
    cancel, where they would otherwise grow with the molecule.
    """
    rounded = np.empty(vectors.shape)
    missing = 0.0
    for number, column in enumerate(vectors.T):
        rounded[:, number] = kept = (column * np.sqrt(1 + missing)).astype(np.float32).astype(float)
        missing += 1 - kept @ kept
    return rounded
