"""Products of stacks of matrices, as calls of NumPy's BLAS that each run on one of our threads.

BLAS's own threads would spin after each call, and keep the cores from the sums that follow. So a small product is one
call, and a large one is cut into pieces of its result. Of a matrix times its own transpose, only half of those pieces
are computed. A long sum into a small result is cut along that sum instead.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import lru_cache, partial
from math import ceil, isqrt, prod

import numpy as np

from ..threads import in_parallel, thread_count
from .protocol import Kernel

Piece = tuple[slice, ...]

LEAST_FLOPS_OF_A_TASK = 6e6
"""Less work than this is finished before a sleeping thread has woken."""
PACKING = 30
"""Reading an entry of an operand, which BLAS packs anew for each piece, takes as long as this many flops."""
MOST_ENTRIES_TO_ADD = 1 << 18
"""NumPy cannot add a product to a result. So it makes a temporary array of at most this size, which stays in cache."""
MOST_ENTRIES_OF_A_SMALL_RESULT = 1 << 16
LONG_SUM = 2048
MOST_ENTRIES_OF_A_TINY_MATRIX = 1 << 10
RUN = 256
"""In single precision, a long sum loses its small terms, all in one direction. So it goes in runs of this length.

BLAS makes such runs by itself for large matrices, but not for vectors and tiny ones, and it adds them in single.
"""


def multiply_stacks(a: np.ndarray, b: np.ndarray, c: np.ndarray, *, adds: bool = False) -> None:
    """Write a b into c, or add it, for each matrix of the stacks. An operand with a stack of one serves for all."""
    a, b = (x[(None,) * (c.ndim - x.ndim)] for x in (a, b))
    is_gram = a.ctypes.data == b.ctypes.data and a.shape == b.shape[::-1] and a.strides == b.strides[::-1]
    if c.size:
        product_kernel(c.shape, a.shape[-1], a.dtype, 1.0 if adds else None, is_gram, False, thread_count())(a, b, c)


@lru_cache(maxsize=256)
def product_kernel(
    shape: tuple[int, ...],
    inner: int,
    dtype: np.dtype,
    adds_with: float | None,
    is_gram: bool,
    is_precise: bool,
    threads: int,
) -> Kernel:
    """Return the kernel of a product whose result has this shape, and whose sum has the length `inner`."""
    *stack, rows, columns = shape
    work = prod(stack) * inner * (2 * rows * columns + PACKING * (rows + columns))
    threads = max(min(threads, int(work / LEAST_FLOPS_OF_A_TASK)), 1)
    is_single = dtype == np.float32

    if prod(shape) <= MOST_ENTRIES_OF_A_SMALL_RESULT and is_single and is_precise:
        cuts = _cuts(inner, max(threads, ceil(prod(stack) * (rows + columns) * inner / MOST_ENTRIES_TO_ADD)))
        return partial(_long_sum, _in_double, cuts, adds_with, threads)
    if prod(shape) <= MOST_ENTRIES_OF_A_SMALL_RESULT:
        is_tiny = rows * columns <= MOST_ENTRIES_OF_A_TINY_MATRIX or min(rows, columns) == 1
        if is_single and is_tiny and inner > LONG_SUM:
            cuts = _cuts(inner, max(threads, ceil(prod(shape) * inner / RUN / MOST_ENTRIES_TO_ADD)))
            return partial(_long_sum, _in_runs, cuts, adds_with, threads)
        if is_single and inner > RUN**2:
            return partial(
                _long_sum, np.matmul, _cuts(inner, threads * ceil(inner / RUN**2 / threads)), adds_with, threads
            )
        if prod(stack) < threads and inner > max(LONG_SUM, 4 * rows, 4 * columns):
            return partial(_long_sum, np.matmul, _cuts(inner, threads), adds_with, threads)
    if is_gram and len(shape) == 2 and rows > 1 and adds_with is None:
        count = 1 if threads == 1 else isqrt(2 * threads)
        cuts = _cuts(rows, max(count, ceil(rows / 1500)))
        # The pieces off the diagonal take twice as long, so they come first.
        pieces = [*itertools.combinations(cuts, 2), *zip(cuts, cuts, strict=True)]
        return partial(_in_pieces, _mirrored_piece, pieces, threads)
    if threads == 1 and adds_with is None:
        return _whole
    least_count = 1 if adds_with is None else ceil(prod(shape) / MOST_ENTRIES_TO_ADD)
    return partial(_in_pieces, partial(_piece, adds_with), _pieces(shape, inner, least_count, threads), threads)


def _whole(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    np.matmul(a, b, out=c)


def _in_pieces(
    compute: Kernel, pieces: Sequence[Piece], threads: int, a: np.ndarray, b: np.ndarray, c: np.ndarray
) -> None:
    in_parallel(partial(compute, a, b, c), pieces, threads)


def _piece(adds_with: float | None, a: np.ndarray, b: np.ndarray, c: np.ndarray, piece: Piece) -> None:
    """Compute one piece of the result, which is given by a slice for each axis."""
    *stack, rows, columns = piece
    a = a[(*_for_stack(a, stack), rows)]
    b = b[(*_for_stack(b, stack), slice(None), columns)]
    c = c[piece]
    if adds_with is None:
        np.matmul(a, b, out=c)
    else:
        _store(np.matmul(a, b, out=np.empty_like(c, a.dtype)), c, adds_with)


def _for_stack(operand: np.ndarray, cuts: Sequence[slice]) -> list[slice]:
    return [slice(None) if length == 1 else cut for length, cut in zip(operand.shape, cuts, strict=False)]


def _mirrored_piece(a: np.ndarray, b: np.ndarray, c: np.ndarray, piece: Piece) -> None:
    """Compute one piece of a symmetric result, and copy it to its mirror image. On the diagonal NumPy calls syrk."""
    rows, columns = piece
    np.matmul(a[rows], b[:, columns], out=c[rows, columns])
    if rows != columns:
        c[columns, rows] = c[rows, columns].T


def _long_sum(
    multiply: Kernel,
    cuts: Sequence[slice],
    adds_with: float | None,
    threads: int,
    a: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
) -> None:
    """Multiply the operands along each cut of their common axis, and add up those products in double precision."""

    def part(cut: slice) -> np.ndarray:
        return multiply(a[..., cut], b[..., cut, :])

    total = np.zeros(c.shape)
    at_once = 4 * threads
    for first in range(0, len(cuts), at_once):
        for product in in_parallel(part, cuts[first : first + at_once], threads):
            total += product
    _store(total, c, adds_with)


def _in_double(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a.astype(np.float64) @ b.astype(np.float64)


def _in_runs(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return a b, with the sum taken in short runs, which are added in double precision."""

    def stack_of_runs(matrix: np.ndarray) -> np.ndarray:
        return matrix[..., :whole].reshape(*matrix.shape[:-1], whole // RUN, RUN).swapaxes(-2, -3)

    whole = a.shape[-1] - a.shape[-1] % RUN
    runs = stack_of_runs(a) @ stack_of_runs(b.mT).mT
    return runs.sum(axis=-3, dtype=np.float64) + a[..., whole:] @ b[..., whole:, :]


def _store(product: np.ndarray, c: np.ndarray, adds_with: float | None) -> None:
    if adds_with is None:
        c[...] = product
        return
    if adds_with != 1:
        product *= adds_with
    c += product


def _cuts(length: int, count: int) -> list[slice]:
    """Return slices that cut an axis into so many nearly equal parts, or into single positions if it has fewer."""
    count = max(min(count, length), 1)
    return [slice(length * part // count, length * (part + 1) // count) for part in range(count)]


def _pieces(shape: tuple[int, ...], inner: int, least_count: int, threads: int) -> list[Piece]:
    """Return the pieces of a result in which the threads finish soonest.

    More pieces even out the threads' speeds, but make BLAS pack the operands more often.
    """

    def time(parts: Sequence[int]) -> float:
        *stack, rows, columns = (ceil(length / count) for length, count in zip(shape, parts, strict=True))
        flops = prod(stack) * inner * (2 * rows * columns + PACKING * (rows + columns))
        return (ceil(prod(parts) / threads) + 0.2) * (flops + LEAST_FLOPS_OF_A_TASK / 4)

    least_rounds = ceil(least_count / threads)
    counts = [threads * least_rounds * factor for factor in ((1, 2, 4, 8) if threads > 1 else (1,))]
    parts = min((_parts(shape, count) for count in counts), key=time)
    return list(itertools.product(*map(_cuts, shape, parts)))


def _parts(shape: tuple[int, ...], count: int) -> list[int]:
    """Return into how many parts each axis is cut for about `count` pieces. The stack goes first, as that is free."""
    *stack, rows, columns = shape
    parts = []
    for length in stack:
        parts.append(min(length, count))
        count = ceil(count / parts[-1])
    grids = [(down, count // down) for down in range(1, count + 1) if count % down == 0]
    down, across = min(grids, key=lambda grid: rows / grid[0] + columns / grid[1])
    return [*parts, min(down, rows), min(across, columns)]
