"""One product as a job for the team: C = alpha A B + beta C for each value of some loops, cut into tasks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from .language import Record, Type, Value, pointer_to, smaller
from .walks import WALK, offset_of, walk

LOOPS, ROWS, INNER, COLUMNS = range(4)
LEAST_TASK_FLOPS = 2e6
TASKS_PER_THREAD = 6
"""With fewer, a thread that is held up leaves the others waiting."""
MOST_PARTIAL_ENTRIES = 1 << 19
"""In the partial results of all tasks together, if the inner sum is cut."""
LONGEST_SINGLE_SUM = 1 << 15
"""In single precision a longer sum is cut too, and its parts are added in double precision."""

JOB = np.dtype(
    [
        ("addresses", np.int64, 3),
        ("factors", np.float64, 2),
        ("lengths", np.int64, 4),
        ("blocks", np.int64, 4),
        ("result_entries", np.int64),
        ("settings", np.int64, 8),
        ("walks", [("along", [("steps", *WALK)], 4)], 3),
    ]
)
"""A, B and C each have an address, and a walk along each of the four groups of axes. `settings` are a kernel's own."""


class Shape(NamedTuple):
    """Of a product, as a kernel is to see it."""

    groups: Sequence[Sequence[Any]]
    """The axes of the loops, the rows, the inner sum and the columns, each the fastest first."""
    lengths: Mapping[Any, int]
    strides: Sequence[Mapping[Any, int]]
    """Of A, B and C, in entries."""

    @property
    def extents(self) -> list[int]:
        return [prod([self.lengths[axis] for axis in group]) for group in self.groups]

    def walk(self, array: int, group: int) -> list[int]:
        return walk(self.groups[group], self.lengths, self.strides[array])

    def for_blocks(self, blocks: Sequence[int], order: Sequence[int]) -> Shape:
        """If the inner sum is cut, the result is a dense array with its groups in this order, the fastest first."""
        if blocks[INNER] >= self.extents[INNER]:
            return self
        axes = [axis for group in order for axis in self.groups[group]]
        dense = {axis: prod(self.lengths[x] for x in axes[:place]) for place, axis in enumerate(axes)}
        return self._replace(strides=[*self.strides[:2], dense])


class Job(NamedTuple):
    template: np.ndarray
    tasks: int
    parts: int
    """Of the inner sum. If there are several, each has a dense result of its own."""
    result_strides: Mapping[Any, int]


def cut(shape: Shape, threads: int, multiples: Sequence[int], ample: int, is_single: bool) -> list[int]:
    """The block of each group that one task takes. Cutting the rows or columns below `ample` costs time."""
    extents, counts = shape.extents, [1, 1, 1, 1]
    most_parts = MOST_PARTIAL_ENTRIES // (prod(extents) // extents[INNER])
    counts[INNER] = max(min(is_single * extents[INNER] // LONGEST_SINGLE_SUM, most_parts), 1)
    wanted = min(TASKS_PER_THREAD * threads, 2 * prod(extents) / LEAST_TASK_FLOPS) if threads > 1 else 1
    counts[LOOPS] = min(extents[LOOPS], max(int(2 * wanted), 1))
    while prod(counts) < wanted:
        sizes = {group: extents[group] / counts[group] for group in (ROWS, COLUMNS)}
        if counts[INNER] < most_parts:
            sizes[INNER] = extents[INNER] / counts[INNER] / 8  # since its parts have to be added up
        group = max(sizes, key=sizes.__getitem__)
        is_balanced = prod(counts) % threads == 0 or prod(counts) > 3 * threads
        if sizes[group] < (1.5 * ample if is_balanced else 2 * multiples[group]):
            break
        counts[group] += 1
    return [
        -(-n // (count * multiple)) * multiple for n, count, multiple in zip(extents, counts, multiples, strict=True)
    ]


def job_of(shape: Shape, blocks: Sequence[int], settings: Sequence[int]) -> Job:
    job, extents = np.zeros((), JOB), shape.extents
    job["lengths"], job["blocks"], job["settings"][: len(settings)] = extents, blocks, settings
    job["walks"]["along"]["steps"] = [[shape.walk(array, group) for group in range(4)] for array in range(3)]
    job["result_entries"] = prod(extents) // extents[INNER]
    counts = [-(-length // block) for length, block in zip(extents, blocks, strict=True)]
    return Job(job, prod(counts), counts[INNER], shape.strides[2])


class Task:
    """A kernel's view of its task: where each group starts and stops."""

    def __init__(self, pointer: Value, number: Value, real: Type):
        self.job = job = Record(pointer, JOB)
        self.real, self.start, self.stop, self.number = real, {}, {}, {}
        for group in COLUMNS, ROWS, INNER, LOOPS:
            length, block = job.lengths[group], job.blocks[group]
            count = (length + block - 1) // block
            self.number[group], number = number % count, number // count
            self.start[group] = self.number[group] * block
            self.stop[group] = smaller(self.start[group] + block, length)
        self.alpha, self.beta = (job.factors[n].in_precision(real) for n in (0, 1))

    def walk(self, array: int, group: int) -> Value:
        return self.job.walks[array].along[group].steps

    def matrices(self, position: Value) -> list[Value]:
        """The first entries of A, B and C at this position in the loops."""
        starts = (self.job.addresses[array].converted("inttoptr", pointer_to(self.real)) for array in range(3))
        a, b, c = (start + offset_of(self.walk(array, LOOPS), position) for array, start in enumerate(starts))
        return [a, b, c + self.number[INNER] * self.job.result_entries]
