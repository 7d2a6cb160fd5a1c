"""The choice of grid points whose orbital products span the most of all the others'."""

from __future__ import annotations

import numpy as np

NUMERICAL_RANK = 1e-13
"""Points whose residual is below this part of the largest diagonal add nothing."""
_BATCH = 96
_POOL = 4
_SPAN = 0.2
"""A pivot of a batch must have this part of the largest residual that the batch began with."""


def choose_points(left: np.ndarray, right: np.ndarray, count: int, given: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Up to `count` rows, by pivoted Cholesky of the Gram matrix of the products left[g,p] right[g,q].

    The `given` factors, with one row for each product, count as chosen already. The Gram matrix is the
    Hadamard product of two overlaps, and only its pivot columns are built, a batch at a time.
    """

    def gram(first: tuple[np.ndarray, np.ndarray], second: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        overlap = first[0] @ second[0].T
        overlap *= overlap if left is right else first[1] @ second[1].T
        return overlap

    residual = np.square(left).sum(axis=1) * np.square(right).sum(axis=1)
    floor = NUMERICAL_RANK * residual.max(initial=0.0)
    done = len(given[0])
    cholesky = np.empty((done + count, len(left)), left.dtype)
    if done:
        cholesky[:done] = whitener(gram(given, given)) @ gram(given, (left, right))
        residual -= np.einsum("sg,sg->g", cholesky[:done], cholesky[:done])
    chosen: list[int] = []
    while len(chosen) < count and residual.max(initial=0.0) > floor:
        pool = np.argsort(-residual, kind="stable")[: _POOL * _BATCH]
        rows = left[pool], right[pool]
        known = cholesky[:done, pool]
        most = min(_BATCH, count - len(chosen))
        pivots, triangle = _pivoted(gram(rows, rows) - known.T @ known, most, max(_SPAN * residual[pool[0]], floor))
        if not pivots:
            break
        columns = gram((left[pool[pivots]], right[pool[pivots]]), (left, right)) - known[:, pivots].T @ cholesky[:done]
        new = np.matmul(np.linalg.inv(triangle).astype(left.dtype), columns, out=cholesky[done : done + len(pivots)])
        residual -= np.einsum("sg,sg->g", new, new)
        residual[pool[pivots]] = 0.0
        done += len(pivots)
        chosen += pool[pivots].tolist()
    return np.array(chosen, dtype=int)


def _pivoted(matrix: np.ndarray, most: int, floor: float) -> tuple[list[int], np.ndarray]:
    """Return the first pivots of a small matrix, and its Cholesky factor on them."""
    diagonal = matrix.diagonal().copy()
    factor = np.empty((most, len(matrix)))
    pivots: list[int] = []
    while len(pivots) < most and diagonal[pivot := int(diagonal.argmax())] > floor:
        done = len(pivots)
        factor[done] = (matrix[pivot] - factor[:done, pivot] @ factor[:done]) / np.sqrt(diagonal[pivot])
        diagonal -= factor[done] ** 2
        diagonal[pivot] = 0.0
        pivots.append(pivot)
    return pivots, np.tril(factor[: len(pivots), pivots].T)


def whitener(gram: np.ndarray, ridge: float = 1e-12) -> np.ndarray:
    """W with WᵀW the inverse of a Gram matrix, regularized relative to its diagonal. Overwrites the matrix."""
    diagonal = gram.diagonal().copy()
    diagonal = np.maximum(diagonal, 1e-20 * diagonal.max(initial=0.0) + 1e-300)
    while True:
        np.fill_diagonal(gram, diagonal * (1 + ridge))
        try:
            return _invert_triangle(np.linalg.cholesky(gram))
        except np.linalg.LinAlgError:
            if ridge > 1e-3:
                raise
            ridge *= 100


def _invert_triangle(lower: np.ndarray) -> np.ndarray:
    """Invert a lower triangle in place. SciPy's routine would wake BLAS threads that compete with NumPy's."""
    half = len(lower) // 2
    if half < 24:
        lower[...] = np.tril(np.linalg.inv(lower))
    else:
        top = _invert_triangle(lower[:half, :half])
        bottom = _invert_triangle(lower[half:, half:])
        lower[half:, :half] = -bottom @ (lower[half:, :half] @ top)
    return lower
