"""Cutting a space by the eigenvalues of a matrix, and sharing it out among several fragments' matrices."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.linalg import eigh, null_space, polar

SHARED = 0.5
"""An orbital with more weight than this in another fragment belongs to both."""
DEGENERATE = 1e-4
"""Eigenvalues that differ by less than this part of themselves count as equal."""
NOISE = 1e-13
"""Smaller eigenvalues are rounding errors."""

Eigensystem = tuple[np.ndarray, np.ndarray]
"""An eigensystem has its eigenvalues with the largest first, and their vectors as columns."""


def complement(vectors: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span all that is orthogonal to these."""
    return null_space(vectors.T) if vectors.size else np.eye(len(vectors))


def diagonalized(matrix: np.ndarray, within: np.ndarray) -> Eigensystem:
    """Diagonalize a matrix in the space of some orthonormal columns."""
    values, vectors = np.linalg.eigh(within.T @ matrix @ within)
    return values[::-1], within @ vectors[:, ::-1]


def with_whole_sets(values: np.ndarray, count: int) -> int:
    """Raise a count of leading eigenvalues until it splits no degenerate set."""
    while 0 < count < len(values) and values[count] > max((1 - DEGENERATE) * values[count - 1], NOISE):
        count += 1
    return min(count, len(values))


def count_above(values: np.ndarray, threshold: float) -> int:
    """Count the leading eigenvalues above a threshold, with whole degenerate sets. A threshold of zero takes all."""
    return with_whole_sets(values, int(np.count_nonzero(values > threshold))) if threshold else len(values)


def shared_out(matrices: Mapping[int, np.ndarray], free: np.ndarray, floor: float) -> dict[int, Eigensystem]:
    """Give each fragment the part of the `free` space in which its matrix has most of their sum, and its eigensystem.

    The parts are orthogonal, and do not depend on the order of the fragments. An orbital in which no fragment has
    most goes to none. Neither does one with a sum below the `floor`, whose noise would tilt the others.
    """
    if len(matrices) == 1:
        return {number: diagonalized(matrix, free) for number, matrix in matrices.items()}
    total, vectors = diagonalized(np.sum(list(matrices.values()), axis=0), free)
    count = count_above(total, floor)
    if not count:
        return dict.fromkeys(matrices, (total[:0], vectors[:, :0]))
    scaled = vectors[:, :count] / np.sqrt(total[:count])
    majority = SHARED + DEGENERATE, np.inf
    parts = [eigh(scaled.T @ matrix @ scaled, subset_by_value=majority)[1] for matrix in matrices.values()]
    together = np.hstack(parts)
    orthogonal = vectors[:, :count] @ (polar(together)[0] if together.size else together)
    territories = np.split(orthogonal, np.cumsum([part.shape[1] for part in parts])[:-1], axis=1)
    return {n: diagonalized(matrices[n], territory) for n, territory in zip(matrices, territories, strict=True)}
