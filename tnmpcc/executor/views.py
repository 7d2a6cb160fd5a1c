"""Views, which say where in a flat array the entries that a step needs lie. They hold no array themselves.

Offsets and strides count entries, not bytes. Inside a loop a view moves with the block, so that one view serves all
blocks of the same shape.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf, prod
from typing import NamedTuple

import numpy as np

from ..algebra import Index, Tensor

Indices = tuple[Index, ...]


class Span(NamedTuple):
    """The positions along one axis that a step works on, or that an array holds."""

    positions: range
    follows: int | None = None
    """In a loop, the positions move on with the loop's index of this number."""

    def moved(self, shift: Sequence[int]) -> range:
        """Return the positions in a block that starts so much later along each of the loop's indices."""
        step = 0 if self.follows is None else shift[self.follows]
        return range(self.positions.start + step, self.positions.stop + step)


class Scratch(NamedTuple):
    """A flat array that is needed only while one loop runs. Each thread of a reduction has its own."""

    label: Hashable
    """Arrays with the same label are never needed at the same time, so they can share their memory."""
    entries: int
    dtype: np.dtype
    offset: int | None = None
    """The array starts at this entry of the workspace, if the plan has left room for it there."""


Owner = Tensor | Scratch


@dataclass(frozen=True)
class View:
    """The shape, the strides and the start of an array within the flat array of its `owner`."""

    owner: Owner
    dtype: np.dtype
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    indices: Indices = ()
    """Each axis belongs to one of these indices, unless the view is a stack of matrices."""
    moves: tuple[tuple[int, int], ...] = ()
    """Each pair names one of the loop's indices, and says how far the offset moves for one step along it."""

    @property
    def size(self) -> int:
        return prod(self.shape)

    @cached_property
    def byte_strides(self) -> tuple[int, ...]:
        return tuple([stride * self.dtype.itemsize for stride in self.strides])

    @property
    def moving_strides(self) -> tuple[int, ...]:
        """The strides, with zero for each axis of length one, so that such an axis stands for all positions."""
        return tuple([stride if length > 1 else 0 for length, stride in zip(self.shape, self.strides, strict=True)])

    @property
    def memory_order(self) -> Indices:
        """The view's indices, from the largest stride to the smallest."""
        axes = sorted(range(len(self.shape)), key=lambda axis: (-self.strides[axis], self.shape[axis] == 1))
        return tuple([self.indices[axis] for axis in axes])

    def along(self, indices: Sequence[Index]) -> View:
        """Return a view with one axis for each of these indices. An index that this view lacks gets length one."""
        axes = [self.indices.index(index) if index in self.indices else None for index in indices]
        shape = [1 if axis is None else self.shape[axis] for axis in axes]
        strides = [0 if axis is None else self.strides[axis] for axis in axes]
        return self._with_axes(shape, strides, indices)

    def transposed(self) -> View:
        """Return a stack of matrices with each matrix transposed."""
        axes = [*range(len(self.shape) - 2), -1, -2]
        return self._with_axes([self.shape[axis] for axis in axes], [self.strides[axis] for axis in axes], ())

    def as_matrices(self, loops: Indices, rows: Indices, columns: Indices) -> View | None:
        """Return the same entries as a stack of matrices, or None if BLAS could not take those without a copy."""
        stack = self.along(loops)
        down = self._merged_axis(rows)
        across = self._merged_axis(columns)
        if down is None or across is None:
            return None
        lengths, strides = zip(down, across, strict=True)
        if min(lengths) > 1 and min(strides) > 1:
            return None
        return self._with_axes(stack.shape + lengths, stack.strides + strides, ())

    def _merged_axis(self, indices: Indices) -> tuple[int, int] | None:
        """Return the length and the stride of one axis that runs over all these indices, or None if there is none."""
        part = self.along(indices)
        axes = [axis for axis in zip(part.shape, part.strides, strict=True) if axis[0] > 1]
        for (_, outer_stride), (length, stride) in itertools.pairwise(axes):
            if outer_stride != length * stride:
                return None
        return part.size, axes[-1][1] if axes else 1

    def _with_axes(self, shape: Sequence[int], strides: Sequence[int], indices: Sequence[Index]) -> View:
        return View(self.owner, self.dtype, self.offset, tuple(shape), tuple(strides), tuple(indices), self.moves)


class Place(NamedTuple):
    """The part of a tensor that is in memory, and how it lies there."""

    owner: Owner
    dtype: np.dtype
    spans: tuple[Span, ...]
    strides: tuple[int, ...]

    @classmethod
    def dense(cls, owner: Owner, dtype: np.dtype, spans: Sequence[Span], order: Sequence[int]) -> Place:
        """Return a place without gaps, whose axes lie in the given order from the largest stride to the smallest."""
        return cls(owner, dtype, tuple(spans), dense_strides([len(span.positions) for span in spans], order))

    @property
    def entries(self) -> int:
        return prod([len(span.positions) for span in self.spans])

    def view(self, indices: Indices, wanted: Sequence[Span]) -> View:
        """Return the view of the `wanted` positions on each axis. An index that stands twice selects a diagonal."""
        offset = 0
        lengths: dict[Index, int] = {}
        strides: dict[Index, int] = {}
        moves: dict[int, int] = {}
        for index, span, held, stride in zip(indices, wanted, self.spans, self.strides, strict=True):
            offset += (span.positions.start - held.positions.start) * stride
            lengths[index] = len(span.positions)
            strides[index] = strides.get(index, 0) + stride
            if span.follows is not None:
                moves[span.follows] = moves.get(span.follows, 0) + stride
            if held.follows is not None:
                moves[held.follows] = moves.get(held.follows, 0) - stride
        real_moves = tuple([move for move in moves.items() if move[1]])
        shape = tuple(lengths.values())
        return View(self.owner, self.dtype, offset, shape, tuple(strides.values()), tuple(lengths), real_moves)


class Excerpt(NamedTuple):
    """A part of a tensor that is not in this process's memory, and has to be read from a file or from a worker."""

    tensor: Tensor
    spans: tuple[Span, ...]


def dense_strides(shape: Sequence[int], order: Sequence[int]) -> tuple[int, ...]:
    """Return the strides of an array without gaps whose axes lie in this order, from the largest stride down."""
    strides = [0] * len(shape)
    stride = 1
    for axis in reversed(order):
        strides[axis] = stride
        stride *= shape[axis]
    return tuple(strides)


class Axis(NamedTuple):
    """One axis that several arrays are walked along together."""

    length: int
    strides: tuple[int, ...]
    """Each array has this stride along the axis, which is zero if it lacks the axis. The result comes last."""


def merged_axes(views: Sequence[View], count: int, longest_last: float = inf) -> list[Axis]:
    """Return the first `count` axes of the last view, with neighbours merged where all views allow it.

    No merging makes the last of them longer than `longest_last`.
    """
    axes: list[Axis] = []
    for number in reversed(range(count)):
        length = views[-1].shape[number]
        if length == 1:
            continue
        strides = tuple([view.moving_strides[number] for view in views])
        inner = axes[-1] if axes else None
        continues = inner and strides == tuple([stride * inner.length for stride in inner.strides])
        if inner and continues and (len(axes) > 1 or inner.length * length <= longest_last):
            axes[-1] = Axis(inner.length * length, inner.strides)
        else:
            axes.append(Axis(length, strides))
    return axes[::-1]


def within(wanted: range, held: range) -> slice:
    """Return where some positions lie on an axis that holds only a range of all positions."""
    return slice(wanted.start - held.start, wanted.stop - held.start)
