"""How the compiled code goes through a sum: one row of the result at a time, where a row runs over its last few axes.

This module chooses those axes and the order of the rows, and writes them down as a record of integers.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from ..operations import Combine
from ..views import Axis, dense_strides, merged_axes


class Kind(IntEnum):
    """The ways in which an array's entries can lie along a row."""

    DENSE = 0
    """They are all next to each other."""
    IN_FOURS = 1
    """They are next to each other in runs of four or more."""
    SCATTERED = 2
    CONSTANT = 3
    """The array lacks the row's axes, so all its entries along the row are the same one."""
    SHARED = 4
    """The array has only the row's axes, so it adds the same to every row."""


CYCLES = {Kind.DENSE: 0.3, Kind.IN_FOURS: 0.8, Kind.SCATTERED: 1.6}
"""Adding one entry of an array takes about this long. The other kinds cost next to nothing."""
CYCLES_FOR_A_ROW = 30
LONGEST_ROW = 4096
"""A row of several axes has at most this many entries, so that its sums stay in the first cache."""
LINE_BYTES = 64
LINES_IN_CACHE = 512


class Rows(NamedTuple):
    """A sum in the form that `compiled.combine_rows` takes."""

    record: np.ndarray
    """`combine_rows` takes these integers, and says what they are."""
    weights: np.ndarray
    """There is one weight for each array, in the sum's precision. The last belongs to the result, and is not used."""
    number: int
    """The result has this many rows."""


def rows_of(operation: Combine) -> Rows | None:
    """Return the rows of a combination, or None if it has no terms, a single entry, or more than one precision."""
    views = operation.views
    dtype = operation.out.dtype
    if not operation.terms or operation.out.size == 1 or any(view.dtype != dtype for view in views):
        return None
    axes = tuple(merged_axes(views, len(operation.out.shape), LONGEST_ROW))
    record, number = _record(axes, dtype.itemsize, operation.first_count, operation.divides)
    return Rows(record, np.array([*operation.weights, 0.0], dtype), number)


@lru_cache(maxsize=128)
def _record(axes: tuple[Axis, ...], itemsize: int, first_count: int, divides: bool) -> tuple[np.ndarray, int]:
    """Return the record of a sum along these axes, and its number of rows. Sums of one shape share the record."""
    arrays = len(axes[0].strides)
    outer, row = _outer_and_row(axes, itemsize)
    kinds = [_kind(outer, row, array) for array in range(arrays)]
    tables = np.zeros((arrays, 1), np.int64)
    for axis in row:
        along_axis = np.outer(axis.strides, np.arange(axis.length))
        tables = (tables[:, :, None] + along_axis[:, None, :]).reshape(arrays, -1)
    width = tables.shape[1]
    run = row[-1].length
    fours_of_a_run = np.minimum(np.arange(0, run, 4), max(run - 4, 0))
    fours = np.add.outer(np.arange(0, width, run), fours_of_a_run).reshape(-1)

    header = [first_count, divides, width, len(outer), len(fours)]
    lengths = [axis.length for axis in outer]
    byte_strides = [stride * itemsize for axis in outer for stride in axis.strides]
    record = np.concatenate([[*header, *kinds, *lengths, *byte_strides], fours, tables.reshape(-1)], dtype=np.int64)
    return record, prod(lengths)


def _outer_and_row(axes: Sequence[Axis], itemsize: int) -> tuple[list[Axis], Sequence[Axis]]:
    """Split the axes into those that count the rows, and those of one row.

    Of the first, the axis along which some array is densest changes fastest. A transposed term then finds the cache
    lines of one row still there for the next.
    """
    starts = range(len(axes))
    fitting = [x for x in starts if x == starts[-1] or prod(axis.length for axis in axes[x:]) <= LONGEST_ROW]
    start = min(fitting, key=lambda start: _cycles_for_an_entry(axes[:start], axes[start:], itemsize))
    outer = sorted(axes[:start], key=lambda axis: min(filter(None, axis.strides)), reverse=True)
    return outer, axes[start:]


def _cycles_for_an_entry(outer: Sequence[Axis], row: Sequence[Axis], itemsize: int) -> float:
    """Return a rough time for one entry of the result, if its rows run over these axes."""
    width = prod(axis.length for axis in row)
    cycles = 2 * CYCLES_FOR_A_ROW / width
    lines = 0.0
    for array in range(len(row[0].strides)):
        kind = _kind(outer, row, array)
        if kind in CYCLES:
            cycles += CYCLES[kind] + CYCLES_FOR_A_ROW / width
        if kind in (Kind.IN_FOURS, Kind.SCATTERED):
            entries = prod(axis.length for axis in row if axis.strides[array])
            adjacent = max([axis.length for axis in row if axis.strides[array] == 1], default=1)
            lines += entries / min(adjacent, LINE_BYTES / itemsize)
    if lines > LINES_IN_CACHE:
        cycles += 2 * lines / width
    return cycles


def _kind(outer: Sequence[Axis], row: Sequence[Axis], array: int) -> Kind:
    """Return how an array's entries lie along a row."""
    strides = tuple([axis.strides[array] for axis in row])
    if not any(strides):
        return Kind.CONSTANT
    if outer and not any(axis.strides[array] for axis in outer):
        return Kind.SHARED
    if strides == dense_strides([axis.length for axis in row], range(len(row))):
        return Kind.DENSE
    return Kind.IN_FOURS if strides[-1] == 1 and row[-1].length >= 4 else Kind.SCATTERED
