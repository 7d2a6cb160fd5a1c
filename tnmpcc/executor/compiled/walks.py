"""Walks: the entries along several axes of an array, as one sequence. To a kernel, an array is a few of them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .language import (
    INT,
    Type,
    Value,
    Variable,
    as_long_as,
    call,
    choose,
    constant,
    either,
    joined,
    loop,
    on_stack,
    pointer_to,
    prefetch,
    shuffled,
    smaller,
    transposed,
    vector_of,
)

MOST_AXES = 8
WALK = np.int64, 2 * MOST_AXES
"""The length and the stride of each axis, the fastest first. Strides count entries."""
SCATTERED, ADJACENT, SAME, IN_RUNS = range(4)
"""How the entries of one vector lie in memory."""
RUN = 4
_FILLED_AT_ONCE = 8


def walk(axes: Iterable[Any], lengths: Mapping[Any, int], strides: Mapping[Any, int]) -> list[int]:
    """Along these axes, the fastest first. An array has no stride for an axis that it lacks."""
    merged: list[int] = []
    for length, stride in ((lengths[axis], strides.get(axis, 0)) for axis in axes):
        if merged and merged[-2] * merged[-1] == stride:
            merged[-2] *= length
        else:
            merged += [length, stride]
    return merged + [1, 0] * (MOST_AXES - len(merged) // 2)


def find_offsets(offsets: Value, walk: Value, start: Value, count: Value, padded: Value) -> None:
    """Of `count` entries of a walk. The last is repeated up to `padded`, so that no kernel needs code for the edges."""
    done, (length, stride) = Variable(constant(0)), (walk[0], walk[1])
    steps = vector_of(range(_FILLED_AT_ONCE)) * stride.spread(_FILLED_AT_ONCE)
    for _ in as_long_as(lambda: done.value < count):
        first, rest = (start + done.value) % length, Variable((start + done.value) // length)
        offset, axis = Variable(first * stride), Variable(walk + 2)
        for _ in as_long_as(lambda rest=rest: rest.value > 0):  # type: ignore[misc]
            offset.value += rest.value % axis.value[0] * axis.value[1]
            rest.value //= axis.value[0]
            axis.value += 2
        run = smaller(length - first, count - done.value)
        for n in loop(0, run, _FILLED_AT_ONCE):
            offsets[done.value + n] = (offset.value + n * stride).spread(_FILLED_AT_ONCE) + steps
        done.value += run
    for n in loop(count, padded):
        offsets[n] = offsets[count - 1]


HELPERS = {find_offsets: [pointer_to(INT), pointer_to(INT), INT, INT, INT]}
"""What a program with `Offsets` must include."""


class Offsets(NamedTuple):
    """Of a stretch of a walk, which is read a vector at a time."""

    table: Value
    patterns: Value
    """Each vector's stands at the place of its first entry."""
    lanes: int

    @classmethod
    def room_for(cls, count: int, lanes: int = 1) -> Offsets:
        return cls(on_stack(INT, count + _FILLED_AT_ONCE), on_stack(Type("i8"), count), lanes)

    def beyond(self, position: Any) -> Offsets:
        return Offsets(self.table + position, self.patterns + position, self.lanes)

    def find(self, walk: Value, start: Any, count: Any, multiple: int = 1) -> Offsets:
        padded = (constant(count) + (multiple - 1)) // multiple * multiple
        call(find_offsets, self.table, walk, start, count, padded)
        for n in loop(0, padded, self.lanes) if self.lanes > 1 else ():
            steps = self.table.load(n, self.lanes) - self.table[n].spread(self.lanes)
            within_runs = steps - shuffled(steps, steps, [x - x % RUN for x in range(self.lanes)])
            in_runs = within_runs.equals(vector_of([x % RUN for x in range(self.lanes)])).all()
            other = choose(steps.equals(0).all(), SAME, choose(in_runs, IN_RUNS, SCATTERED))
            pattern = choose(steps.equals(vector_of(range(self.lanes))).all(), ADJACENT, other)
            self.patterns[n] = pattern.converted("trunc", Type("i8"))
        return self

    def load(self, array: Value, position: Any) -> Value:
        assert array.kind.target
        vector, table = Variable(constant(0, array.kind.target.times(self.lanes))), self.table + position
        for is_adjacent in either(self.patterns[position].equals(ADJACENT), usually=True):
            if is_adjacent:
                vector.value = array.load(table[0], self.lanes)
                continue
            for is_in_runs in either(self.patterns[position].equals(IN_RUNS)):
                if is_in_runs:
                    vector.value = joined([array.load(table[lane], RUN) for lane in range(0, self.lanes, RUN)])
                    continue
                for is_same in either(self.patterns[position].equals(SAME)):
                    entries = [array[table[lane]] for lane in range(1 if is_same else self.lanes)]
                    vector.value = entries[0].spread(self.lanes) if is_same else vector_of(entries)
        return vector.value

    def load_square(self, lines: Sequence[Value], position: Value, ahead: Value) -> list[Value]:
        """A vector from each of as many lines as it has lanes, transposed. What lies so far `ahead` is fetched."""
        lanes, first = self.lanes, self.table[position]
        assert lines[0].kind.target
        square = on_stack(lines[0].kind.target, lanes * lanes)
        for is_adjacent in either(self.patterns[position].equals(ADJACENT), usually=True):
            if is_adjacent:
                for n, line in enumerate(lines):
                    prefetch(line + first + ahead)
                    square[n * lanes] = line.load(first, lanes)
                continue
            listed = on_stack(lines[0].kind, lanes)
            for n, line in enumerate(lines):
                listed[n] = line
            for x in loop(lanes):
                square[x * lanes] = self.load(listed[x], position)
        return transposed([square.load(n * lanes, lanes) for n in range(lanes)])

    def store(self, array: Value, position: Any, vector: Value) -> None:
        table = self.table + position
        for is_adjacent in either(self.patterns[position].equals(ADJACENT), usually=True):
            if is_adjacent:
                array[table[0]] = vector
                continue
            for is_in_runs in either(self.patterns[position].equals(IN_RUNS)):
                for lane in range(0, self.lanes, RUN if is_in_runs else 1):
                    part = shuffled(vector, vector, range(lane, lane + RUN)) if is_in_runs else vector.lane(lane)
                    array[table[lane]] = part


def offset_of(walk: Value, position: Value) -> Value:
    return Offsets.room_for(1).find(walk, position, 1).table[0]
