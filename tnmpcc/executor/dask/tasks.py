"""What Dask's workers run. These are pure functions, so that Dask can run them again if a worker is lost.
One that reads from its peers then fails with `PeerLost`, and the client starts the evaluation again.

Tensors are known by their number in a plan, since each process has its own copies of the plan's objects.
"""

from __future__ import annotations

import itertools
import pickle
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from ...algebra import Tensor
from ...algebra.expressions import indices_of
from ...optimizer.blocks import overlap
from ...optimizer.plan import Plan
from ...optimizer.scheduling.communication import Communication, last_uses, piece_entries
from ..stepper import StepProfile, shaped, within
from ..threads import all_pools_at, one_pool
from .allocator import reusing_memory
from .windows import WindowReader


@dataclass
class Piece:
    """All of a tensor, a partial sum of it, or the part of it that `held` names."""

    memory: np.ndarray
    """With the axes in the plan's order, which a contiguous array keeps when it travels."""
    held: tuple[int, range] | None = None


Pieces = dict[int, Piece]
Profile = dict[int, StepProfile]


@dataclass
class Holding:
    pieces: Pieces
    profile: Profile

    def __sizeof__(self) -> int:
        """Dask places tasks and spills data by this."""
        return sum(piece.memory.nbytes for piece in self.pieces.values())


def numbered(plan: Plan) -> dict[Tensor, int]:
    return {tensor: number for number, tensor in enumerate((*plan.inputs, *plan.storage))}


@lru_cache(maxsize=16)
def _unpacked(packed: bytes) -> Communication:
    return pickle.loads(packed)


def with_threads(work: Callable[..., Any], *arguments: Any) -> Any:
    """One task runs on a worker at a time, so BLAS and OpenMP get all of that worker's threads."""
    from distributed import get_worker

    worker = get_worker()
    with all_pools_at(worker.state.nthreads), reusing_memory(worker):
        return work(*arguments)


class _Worker(WindowReader):
    def __init__(self, packed: bytes):
        self.communication = _unpacked(packed)
        super().__init__(self.communication.plan, defaultdict(StepProfile))
        self.numbers = numbered(self.plan)
        self._tensors = list(self.numbers)

    def memory(self, offset: int | None, entries: int) -> np.ndarray:
        return np.empty(entries)

    def take(self, pieces: Pieces) -> None:
        for number, piece in pieces.items():
            tensor = self._tensors[number]
            self.values[tensor] = self._logical(tensor, piece)
            self.held.pop(tensor, None)
            if piece.held:
                self.held[tensor] = dict([piece.held])

    def pieces(self, tensors: Iterable[Tensor]) -> Pieces:
        return {self.numbers[x]: Piece(self.values[x].transpose(self.plan.order(x)), self.cut(x)) for x in tensors}

    def cut(self, tensor: Tensor) -> tuple[int, range] | None:
        """The one axis of which this worker has a part, and that part."""
        return next(iter(self.held.get(tensor, {}).items()), None)

    def put_together(self, parts: Sequence[Pieces]) -> None:
        for number in {number for pieces in parts for number in pieces}:
            tensor = self._tensors[number]
            shape = self.plan.sizes.shape(tensor.spaces)
            whole = self.values[tensor] = shaped(np.zeros(prod(shape)), shape, self.plan.order(tensor))
            for piece in (pieces[number] for pieces in parts if number in pieces):
                place = piece.held
                if place:
                    origin = self.plan.sizes.span(tensor.spaces[place[0]]).start
                    place = place[0], range(place[1].start - origin, place[1].stop - origin)
                _add_into(whole, self._logical(tensor, piece), place)

    def _logical(self, tensor: Tensor, piece: Piece) -> np.ndarray:
        return piece.memory.transpose(np.argsort(self.plan.order(tensor)))


def _merged(shards: list[list], *holdings: Holding | None) -> Pieces:
    """Of the pieces of one tensor, the last counts."""
    pieces = {number: Piece(shard, (0, span)) for number, shard, span in shards}
    return pieces | {number: piece for x in holdings if x for number, piece in x.pieces.items()}


def _summed(*profiles: Profile) -> Profile:
    total: Profile = defaultdict(StepProfile)
    for number, part in (item for profile in profiles for item in profile.items()):
        total[number].add(part)
    return dict(total)


def work(
    packed: bytes,
    which: tuple[int, int],
    part: tuple[int, int],
    gathered: Holding | None,
    distant: bytes,
    topic: str,
    shards: list[list],
    lasting: list[Holding],
    previous: Holding | None,
) -> Holding:
    """One worker's part of one round. Returns what later rounds need of it and of the earlier ones.

    `distant` says where the parts of the bulky tensors are that it reads. Its progress goes to the `topic`, if any.
    """
    worker = _Worker(packed)
    worker.parts = {worker._tensors[number]: parts for number, parts in pickle.loads(distant).items()}
    worker.piece_entries = piece_entries(worker.plan, part[1])
    worker.progress = _reporter(topic) if topic else None
    round = worker.communication.rounds[which[0]][which[1]]
    worker.take(_merged(shards, *lasting, previous, gathered))
    for loop, dead in zip(round.loops, last_uses(round), strict=True):
        with one_pool():
            worker.run_loop(loop, part)
        for tensor in dead:
            worker.values.pop(tensor, None)
    passing = {
        *_merged([], previous, gathered),
        *(worker.numbers[x.result.tensor] for loop in round.loops for x in loop.steps),
    }
    profile = {worker.numbers[step.result.tensor]: profile for step, profile in worker.profile.items()}
    kept = worker.pieces(tensor for tensor in round.kept if worker.numbers.get(tensor) in passing)
    return Holding(kept, _summed(profile, previous.profile if previous else {}))


def _reporter(topic: str) -> Callable[[float], None]:
    from distributed import get_worker

    @lru_cache(maxsize=1)  # so that each percentage is sent once
    def send(percent: int) -> None:
        get_worker().log_event(topic, percent / 100)

    return lambda done: send(int(100 * done))


def select(numbers: list[int], shards: list[list], lasting: list[Holding], previous: Holding | None) -> Holding:
    pieces = _merged(shards, *lasting, previous)
    return Holding({number: pieces[number] for number in numbers}, {})


def gather(packed: bytes, *parts: Holding) -> Holding:
    worker = _Worker(packed)
    worker.put_together([part.pieces for part in parts])
    return Holding(worker.pieces(worker.values), {})


def output_parts(
    packed: bytes, phase: int, part: int, shards: list[list], lasting: list[Holding], last: Holding
) -> Holding:
    """This worker's share of each output of a phase, by its position, with the axes as they were asked for."""
    worker = _Worker(packed)
    worker.take(_merged(shards, *lasting, last))
    pieces, own = {}, worker.plan.phases[phase]
    for position, (value, request) in enumerate(zip(own.outputs, own.requests, strict=True)):
        if cut := worker.cut(value.tensor):
            axis, held = cut
            index = value.indices[axis]
            span = worker.plan.sizes.span(index.space)
            if mine := overlap(span, held):
                place = indices_of([request]).index(index), range(mine.start - span.start, mine.stop - span.start)
                pieces[position] = Piece(worker.output(value, request, {index: mine}), place)
        elif part == 0 or worker.communication.is_partial(value.tensor, phase):
            pieces[position] = Piece(worker.output(value, request))
    return Holding(pieces, last.profile)


def outputs(shapes: list[tuple[int, ...]], *parts: Holding) -> tuple[list[np.ndarray], list[Profile]]:
    arrays = [np.zeros(shape) for shape in shapes]
    for position, piece in (item for part in parts for item in part.pieces.items()):
        _add_into(arrays[position], piece.memory, piece.held)
    return arrays, [part.profile for part in parts]


def output_shapes(plan: Plan, phase: int) -> list[tuple[int, ...]]:
    return [plan.sizes.shape(index.space for index in indices_of([x])) for x in plan.phases[phase].requests]


def rows_of(part: Holding, position: int, rows: range) -> list[Piece]:
    """What one worker's share of an output adds to some of its rows, if anything."""
    if (piece := part.pieces.get(position)) is None:
        return []
    if not piece.held or piece.held[0]:
        return [Piece(piece.memory[rows.start : rows.stop], piece.held)]
    common = overlap(rows, piece.held[1])
    place = range(common.start - rows.start, common.stop - rows.start)
    return [Piece(piece.memory[within(common, piece.held[1])], (0, place))] if common else []


def shard(shape: tuple[int, ...], *from_each: list[Piece]) -> np.ndarray:
    array = np.zeros(shape)
    for piece in itertools.chain(*from_each):
        _add_into(array, piece.memory, piece.held)
    return array


def _add_into(whole: np.ndarray, part: np.ndarray, place: tuple[int, range] | None) -> None:
    cuts: tuple = (*[slice(None)] * place[0], slice(place[1].start, place[1].start + len(place[1]))) if place else ()
    whole[cuts] += part
