"""The arithmetic. Each kernel writes into a given array and returns the flops that it did."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from ..algebra import Index
from ..optimizer.scheduling.lowering import Group, copy_orders, pieces
from ..optimizer.steps import Matmul

TILE = 1 << 17
"""Entrywise work goes in tiles of about this many entries, so that its temporaries stay in the cache."""

RUN_OF_SUMS, MOST_DOUBLED = 1024, 1 << 16
"""In single precision, a result of at most so many entries is summed in runs, and the runs in double precision."""


class Operand(NamedTuple):
    array: np.ndarray
    indices: Group

    def along(self, indices: Sequence[Index]) -> np.ndarray:
        """A view with one axis for each of the indices, of length one where this operand lacks it."""
        view = self.array.transpose([self.indices.index(index) for index in indices if index in self.indices])
        return view[(*[slice(None) if index in self.indices else None for index in indices], ...)]

    @property
    def memory_order(self) -> Group:
        strides = self.array.strides
        return tuple(self.indices[axis] for axis in sorted(range(len(strides)), key=lambda x: -strides[x]))

    def matrices(self, loops: Group, rows: Group, columns: Group) -> np.ndarray:
        """A stack of matrices. The plan's layouts make sure that this is a view."""
        view = self.along(loops + rows + columns)
        middle = len(loops) + len(rows)
        shape = *view.shape[: len(loops)], prod(view.shape[len(loops) : middle]), prod(view.shape[middle:])
        return view.reshape(shape, copy=False)


Summands = Sequence[tuple[float, Operand]]


def contract(left: Operand, right: Operand, out: Operand, matmul: Matmul, scratch: np.ndarray, add: bool) -> int:
    """Multiply in BLAS. With `add`, the product is added to what `out` holds."""
    operands = [left, right, out]
    copies = matmul.copy_left, matmul.copy_right, matmul.copy_result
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
    if c.dtype == np.float32 and c.size <= MOST_DOUBLED and _is_long_sum(a, b):
        c[...] = _summed_in_runs(a, b) + (c if add and not matmul.copy_result else 0)
    elif add and not matmul.copy_result:
        _add_product(a, b, c, scratch)
    else:
        np.matmul(a, b, out=c)
    if matmul.copy_result:
        combine([(1.0, out), (1.0, operands[2])] if add else [(1.0, operands[2])], [], out)
    return (c.size + len(c) if matmul.gram else 2 * c.size) * a.shape[-1]


def _is_long_sum(a: np.ndarray, b: np.ndarray) -> bool:
    """gemm adds in blocks by itself, which dot and gemv do not."""
    return a.shape[-1] > RUN_OF_SUMS * (2 if 1 in (a.shape[-2], b.shape[-1]) else 256)


def _summed_in_runs(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    def runs(x: np.ndarray) -> np.ndarray:
        return x.reshape(*x.shape[:-1], -1, RUN_OF_SUMS).swapaxes(-2, -3)

    whole = a.shape[-1] - a.shape[-1] % RUN_OF_SUMS
    total = (a[..., whole:] @ b[..., whole:, :]).astype(float)
    step = RUN_OF_SUMS * max(TILE // max(total.size, 1), 1)
    for start in range(0, whole, step):
        cut = slice(start, min(start + step, whole))
        total += (runs(a[..., cut]) @ runs(b.mT[..., cut]).mT).sum(axis=-3, dtype=float)
    return total


def _add_product(a: np.ndarray, b: np.ndarray, c: np.ndarray, scratch: np.ndarray) -> None:
    if c.strides[-1] > c.strides[-2]:
        a, b, c = b.mT, a.mT, c.mT
    axis, length = pieces(c.shape)
    for start in range(0, c.shape[axis], length):
        cut = (*[slice(None)] * axis, slice(start, start + length))
        left = a[cut] if axis != c.ndim - 1 and a.shape[axis] > 1 else a
        right = b[cut] if axis != c.ndim - 2 and b.shape[axis] > 1 else b
        piece = c[cut]
        piece += np.matmul(left, right, out=scratch[: piece.size].reshape(piece.shape))


def multiply(left: Operand, right: Operand, out: Operand) -> int:
    """A product with no summed index."""
    order = out.memory_order
    np.multiply(left.along(order), right.along(order), out=out.along(order))
    return out.array.size


def combine(terms: Summands, denominator: Summands, out: Operand) -> int:
    """A linear combination over another one. The first term may be the memory of `out` itself."""
    order = out.memory_order
    target = out.along(order)
    top, bottom = ([(weight, x.along(order)) for weight, x in side] for side in (terms, denominator))
    if target.size <= TILE:
        _combine_tile(top, bottom, target)
    else:
        strides = tuple(x.strides for _, x in [(1.0, target), *top])
        for tile in _tiles(target.shape, strides):
            _combine_tile(_cut(top, tile), _cut(bottom, tile), target[tile])
    return target.size * (len(terms) + len(denominator))


def _cut(terms: list[tuple[float, np.ndarray]], tile: tuple[slice, ...]) -> list[tuple[float, np.ndarray]]:
    whole = slice(None)
    return [(w, x[tuple([whole if n == 1 else part for n, part in zip(x.shape, tile, strict=True)])]) for w, x in terms]


def _combine_tile(top: list[tuple[float, np.ndarray]], bottom: list[tuple[float, np.ndarray]], out: np.ndarray) -> None:
    if not top:
        out[...] = 0.0
    elif top[0][0] == 1:
        np.copyto(out, top[0][1])
    else:
        np.multiply(top[0][1], top[0][0], out=out)
    for weight, term in top[1:]:
        if weight == -1:
            out -= term
        else:
            out += term if weight == 1 else weight * term
    if bottom:
        out /= sum(weight * term for weight, term in bottom)


@lru_cache(maxsize=512)
def _tiles(shape: tuple[int, ...], strides: tuple[tuple[int, ...], ...]) -> list[tuple[slice, ...]]:
    """Tiles that stay long in each axis along which some array is contiguous."""
    tile = list(shape)
    shortest = [min(abs(array[axis]) or np.inf for array in strides) for axis in range(len(shape))]
    while prod(tile) > TILE:
        axis = max(range(len(tile)), key=lambda axis: (tile[axis] > 1, tile[axis] * shortest[axis]))
        tile[axis] = -(-tile[axis] // 2)
    cuts = [[slice(x, x + step) for x in range(0, size, step)] for size, step in zip(shape, tile, strict=True)]
    return list(itertools.product(*cuts))
