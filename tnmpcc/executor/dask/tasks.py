"""What Dask's workers run. These are pure functions, so that Dask can run them again if a worker is lost.
One that reads from its peers then fails with `PeerLost`, and the client starts the evaluation again.

Tensors are known by their number in a plan, since each process has its own copies of the plan's objects.
"""

from __future__ import annotations

import itertools
import pickle
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...algebra import Tensor
from ...algebra.expressions import indices_of
from ...algebra.permutations import permute
from ...optimizer.blocks import overlap
from ...optimizer.plan import Plan
from ...optimizer.scheduling.communication import Communication, Round, last_uses, piece_entries
from ...optimizer.steps import Step
from ..backends import NUMPY, Backend, choose_backend
from ..copies import copy_on
from ..loops import LoweredLoop
from ..lowering import DOUBLES, Lowering
from ..profile import StepProfile
from ..runner import Memory, run_loop, running
from ..threads import all_pools_at, thread_count
from ..views import Place, Span, within
from .allocator import reusing_memory
from .windows import WorkerLowering

Held = tuple[int, range] | None
"""A worker holds only these positions along this axis of a tensor, or else all of it."""


@dataclass
class Piece:
    """All of a tensor, a partial sum of it, or the part of it that `held` names."""

    memory: np.ndarray
    """The array has its axes in the plan's order, which a contiguous array keeps when it travels."""
    held: Held = None


Pieces = dict[int, Piece]
Profile = dict[int, StepProfile]


@dataclass
class Holding:
    """The data that a task leaves on its worker: pieces of tensors by their numbers, and the profile so far."""

    pieces: Pieces
    profile: Profile

    def __sizeof__(self) -> int:
        """Dask places tasks and spills data by this."""
        return sum(piece.memory.nbytes for piece in self.pieces.values())


def numbered(plan: Plan) -> dict[Tensor, int]:
    """Return the number by which each tensor of a plan is known in all processes."""
    return {tensor: number for number, tensor in enumerate((*plan.inputs, *plan.storage))}


@lru_cache(maxsize=16)
def _unpacked(packed: bytes) -> Communication:
    return pickle.loads(packed)


def with_threads(work: Callable[..., Any], *arguments: Any) -> Any:
    """Run a task with all of its worker's threads for BLAS and OpenMP, since a worker has one task at a time."""
    from distributed import get_worker

    worker = get_worker()
    with all_pools_at(worker.state.nthreads), reusing_memory(worker):
        return work(*arguments)


class Job(NamedTuple):
    """Which part of which round a worker is to run, and on which back end."""

    stage: int
    round: int
    part: int
    workers: int
    backend: str | Backend
    worker_bytes: float


def _place(plan: Plan, tensor: Tensor, held: Held) -> Place:
    """Return how the piece of a tensor lies in its flat array."""
    spans = [Span(plan.sizes.span(space)) for space in tensor.spaces]
    if held:
        spans[held[0]] = Span(held[1])
    return Place.dense(tensor, DOUBLES, spans, plan.order(tensor))


def _memory_with(pieces: Pieces, lowering: Lowering) -> Memory:
    """Return a memory that holds these pieces as flat arrays."""
    memory = Memory(lowering.plan, lowering.backend)
    tensors = list(numbered(lowering.plan))
    for number, piece in pieces.items():
        memory.tensors[tensors[number]] = copy_on(lowering.backend, piece.memory, DOUBLES).reshape(-1)
    return memory


@lru_cache(maxsize=64)
def _lowered(
    packed: bytes, job: Job, threads: int, holdings: frozenset[tuple[int, Held]]
) -> tuple[Round, Lowering, list[LoweredLoop]]:
    """Return a job's round, its lowering and its loops, for a worker that holds these parts of the numbered tensors."""
    communication = _unpacked(packed)
    plan = communication.plan
    round = communication.rounds[job.stage][job.round]
    backend = choose_backend(job.backend, plan.price, job.worker_bytes)
    lowering = WorkerLowering(plan, backend, threads, round.read, piece_entries(plan, job.workers))
    tensors = list(numbered(plan))
    for number, held in holdings:
        lowering.places[tensors[number]] = _place(plan, tensors[number], held)
    return round, lowering, [LoweredLoop(loop, lowering, (job.part, job.workers)) for loop in round.loops]


def _piece_of(step: Step, lowering: Lowering, flat: Any) -> Piece:
    """Return what a worker has computed of a step's result."""
    tensor = step.result.tensor
    spans = [span.positions for span in lowering.place(tensor).spans]
    array = lowering.backend.fetch(flat).reshape(permute(tuple(map(len, spans)), lowering.plan.order(tensor)))
    if step.sliced and not step.accumulates:
        axis = step.result.indices.index(step.sliced)
        return Piece(array, (axis, spans[axis]))
    return Piece(array)


def _merged(shards: list[list], *holdings: Holding | None) -> Pieces:
    """Return the pieces of all these holdings. If several have a piece of the same tensor, the last one counts."""
    pieces = {number: Piece(shard, (0, span)) for number, shard, span in shards}
    return pieces | {number: piece for x in holdings if x for number, piece in x.pieces.items()}


def _summed(*profiles: Profile) -> Profile:
    total: Profile = defaultdict(StepProfile)
    for number, part in (item for profile in profiles for item in profile.items()):
        total[number].add(part)
    return dict(total)


def work(
    packed: bytes,
    job: Job,
    gathered: Holding | None,
    distant: bytes,
    topic: str,
    shards: list[list],
    lasting: list[Holding],
    previous: Holding | None,
) -> Holding:
    """Run one worker's part of one round, and return what later rounds need of it and of the earlier ones.

    `distant` says where the parts of the bulky tensors are that it reads. Its progress goes to the `topic`, if any.
    """
    given = _merged(shards, *lasting, previous, gathered)
    holdings = frozenset((number, piece.held) for number, piece in given.items())
    round, lowering, loops = _lowered(packed, job, thread_count(), holdings)
    numbers = numbered(lowering.plan)
    memory = _memory_with(given, lowering)
    parts = pickle.loads(distant)
    memory.sources = {tensor: parts[number] for tensor, number in numbers.items() if number in parts}

    profile: Mapping[Step, StepProfile] = defaultdict(StepProfile)
    progress = _reporter(topic) if topic else None
    with running(memory):
        for loop, dead in zip(loops, last_uses(round), strict=True):
            run_loop(loop, memory, profile, progress)
            for tensor in dead:
                memory.tensors.pop(tensor, None)

    needed = {numbers.get(tensor) for tensor in round.kept}
    kept = {number: piece for number, piece in _merged([], previous, gathered).items() if number in needed}
    for step in (step for loop in round.loops for step in loop.steps if step.result.tensor in round.kept):
        kept[numbers[step.result.tensor]] = _piece_of(step, lowering, memory.tensors[step.result.tensor])
    by_number = {numbers[step.result.tensor]: taken for step, taken in profile.items()}
    return Holding(kept, _summed(by_number, previous.profile if previous else {}))


def _reporter(topic: str) -> Callable[[float], None]:
    from distributed import get_worker

    @lru_cache(maxsize=1)  # so that each percentage is sent once
    def send(percent: int) -> None:
        get_worker().log_event(topic, percent / 100)

    return lambda done: send(int(100 * done))


def select(numbers: list[int], shards: list[list], lasting: list[Holding], previous: Holding | None) -> Holding:
    """Return a worker's pieces of the tensors with these numbers."""
    pieces = _merged(shards, *lasting, previous)
    return Holding({number: pieces[number] for number in numbers}, {})


def gather(packed: bytes, *parts: Holding) -> Holding:
    """Return the whole tensors that these pieces, which are parts or partial sums, add up to."""
    plan = _unpacked(packed).plan
    tensors = list(numbered(plan))
    wholes: Pieces = {}
    for number, piece in (item for part in parts for item in part.pieces.items()):
        tensor = tensors[number]
        order = plan.order(tensor)
        if number not in wholes:
            wholes[number] = Piece(np.zeros(permute(plan.sizes.shape(tensor.spaces), order)))
        place = None
        if piece.held:
            axis, positions = piece.held
            origin = plan.sizes.span(tensor.spaces[axis]).start
            place = order.index(axis), range(positions.start - origin, positions.stop - origin)
        _add_into(wholes[number].memory, piece.memory, place)
    return Holding(wholes, {})


def output_parts(
    packed: bytes, phase: int, part: int, shards: list[list], lasting: list[Holding], last: Holding
) -> Holding:
    """Return this worker's share of each output of a phase, by its position, with the axes as they were asked for."""
    communication = _unpacked(packed)
    plan = communication.plan
    given = _merged(shards, *lasting, last)
    lowering = Lowering(plan, NUMPY)
    memory = _memory_with(given, lowering)
    numbers = numbered(plan)
    own = plan.phases[phase]
    pieces = {}
    for position, (value, request) in enumerate(zip(own.outputs, own.requests, strict=True)):
        piece = given.get(numbers.get(value.tensor, -1))
        held = piece.held if piece else None
        lowering.places[value.tensor] = _place(plan, value.tensor, held)
        axes = indices_of([request])
        window = {}
        place = None
        if held:
            index = value.indices[held[0]]
            span = plan.sizes.span(index.space)
            mine = overlap(span, held[1])
            if not mine:
                continue
            window[index] = Span(mine)
            place = axes.index(index), range(mine.start - span.start, mine.stop - span.start)
        elif part and not communication.is_partial(value.tensor, phase):
            continue
        array = memory.array(lowering.view(value, window).along(axes))
        pieces[position] = Piece(array.copy(order="C"), place)
    return Holding(pieces, last.profile)


def outputs(shapes: list[tuple[int, ...]], *parts: Holding) -> tuple[list[np.ndarray], list[Profile]]:
    """Return the whole outputs of a phase from the workers' shares, with each worker's profile."""
    arrays = [np.zeros(shape) for shape in shapes]
    for position, piece in (item for part in parts for item in part.pieces.items()):
        _add_into(arrays[position], piece.memory, piece.held)
    return arrays, [part.profile for part in parts]


def output_shapes(plan: Plan, phase: int) -> list[tuple[int, ...]]:
    return [plan.sizes.shape(index.space for index in indices_of([x])) for x in plan.phases[phase].requests]


def rows_of(part: Holding, position: int, rows: range) -> list[Piece]:
    """Return what one worker's share of an output adds to some of its rows, if anything."""
    if (piece := part.pieces.get(position)) is None:
        return []
    if not piece.held or piece.held[0]:
        return [Piece(piece.memory[rows.start : rows.stop], piece.held)]
    common = overlap(rows, piece.held[1])
    place = range(common.start - rows.start, common.stop - rows.start)
    return [Piece(piece.memory[within(common, piece.held[1])], (0, place))] if common else []


def shard(shape: tuple[int, ...], *from_each: list[Piece]) -> np.ndarray:
    """Return some rows of an output, from the pieces that each worker has of them."""
    array = np.zeros(shape)
    for piece in itertools.chain(*from_each):
        _add_into(array, piece.memory, piece.held)
    return array


def _add_into(whole: np.ndarray, part: np.ndarray, place: tuple[int, range] | None) -> None:
    cuts: tuple = (*[slice(None)] * place[0], slice(place[1].start, place[1].start + len(place[1]))) if place else ()
    whole[cuts] += part
