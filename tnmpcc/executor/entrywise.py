"""Sums, quotients and Hadamard products: one pass over memory, in pieces that stay in the cache, on all threads."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from ..algebra import Index
from ..optimizer.scheduling.matmuls import Group
from .compiled import sums, switch
from .threads import in_parallel

PIECE_BYTES = 1 << 19
LEAST_COMPILED = 1 << 15
"""With fewer entries, NumPy has finished before a compiled kernel has started."""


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
        """A stack of matrices. The plan's layouts make this a view, except perhaps of a mirrored block."""
        view = self.along(loops + rows + columns)
        middle = len(loops) + len(rows)
        shape = *view.shape[: len(loops)], prod(view.shape[len(loops) : middle]), prod(view.shape[middle:])
        return view.reshape(shape)


Summands = Sequence[tuple[float, Operand]]
Terms = list[tuple[float, np.ndarray]]


def multiply(left: Operand, right: Operand, out: Operand) -> None:
    """A product with no summed index."""
    order = out.memory_order
    first, second, target = left.along(order), right.along(order), out.along(order)
    if target.size >= LEAST_COMPILED and switch.can_take(target, first, second):
        sums.combine([(1.0, first)], [(1.0, second)], target, sums.PRODUCT)
        return

    def work(piece: tuple[slice, ...]) -> None:
        np.multiply(_cut(first, piece), _cut(second, piece), out=target[piece])

    in_parallel(work, _pieces_for(target, [first, second]))


def combine(terms: Summands, denominator: Summands, out: Operand) -> None:
    """A linear combination over another one. The first term may be the memory of `out` itself."""
    order = out.memory_order
    target = out.along(order)
    top, bottom = ([(weight, x.along(order)) for weight, x in side] for side in (terms, denominator))
    if target.size < LEAST_COMPILED:
        combine_piece(top, bottom, target)
        return
    bottom = _presummed(bottom)
    if top and len(top + bottom) < sums.MOST_ARRAYS and switch.can_take(target, *(x for _, x in top + bottom)):
        sums.combine(top, bottom, target)
        return

    def work(piece: tuple[slice, ...]) -> None:
        combine_piece([(w, _cut(x, piece)) for w, x in top], [(w, _cut(x, piece)) for w, x in bottom], target[piece])

    in_parallel(work, _pieces_for(target, [x for _, x in top]))


def apply(function: Callable[[np.ndarray], np.ndarray], out: Operand) -> None:
    """In place."""
    target = out.along(out.memory_order)

    def work(piece: tuple[slice, ...]) -> None:
        values = np.asarray(function(target[piece]))
        if values.shape != target[piece].shape:
            raise ValueError(f"it gave the shape {values.shape} for {target[piece].shape}")
        np.copyto(target[piece], values)

    in_parallel(work, _pieces_for(target, []))


def _presummed(terms: Terms) -> Terms:
    """Terms that lack most indices, such as orbital energies, are added up while their sum stays small."""
    merged: Terms = []
    for weight, term in sorted(terms, key=lambda x: [length == 1 for length in x[1].shape[::-1]]):
        if merged and prod(np.broadcast_shapes(merged[-1][1].shape, term.shape)) * term.itemsize <= PIECE_BYTES:
            merged[-1] = 1.0, merged[-1][0] * merged[-1][1] + weight * term
        else:
            merged.append((weight, term))
    return merged


def _cut(array: np.ndarray, piece: tuple[slice, ...]) -> np.ndarray:
    cuts: tuple = (*[slice(None) if n == 1 else part for n, part in zip(array.shape, piece, strict=False)], ...)
    return array[cuts]


def combine_piece(top: Terms, bottom: Terms, out: np.ndarray) -> None:
    if not top:
        out[...] = 0.0
        return
    (weight, total), *others = top
    if weight != 1:
        total = np.multiply(total, weight, out=out)
    for weight, term in others:
        total = np.subtract(total, term, out=out) if weight == -1 else np.add(total, _scaled(weight, term), out=out)
    if bottom:
        np.divide(total, sum((_scaled(*x) for x in bottom[1:]), _scaled(*bottom[0])), out=out)
    elif total is not out:
        np.copyto(out, total)


def _scaled(weight: float, term: np.ndarray) -> np.ndarray:
    return term if weight == 1 else weight * term


def _pieces_for(target: np.ndarray, sources: list[np.ndarray]) -> Sequence[tuple]:
    if target.nbytes <= PIECE_BYTES:
        return [(*[slice(None)] * target.ndim, ...)]
    return _pieces(target.shape, tuple(x.strides for x in (target, *sources)), PIECE_BYTES // target.itemsize)


@lru_cache(maxsize=512)
def _pieces(shape: tuple[int, ...], strides: tuple[tuple[int, ...], ...], entries: int) -> list[tuple[slice, ...]]:
    """They stay long in each axis along which some array is contiguous."""
    piece = list(shape)
    shortest = [min(abs(array[axis]) or np.inf for array in strides) for axis in range(len(shape))]
    while prod(piece) > entries:
        axis = max(range(len(piece)), key=lambda axis: (piece[axis] > 1, piece[axis] * shortest[axis]))
        piece[axis] = -(-piece[axis] // 2)
    cuts = [[slice(x, x + step) for x in range(0, size, step)] for size, step in zip(shape, piece, strict=True)]
    return list(itertools.product(*cuts))
