"""Two linear combinations of arrays with any strides, divided, multiplied or dotted in one pass.

The result is made a block at a time. A block has three sides, so that each term is dense along one of them, and a
term that is not dense along the first is transposed in the registers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from math import ceil, prod
from typing import Any

import numpy as np

from ..threads import thread_count
from .calls import Call
from .language import (
    DOUBLE,
    INT,
    TYPES,
    Record,
    Type,
    Value,
    Variable,
    choose,
    constant,
    either,
    loop,
    on_stack,
    pointer_to,
    prefetch,
    smaller,
    vector_of,
    when,
)
from .switch import made_once, vector_bytes
from .team import Kernel, compiled, on_team
from .walks import WALK, Offsets, offset_of, walk

MOST_ARRAYS = 20
BLOCKS = (256, 32, 1), (64, 128, 1), (32, 16, 16)
"""For terms that are dense along one, two and three sides. All have the same number of entries."""
BLOCKS_IN_A_TASK = 8
QUOTIENT, PRODUCT, DOT = range(3)
_ROOM = 2 * max(BLOCKS[0])
Terms = Sequence[tuple[float, np.ndarray]]

_JOB = np.dtype(
    [
        *((name, np.int64) for name in ("operation", "terms", "count")),
        *((name, np.int64, 3) for name in ("lengths", "block")),
        *((name, np.int64, MOST_ARRAYS) for name in ("addresses", "dense_sides")),
        ("weights", np.float64, MOST_ARRAYS),
        ("walks", [("along", [("steps", *WALK)], 3)], MOST_ARRAYS),
    ]
)
"""Of its `count` arrays the first is the result. Then come so many `terms`, and then the second combination's."""


class _Block:
    """The two combinations on one block, in the first cache. Its rows are padded to whole vectors."""

    def __init__(self, job: Record, number: Value, real: Type, lanes: int):
        self.job, self.real, self.lanes, self.entries = job, real, lanes, prod(BLOCKS[0])
        self.totals, self.offsets = on_stack(real, 2 * self.entries), Offsets.room_for(3 * _ROOM, lanes)
        self.starts, self.next_starts, self.counts, self.strides = (on_stack(INT, 3) for _ in range(4))
        stride, following = constant(1), number + 1
        for side in range(3):
            size, length = job.block[side], job.lengths[side]
            blocks = (length + size - 1) // size
            self.starts[side], number = number % blocks * size, number // blocks
            self.next_starts[side], following = following % blocks * size, following // blocks
            self.counts[side] = smaller(length - self.starts[side], size)
            self.strides[side], stride = stride, stride * size
        self.exists, self.ahead = number.equals(0), Variable(constant(0))

    def along(self, side: Any) -> Offsets:
        return self.offsets.beyond(constant(side) * _ROOM)

    def locate(self, array: Any) -> Value:
        """Finds the offsets in one array, and how far `ahead` the next block lies there. Gives its address."""
        self.ahead.value = 0
        for side in loop(3):
            steps = self.job.walks[array].along[side].steps
            first = self.along(side).find(steps, self.starts[side], self.counts[side], self.lanes).table[0]
            self.ahead.value += offset_of(steps, self.next_starts[side]) - first
        return self.job.addresses[array].converted("inttoptr", pointer_to(self.real))

    def rows(self, array: Value, total: Value) -> Iterator[tuple[Value, Value]]:
        """Where each starts, in the array that was last located and in the block."""
        for z in loop(self.counts[2]):
            for y in loop(self.counts[1]):
                yield (
                    array + self.along(2).table[z] + self.along(1).table[y],
                    total + z * self.strides[2] + y * self.strides[1],
                )

    def add_terms(self) -> None:
        job, lanes, width = self.job, self.lanes, self.counts[0]
        for n in loop(1, job.count):
            array, weight = self.locate(n), job.weights[n].in_precision(self.real).spread(lanes)
            total = self.totals + choose(n > job.terms, self.entries, 0)
            for _ in when(n.equals(1) | n.equals(job.terms + 1)):
                for x in loop(0, self.strides[2] * self.counts[2], lanes):
                    total[x] = constant(0, weight.kind)

            def add(place: Value, vector: Value) -> None:
                place[0] = place.load(0, lanes) + weight * vector  # noqa: B023

            for is_in_order in either(job.dense_sides[n].equals(0)):
                if not is_in_order:
                    self.in_squares(array, job.dense_sides[n], total, add)
                    continue
                for source, row in self.rows(array, total):
                    for x in loop(0, width, lanes):
                        prefetch(source + self.ahead.value + self.along(0).table[x])
                        add(row + x, self.along(0).load(source, x))

    def in_squares(self, array: Value, dense: Value, total: Value, add: Callable[[Value, Value], None]) -> None:
        other, lanes, stride = constant(3) - dense, self.lanes, self.strides[dense]
        for z in loop(self.counts[other]):
            source, layer = array + self.along(other).table[z], total + z * self.strides[other]
            for x in loop(0, self.counts[0], lanes):
                lines = [source + self.along(0).table[x + n] for n in range(lanes)]
                for y in loop(0, self.counts[dense], lanes):
                    for n, row in enumerate(self.along(dense).load_square(lines, y, self.ahead.value)):
                        add(layer + (y + n) * stride + x, row)

    def finish(self, dot: Variable) -> None:
        job, lanes, width = self.job, self.lanes, self.counts[0]
        operation, has_second = job.operation, job.terms + 1 < job.count
        for target, row in self.rows(self.locate(0), self.totals):
            row_dot = Variable(constant(0, self.real.times(lanes)))
            for x in loop(0, width, lanes):
                result = Variable(row.load(x, lanes))
                for _ in when(has_second):
                    second = row.load(x + self.entries, lanes)
                    for is_quotient in either(operation.equals(QUOTIENT)):
                        result.value = result.value / second if is_quotient else result.value * second
                for is_dot in either(operation.equals(DOT)):
                    if is_dot:
                        row_dot.value += choose(vector_of(range(lanes)) < (width - x).spread(lanes), result.value, 0)
                    else:
                        prefetch(target + self.ahead.value + self.along(0).table[x])
                        self.along(0).store(target, x, result.value)
            dot.value += row_dot.value.in_precision(DOUBLE)


@made_once
def _kernel(dtype: np.dtype, width: int) -> Kernel:
    def add_up(pointer: Value, task: Value) -> None:
        job, lanes = Record(pointer, _JOB), width // dtype.itemsize
        dot = Variable(constant(0, DOUBLE.times(lanes)))
        for number in loop(task * BLOCKS_IN_A_TASK, (task + 1) * BLOCKS_IN_A_TASK):
            block = _Block(job, number, TYPES[dtype], lanes)
            for _ in when(block.exists):
                block.add_terms()
                block.finish(dot)
        for _ in when(job.operation.equals(DOT)):
            dots = job.addresses[0].converted("inttoptr", pointer_to(DOUBLE))
            dots[task] = sum((dot.value.lane(n) for n in range(1, lanes)), dot.value.lane(0))

    return compiled(add_up)


def _sides(lengths: dict[int, int], arrays: list[dict[int, int]]) -> list[list[int]]:
    """The axes of each. It takes the last axes of an array that is dense along no side yet, until it is long enough."""
    sides, left = list[list[int]](), sorted(lengths, key=lambda axis: abs(arrays[0][axis]))
    for strides in arrays:
        order = sorted(strides, key=lambda axis: abs(strides[axis]))
        if len(sides) < 3 and order and order[0] in left:
            sides.append([order[0]])
            left.remove(order[0])
    for side, least in zip(sides, (64, 16, 16), strict=False):
        strides = next(x for x in arrays if min(x, key=lambda axis: abs(x[axis]), default=None) == side[0])
        for axis in sorted(strides, key=lambda axis: abs(strides[axis]))[1:]:
            if axis not in left or prod(lengths[x] for x in side) >= least:
                break
            side.append(axis)
            left.remove(axis)
    return [*sides, left]


@lru_cache(maxsize=512)
def _job(shapes: tuple[tuple[int, ...], ...], strides: tuple[tuple[int, ...], ...], size: int) -> tuple[Any, int]:
    lengths = {axis: length for axis, length in enumerate(shapes[0]) if length > 1}
    steps = [{x: y[x] // size for x in lengths if shape[x] > 1} for shape, y in zip(shapes, strides, strict=True)]
    *dense, rest = _sides(
        lengths, [x for x, shape in zip(steps, shapes, strict=True) if 8 * prod(shape) > prod(shapes[0])]
    )
    sides = [*dense, [], [], []][:3]
    sides[1 if len(dense) == 1 else 2] += rest
    extents, block = [prod(lengths[axis] for axis in side) for side in sides], list(BLOCKS[max(len(dense), 1) - 1])
    block[0] = min(block[0], ceil(extents[0] / ceil(extents[0] / block[0]) / 16) * 16)
    if len(dense) < 2:  # short rows leave room for more of them
        block[1] = min(prod(BLOCKS[0]) // block[0], max(BLOCKS[0]))
    block[1] = min(block[1], ceil(extents[1] / 16) * 16)
    block[2] = max(block[2], min(prod(BLOCKS[0]) // prod(block[:2]), 32))
    job = np.zeros((), _JOB)
    job["lengths"], job["block"] = extents, block
    for n, array in enumerate(steps):
        job["walks"]["along"]["steps"][n] = [walk(side, lengths, array) for side in sides]
        job["dense_sides"][n] = next((k for k, side in enumerate(dense) if array.get(side[0]) == 1), 0)
    return job, ceil(prod(ceil(x / y) for x, y in zip(extents, block, strict=True)) / BLOCKS_IN_A_TASK)


def combine(first: Terms, second: Terms, out: np.ndarray, operation: int = QUOTIENT) -> None:
    """The terms have the axes and the type of `out`, but may have length one in some. One of them may be `out`."""
    on_team(*call(first, second, out, operation)[:3], thread_count())


def dot(left: np.ndarray, right: np.ndarray) -> float:
    """Of two arrays with the same axes. Short runs are summed in their precision, and those in double."""
    prepared, dots = dot_call(left, right)
    on_team(*prepared[:3], thread_count())
    return float(dots.sum())


def call(first: Terms, second: Terms, out: np.ndarray, operation: int = QUOTIENT) -> Call:
    weights, arrays = zip((0.0, out), *first, *second, strict=True)
    template, tasks = _job(tuple([x.shape for x in arrays]), tuple([x.strides for x in arrays]), out.itemsize)
    job = template.copy()
    job["operation"], job["terms"], job["count"] = operation, len(first), len(arrays)
    job["addresses"][: len(arrays)], job["weights"][: len(arrays)] = [x.ctypes.data for x in arrays], weights
    return Call(_kernel(out.dtype, vector_bytes()), job, tasks, arrays)


def dot_call(left: np.ndarray, right: np.ndarray) -> tuple[Call, np.ndarray]:
    """With the array in which it leaves the part of each task."""
    prepared = call([(1.0, left)], [(1.0, right)], left, DOT)
    prepared.job["addresses"][0] = (dots := np.empty(prepared.tasks)).ctypes.data
    return prepared._replace(arrays=(dots, left, right)), dots
