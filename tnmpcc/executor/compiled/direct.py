"""A product straight from its operands' memory, for thin matrices and for those that BLAS would need a copy of.

BLAS packs both operands before it multiplies, which for a thin matrix takes longer than the multiplication. Here only
B is packed, in panels of two vectors. The entries of A are read one by one from wherever they lie, and each tile of
the result goes from the registers to its place.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from math import ceil
from typing import Any

import numpy as np

from .language import TYPES, Value, Variable, choose, constant, either, loop, on_stack, prefetch, smaller, when
from .switch import made_once
from .tasks import COLUMNS, INNER, LOOPS, ROWS, Job, Shape, Task, cut, job_of
from .team import Kernel, compiled
from .walks import ADJACENT, RUN, Offsets

HEIGHT, VECTORS = 6, 2
"""Of a tile. Its twelve sums, two vectors of B and an entry of A fill the sixteen registers."""
PACKED_BYTES = 3 << 16
"""The panels stay in the second cache."""
MOST_INNER, MOST_COLUMNS, MOST_ROWS = 384, 1024, 32 * HEIGHT
"""Whose offsets are known at a time."""
AHEAD = 4
"""While one line of B is packed, the line so many further on is fetched."""


class _Multiplication:
    def __init__(self, task: Task, lanes: int, entry_bytes: int):
        self.task, self.lanes, self.width = task, lanes, VECTORS * lanes
        self.panels = on_stack(task.real, PACKED_BYTES // entry_bytes + lanes * self.width)
        self.rows_a, self.rows_c = (Offsets.room_for(MOST_ROWS + 2 * HEIGHT) for _ in "ac")
        self.inner_a, self.inner_b = Offsets.room_for(MOST_INNER), Offsets.room_for(MOST_INNER, lanes)
        self.columns_b, self.columns_c = (Offsets.room_for(MOST_COLUMNS, lanes) for _ in "bc")

    def blocks(self, group: int, size: Any, tables: dict[int, Offsets], multiple: int = 1) -> Iterator[Any]:
        """The start and the length of each, with the offsets of the two arrays that run along this group."""
        for start in loop(self.task.start[group], self.task.stop[group], size):
            count = smaller(self.task.stop[group] - start, size)
            for array, offsets in tables.items():
                offsets.find(self.task.walk(array, group), start, count, multiple)
            yield start, count

    def run(self) -> None:
        task, settings = self.task, self.task.job.settings
        for position in loop(task.start[LOOPS], task.stop[LOOPS]):
            a, b, c = task.matrices(position)
            for _, columns in self.blocks(COLUMNS, settings[1], {1: self.columns_b, 2: self.columns_c}, self.width):
                for start, depth in self.blocks(INNER, settings[0], {0: self.inner_a, 1: self.inner_b}, self.lanes):
                    beta = choose(start.equals(task.start[INNER]), task.beta, 1.0)
                    for is_transposed in either(settings[2].equals(1)):
                        (self.pack_transposed if is_transposed else self.pack)(b, depth, columns)
                    for _, rows in self.blocks(ROWS, MOST_ROWS, {0: self.rows_a, 2: self.rows_c}, HEIGHT):
                        for row in loop(0, rows, HEIGHT):
                            for column in loop(0, columns, self.width):
                                for n in range(HEIGHT):
                                    prefetch(
                                        c + self.rows_c.table[row + n] + self.columns_c.table[column] + 3 * self.width
                                    )
                                tile = self.tile(a, row, self.panels + column * depth, depth)
                                self.put(tile, c, row, smaller(rows - row, HEIGHT), column, columns, beta)

    def pack(self, b: Value, depth: Value, columns: Value) -> None:
        for k in loop(depth):
            line, later = (b + self.inner_b.table[k + ahead] for ahead in (0, AHEAD))
            for column in loop(0, columns, self.width):
                prefetch(later + self.columns_b.table[column])
                for lane in range(0, self.width, self.lanes):
                    self.panels[column * depth + k * self.width + lane] = self.columns_b.load(line, column + lane)

    def pack_transposed(self, b: Value, depth: Value, columns: Value) -> None:
        """For a B that is dense along the inner sum. A panel's last square spills into the next, which comes later."""
        lanes, width = self.lanes, self.width
        for column in loop(0, columns, width):
            for lane in loop(0, width, lanes):
                lines = [b + self.columns_b.table[column + lane + n] for n in range(lanes)]
                for k in loop(0, depth, lanes):
                    for n, row in enumerate(self.inner_b.load_square(lines, k, constant(AHEAD * width))):
                        self.panels[column * depth + (k + n) * width + lane] = row

    def tile(self, a: Value, row: Value, panel: Value, depth: Value) -> list[list[Value]]:
        """Nearly all the time is spent here."""
        lines, zero = [a + self.rows_a.table[row + n] for n in range(HEIGHT)], self.task.real.times(self.lanes)
        sums = [[Variable(constant(0, zero)) for _ in range(VECTORS)] for _ in lines]
        even, next_rows = depth // 4 * 4, self.rows_a.table + row + HEIGHT
        for first, last, at_once in (0, even, 4), (even, depth, 1):
            for k in loop(first, last, at_once):
                packed, offsets = panel + k * self.width, self.inner_a.table + k
                for n in range(at_once):
                    vectors = [packed.load(n * self.width + x, self.lanes) for x in range(0, self.width, self.lanes)]
                    offset = offsets[n]
                    if n % 2:  # the next tile's lines, in turn
                        prefetch(a + next_rows[(k // 2 & 7) + n // 2] + offset)
                    for line, totals in zip(lines, sums, strict=True):
                        entry = line[offset].spread(self.lanes)
                        for total, vector in zip(totals, vectors, strict=True):
                            total.value += entry * vector
        alpha = self.task.alpha.spread(self.lanes)
        return [[total.value * alpha for total in totals] for totals in sums]

    def put(self, tile: list, c: Value, row: Value, rows: Value, column: Value, columns: Value, beta: Value) -> None:
        """With a beta of zero the result is not read, since it may hold anything."""
        lanes, where = self.lanes, self.columns_c.beyond(column)
        is_dense = rows.equals(HEIGHT) & where.patterns[0].equals(ADJACENT) & where.patterns[lanes].equals(ADJACENT)
        places = list(itertools.product(range(HEIGHT), range(VECTORS)))
        for in_vectors in either(is_dense):
            if in_vectors:
                for is_new in either(beta.equals(0)):
                    for n, m in places:
                        place = c + self.rows_c.table[row + n] + where.table[m * lanes]
                        place[0] = tile[n][m] if is_new else tile[n][m] + beta.spread(lanes) * place.load(0, lanes)
                continue
            spilled = on_stack(self.task.real, HEIGHT * self.width)
            for n, m in places:
                spilled[n * self.width + m * lanes] = tile[n][m]
            for x in loop(rows):
                for lane in loop(0, smaller(columns - column, self.width), lanes):
                    line, vector = c + self.rows_c.table[row + x], Variable(spilled.load(x * self.width + lane, lanes))
                    for _ in when(beta.equals(0).equals(0)):
                        vector.value += beta.spread(lanes) * where.load(line, lane)
                    where.store(line, lane, vector.value)


@made_once
def kernel(dtype: np.dtype, vector_bytes: int) -> Kernel:
    def multiply(job: Value, number: Value) -> None:
        _Multiplication(Task(job, number, TYPES[dtype]), vector_bytes // dtype.itemsize, dtype.itemsize).run()

    return compiled(multiply)


def _blocks(shape: Shape, lanes: int, entry_bytes: int) -> tuple[int, int]:
    """Of the inner sum and of the columns, which are packed together."""
    _, _, inner, _ = shape.extents
    depth = ceil(inner / ceil(inner / (MOST_INNER * 4 // entry_bytes)))
    return depth, min(PACKED_BYTES // entry_bytes // depth, MOST_COLUMNS) // (VECTORS * lanes) * VECTORS * lanes


def _is_transposed(shape: Shape) -> bool:
    return shape.walk(1, INNER)[1] == 1


def cycles(shape: Shape, lanes: int, entry_bytes: int) -> float:
    """A rough time, by which the arrangements of one product are compared with each other, and with BLAS."""
    (loops, rows, inner, columns), width = shape.extents, VECTORS * lanes
    depth, packed_columns = _blocks(shape, lanes, entry_bytes)
    tiles = ceil(rows / HEIGHT) * ceil(columns / width)

    def scattered(array: int, group: int) -> float:
        """The part of the vectors that are not adjacent entries."""
        length, stride, *_ = shape.walk(array, group)
        if stride != 1 or length % lanes == 0:
            return float(stride != 1)
        return min(lanes / length, 1) / (1 if length % RUN else RUN)

    multiplying = tiles * (6.3 * inner + ceil(inner / depth) * (50 + 2.5 * HEIGHT * width * scattered(2, COLUMNS)))
    gathering = 0.25 + scattered(1, INNER) if _is_transposed(shape) else scattered(1, COLUMNS)
    packing = inner * columns * (3 / lanes + 1.2 * gathering)
    is_streamed = shape.walk(0, INNER)[1] == 1
    reading = rows * inner * ceil(columns / packed_columns) * (0.15 if is_streamed else 0.6) * entry_bytes / 4
    return loops * (multiplying + packing + reading + 300)


def job_for(shape: Shape, lanes: int, entry_bytes: int, threads: int | None) -> Job:
    """Without `threads`, it is one task."""
    multiples = 1, HEIGHT, 1, VECTORS * lanes
    blocks = cut(shape, threads, multiples, 300, entry_bytes == 4) if threads else shape.extents
    settings = *_blocks(shape, lanes, entry_bytes), _is_transposed(shape)
    return job_of(shape.for_blocks(blocks, [COLUMNS, ROWS, LOOPS]), blocks, settings)
