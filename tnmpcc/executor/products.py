"""Products with a summed index, as matrix multiplications that write or add into a given array."""

from __future__ import annotations

from math import prod

import numpy as np

from ..optimizer.scheduling.matmuls import copy_orders
from ..optimizer.steps import Matmul
from . import blas
from .compiled import blocks, sums, switch
from .compiled import products as compiled
from .entrywise import LEAST_COMPILED, Operand, combine
from .threads import in_parallel

THREADED_FLOPS = 4e6
"""A smaller matrix product gains nothing from BLAS's threads, so a stack of them is shared out among ours."""
RUN_OF_SUMS, MOST_DOUBLED = 1024, 1 << 16
"""In single precision, a long sum into at most so many entries is taken in double precision, whole or by its runs."""
LEAST_COMPILED_FLOPS = 1e6
COPY_CYCLES = 1.5
"""For each entry."""
_BLOCK, _LEAST_RUN = 256, 16
_TEMPORARY = 1 << 17


def contract(
    left: Operand,
    right: Operand,
    out: Operand,
    matmul: Matmul,
    scratch: np.ndarray,
    alpha: float,
    beta: float,
    is_precise: bool = False,
    is_block: bool = False,
) -> None:
    """out = alpha left right + beta out.

    If it `is_precise`, a few long sums are taken in double precision. A block takes them in runs, since
    the errors of many blocks average out.
    """
    operands = [left, right, out]
    copies = matmul.copy_left, matmul.copy_right, matmul.copy_result
    inner = prod(n for index, n in zip(left.indices, left.array.shape, strict=True) if index in matmul.inner)
    is_precise &= out.array.dtype == np.float32 and out.array.size <= MOST_DOUBLED and inner > 2 * RUN_OF_SUMS
    if not is_precise and _without_copies(operands, matmul, alpha, beta):
        return
    if any(copies):
        orders = copy_orders(matmul, left.memory_order, right.memory_order, out.memory_order)
        for position, original in enumerate(operands):
            if copies[position]:
                size, shape = original.array.size, original.along(orders[position]).shape
                operands[position] = Operand(scratch[:size].reshape(shape), orders[position])
                scratch = scratch[size:]
                if original is not out:
                    combine([(1.0, original)], [], operands[position])
    a = operands[0].matrices(matmul.loops, matmul.rows, matmul.inner)
    b = a.T if matmul.gram else operands[1].matrices(matmul.loops, matmul.inner, matmul.columns)
    c = operands[2].matrices(matmul.loops, matmul.rows, matmul.columns)
    factors = alpha, 0.0 if matmul.copy_result else beta
    if is_precise:
        _add((_summed_in_runs if is_block else _summed_in_double)(a, b), c, *factors)
    else:
        multiply_stacks(a, b, c, *factors)
    if matmul.copy_result:
        combine([(beta, out), (1.0, operands[2])] if beta else [(1.0, operands[2])], [], out)


def _without_copies(operands: list[Operand], matmul: Matmul, alpha: float, beta: float) -> bool:
    """Runs a compiled kernel on the arrays as they lie, if that is faster than the plan's way. Says whether it did."""
    left, right, out = operands
    copies, groups = (
        (matmul.copy_left, matmul.copy_right, matmul.copy_result),
        (matmul.loops, matmul.rows, matmul.inner, matmul.columns),
    )
    if not out.indices and left.array.size >= LEAST_COMPILED and switch.can_take(left.array, right.array):
        out.array[...] = alpha * sums.dot(left.array, right.along(left.indices)) + (beta * out.array if beta else 0)
        return True
    if not (any(copies) and switch.can_take(*(x.array for x in operands))):
        return False
    lengths = {index: n for x in (left, right) for index, n in zip(x.indices, x.array.shape, strict=True)}
    if 2 * prod(lengths.values()) < LEAST_COMPILED_FLOPS:
        return False
    extents, lanes = (
        [prod([lengths[x] for x in group]) for group in groups],
        switch.vector_bytes() // out.array.itemsize,
    )
    copied = sum(x.array.size for x, is_copied in zip(operands, copies, strict=True) if is_copied)
    rival = blocks.cycles(extents, lanes, matmul.gram) + COPY_CYCLES * copied
    a, b, c = (x.along(tuple(lengths)) for x in operands)
    return compiled.multiply(a, b, c, alpha, beta, rival)


def multiply_stacks(a: np.ndarray, b: np.ndarray, c: np.ndarray, alpha: float = 1.0, beta: float = 0.0) -> None:
    """c = alpha a b + beta c, for each matrix of the stacks."""
    flops = 2 * prod(c.shape[-2:]) * a.shape[-1]
    if flops * prod(c.shape[:-2]) >= LEAST_COMPILED_FLOPS and switch.can_take(a, b, c):
        left, right = (x[(None,) * (c.ndim - x.ndim)] for x in (a, b))
        if compiled.multiply(left[..., None], right[..., None, :, :], c[..., None, :], alpha, beta):
            return
    if c.dtype != a.dtype and a.size <= _TEMPORARY:
        _in_numpy(a.astype(c.dtype), b.astype(c.dtype), c, alpha, beta)  # a few large terms would each be rounded
    elif a.dtype == np.float32 and c.size <= MOST_DOUBLED and (_is_long_sum(a, b) or c.dtype != a.dtype):
        _add(_summed_in_runs(a, b), c, alpha, beta)
    elif flops * prod(c.shape[:-2]) < THREADED_FLOPS and (c.size <= _TEMPORARY or not beta):
        _in_numpy(a, b, c, alpha, beta)
    else:
        a, b = (np.broadcast_to(x, c.shape[:-2] + x.shape[-2:]) for x in (a, b))
        if flops >= THREADED_FLOPS or prod(c.shape[-2:]) > _TEMPORARY:
            for where in np.ndindex(c.shape[:-2]):
                _in_blas(a[where], b[where], c[where], alpha, beta)
        else:
            in_parallel(lambda cut: _in_numpy(a[cut], b[cut], c[cut], alpha, beta), _batches(c.shape, flops))


def _in_numpy(a: np.ndarray, b: np.ndarray, c: np.ndarray, alpha: float, beta: float) -> None:
    product = np.matmul(a, b, out=np.empty_like(c) if beta else c)
    if alpha != 1:
        product *= alpha
    if beta:
        np.add(c if beta == 1 else beta * c, product, out=c)


def _in_blas(a: np.ndarray, b: np.ndarray, c: np.ndarray, alpha: float, beta: float) -> None:
    is_gram = (
        not beta and len(c) > 1 and a.ctypes.data == b.ctypes.data and (a.shape, a.strides) == (b.T.shape, b.T.strides)
    )
    if is_gram and blas.syrk(a, c, alpha):
        _mirror_lower_triangle(c)
    elif not blas.gemm(a, b, c, alpha, beta):
        _in_numpy(a, b, c, alpha, beta)


def _mirror_lower_triangle(c: np.ndarray) -> None:
    def work(start: int) -> None:
        rows = slice(start, start + _BLOCK)
        c[rows, rows] = np.tril(c[rows, rows]) + np.tril(c[rows, rows], -1).T
        for other in range(0, start, _BLOCK):
            c[other : other + _BLOCK, rows] = c[rows, other : other + _BLOCK].T

    in_parallel(work, range(0, len(c), _BLOCK)[::-1])


def _batches(shape: tuple[int, ...], flops: int) -> list[tuple]:
    """Parts of a stack, each with enough work to be worth a thread's turn, and with a small result."""
    wanted = max(min(int(THREADED_FLOPS // max(flops, 1)), _TEMPORARY // prod(shape[-2:])), 1)
    axis = max((axis for axis in range(len(shape) - 2) if prod(shape[axis:-2]) >= wanted), default=0)
    step = max(wanted // prod(shape[axis + 1 : -2]), 1)
    return [(*outer, slice(x, x + step)) for outer in np.ndindex(shape[:axis]) for x in range(0, shape[axis], step)]


def _is_long_sum(a: np.ndarray, b: np.ndarray) -> bool:
    """gemm adds in blocks by itself, which dot and gemv do not."""
    return a.shape[-1] > RUN_OF_SUMS * (2 if 1 in (a.shape[-2], b.shape[-1]) else 256)


def _add(product: np.ndarray, c: np.ndarray, alpha: float, beta: float) -> None:
    c[...] = alpha * product + (beta * c if beta else 0)


def _summed_in_double(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A few large terms may make up most of a sum. Their run's rounding would then be that of the whole."""
    length = a.shape[-1]
    step = max(_TEMPORARY * length // max(a.size + b.size, 1), _LEAST_RUN)
    first, *others = (slice(start, start + step) for start in range(0, length, step))
    total = a[..., first].astype(float) @ b[..., first, :].astype(float)
    for cut in others:
        total += a[..., cut].astype(float) @ b[..., cut, :].astype(float)
    return total


def _summed_in_runs(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    def runs(x: np.ndarray) -> np.ndarray:
        return x.reshape(*x.shape[:-1], -1, RUN_OF_SUMS).swapaxes(-2, -3)

    def part(start: int) -> np.ndarray:
        cut = slice(start, min(start + step, whole))
        return (runs(a[..., cut]) @ runs(b.mT[..., cut]).mT).sum(axis=-3, dtype=float)

    whole = a.shape[-1] - a.shape[-1] % RUN_OF_SUMS
    rest = (a[..., whole:] @ b[..., whole:, :]).astype(float)
    step = RUN_OF_SUMS * max(min(_TEMPORARY // max(rest.size, 1), whole // RUN_OF_SUMS // 8), 1)
    starts = range(0, whole, step)
    for first in range(0, len(starts), 8):
        rest += np.sum(in_parallel(part, starts[first : first + 8]), axis=0)
    return rest
