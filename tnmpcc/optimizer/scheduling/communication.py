"""Communication: a plan as rounds of work for several workers, with what must travel between the rounds.

Every worker takes a part of each loop's slices, and repeats the steps that are in no loop. What a loop computes is
then divided among the workers, as parts or as partial sums, and is put together only if a step needs it whole.
A bulky tensor never is: a step reads what it needs from the workers that hold the parts.
Here the partial sums of S are added up between two rounds:

>>> from tnmpcc.optimizer.samples import *
>>> from tnmpcc.algebra import Sizes
>>> from tnmpcc.optimizer.planner import Problem, optimize_best
>>> on_four = Problem(Sizes({N: 1000}), constants=frozenset([T]), sharded=frozenset([T]), workers=4)
>>> S = define("S", [j], T[i, j, k] * A[i, k], over=v[j])
>>> _, plan = optimize_best([[define("Y", [i, k], T[i, j, k] * S[j])]], on_four)
>>> [len(round.gathered) for round in Communication(plan).rounds[1]]
[0, 1]
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from ...algebra import Access, Tensor
from ..plan import DOUBLE, Loop, Phase, Plan
from ..steps import Step
from .traffic import readings


class Division(NamedTuple):
    """The way in which the workers share a tensor."""

    axis: int | None
    """The workers share out this axis. Without one, each holds a partial sum of the whole tensor."""
    span: range
    """This range is cut in equal parts."""


@dataclass
class Round:
    """The loops that the workers can run before they must hear from each other again."""

    gathered: list[Tensor] = field(default_factory=list)
    """These tensors are put together on one worker, and sent to all, before the round begins."""
    read: set[Tensor] = field(default_factory=set)
    """The workers read the parts of these bulky tensors from each other."""
    loops: list[Loop] = field(default_factory=list)
    kept: set[Tensor] = field(default_factory=set)
    """Each worker still needs these tensors afterwards."""


def piece_entries(plan: Plan, workers: int) -> int:
    """Return how much of a bulky operand a worker reads at a time."""
    return int(max(plan.bulky / min(workers, 8), 1 << 16)) if plan.bulky < inf else 0


class Communication:
    """`rounds` has a list for the hoisting, then one for each phase."""

    def __init__(self, plan: Plan):
        self.plan = plan
        self.divisions = {tensor: Division(0, plan.sizes.span(tensor.spaces[0])) for tensor in plan.sharded}
        self._note_divided_results()
        self._whole: set[Tensor] = set()
        self.rounds = [[*self._rounds(plan.hoisted), self._gathering_of_constants()]]
        self.rounds += [self._rounds(phase) for phase in plan.phases]
        self._note_what_is_kept()

    def _note_divided_results(self) -> None:
        plan = self.plan
        for loop in (loop for phase in (plan.hoisted, *plan.phases) for loop in phase.loops):
            for step in loop.steps:
                if loop.blocks and not plan.storage[step.result.tensor].in_slices:
                    axis = step.result.indices.index(step.sliced) if step.sliced and not step.accumulates else None
                    self.divisions[step.result.tensor] = Division(axis, loop.blocks.spans[0])

    def _is_bulky(self, tensor: Tensor) -> bool:
        return self.divisions[tensor].axis is not None and self.plan.sizes.volume(tensor.spaces) >= self.plan.bulky

    def _gathering_of_constants(self) -> Round:
        """Count what gathering the constants takes. They are put together once, not in every evaluation."""
        constants = {*self.plan.constants, *(step.result.tensor for step in self.plan.hoisted.steps)}
        later = (tensor for phase in self.plan.phases for loop in phase.loops for tensor in self._needed_whole(loop))
        gathered = [tensor for tensor in dict.fromkeys(later) if tensor in constants and not self._is_bulky(tensor)]
        self._whole.update(gathered)
        return Round(gathered)

    def _note_what_is_kept(self) -> None:
        needed: set[Tensor] = set()
        for phase, rounds in zip((self.plan.hoisted, *self.plan.phases)[::-1], self.rounds[::-1], strict=True):
            needed.update(output.tensor for output in phase.outputs)
            for round in reversed(rounds):
                round.kept = set(needed)
                needed.update(x.tensor for loop in round.loops for step in loop.steps for x in step.operands)

    def _needed_whole(self, loop: Loop) -> Iterator[Tensor]:
        return (operand.tensor for _, operand in self._from_others(loop))

    def _from_others(self, loop: Loop) -> Iterator[tuple[Step, Access]]:
        """Yield the operands for which a worker's own part is not enough."""
        for step in loop.steps:
            for operand in step.operands:
                if operand.tensor in self.divisions and operand.tensor not in self._whole:
                    axis, span = self.divisions[operand.tensor]
                    if axis is None or span != loop.span or operand.indices[axis] is not step.sliced:
                        yield step, operand

    def _rounds(self, phase: Phase) -> list[Round]:
        ready: dict[Tensor, int] = {}
        gathered: dict[Tensor, int] = {}
        rounds = [Round()]
        for loop in phase.loops:
            wholes = {tensor: ready.get(tensor, -1) + 1 for tensor in self._needed_whole(loop)}
            number = max([0, *wholes.values(), *(ready.get(x.tensor, 0) for step in loop.steps for x in step.operands)])
            rounds += [Round() for _ in range(number + 1 - len(rounds))]
            rounds[number].loops.append(loop)
            rounds[number].read.update(filter(self._is_bulky, wholes))
            gathered.update({x: min(gathered.get(x, number), number) for x in wholes if not self._is_bulky(x)})
            ready.update({step.result.tensor: number for step in loop.steps})
        for tensor, number in gathered.items():
            rounds[number].gathered.append(tensor)
        self._whole.update(gathered)
        return rounds

    def is_partial(self, tensor: Tensor, phase: int) -> bool:
        """Return whether the workers hold partial sums of a tensor at the end of a phase."""
        gathered = any(tensor in round.gathered for rounds in self.rounds[: phase + 2] for round in rounds)
        return tensor in self.divisions and self.divisions[tensor].axis is None and not gathered

    def _bytes(self, tensor: Tensor, workers: int = 1) -> int:
        """Return the bytes of a tensor, or of one worker's share if the tensor is in parts."""
        in_parts = tensor in self.divisions and self.divisions[tensor].axis is not None
        return DOUBLE * self.plan.sizes.volume(tensor.spaces) // (workers if in_parts else 1)

    def bytes_moved(self, workers: int, *, hoisting: bool = False) -> int:
        """Return the bytes of the inputs, exchanges and outputs of one evaluation, or of the hoisting."""
        plan = self.plan
        others = workers - 1
        phases = self.rounds[:1] if hoisting else self.rounds[1:]
        gathered = [tensor for rounds in phases for round in rounds for tensor in round.gathered]
        moved = sum(others * (self._bytes(tensor, workers) + self._bytes(tensor)) for tensor in gathered)
        loops = (loop for rounds in phases for round in rounds for loop in round.loops)
        moved += sum(self._bytes_read(loop, workers) for loop in loops) * others // workers
        inputs = (x for x in plan.inputs if x not in plan.sharded and (x in plan.constants) == hoisting)
        # They reach one worker through the scheduler, and the others from there.
        moved += (workers + 1) * sum(map(self._bytes, inputs))
        if not hoisting:
            for number, phase in enumerate(plan.phases):
                for output in phase.outputs:
                    copies = 0.0
                    if self.is_partial(output.tensor, number):
                        copies = others
                    elif output.tensor in self.divisions:
                        copies = others / workers
                    # The client fetches a result through the scheduler.
                    moved += int((copies + 2) * DOUBLE * plan.sizes.volume(output.spaces))
        return moved

    def _bytes_read(self, loop: Loop, workers: int) -> int:
        sizes = self.plan.sizes
        bulky = ((step, operand) for step, operand in self._from_others(loop) if self._is_bulky(operand.tensor))
        return int(DOUBLE * sum(sizes.volume(x.spaces) * readings(y, x, loop.blocks, sizes, workers) for y, x in bulky))

    def lasting_bytes(self, workers: int) -> int:
        """Return what a worker keeps between evaluations, beside its shards."""
        plan = self.plan
        last = self.rounds[0][-1]
        gathered = {tensor for round in self.rounds[0] for tensor in round.gathered}
        kept = last.kept & {*gathered, *(step.result.tensor for step in plan.hoisted.steps)}
        return sum(self._bytes(x, 1 if x in gathered else workers) for x in kept | (plan.constants - plan.sharded))

    def worker_bytes(self, workers: int) -> int:
        """Return the most that the plan adds to one worker's shards."""
        plan = self.plan
        held = {tensor: self._bytes(tensor) for tensor in plan.inputs if tensor not in plan.sharded}
        lasting = {*plan.inputs, *self.rounds[0][-1].kept.intersection(x.result.tensor for x in plan.hoisted.steps)}
        peak = 0
        for round in (round for rounds in self.rounds for round in rounds):
            # The worker that puts a tensor together has its parts or two partial sums too. Dask keeps a task's inputs.
            parts = sum(self._bytes(x) * (2 if self.divisions[x].axis is None else 1) for x in round.gathered)
            given = sum(held.values()) + sum(map(self._bytes, round.gathered))
            held.update({tensor: self._bytes(tensor) for tensor in round.gathered})
            own: dict[Tensor, int] = {}
            peak = max(peak, given + parts)
            for loop, dead in zip(round.loops, last_uses(round), strict=True):
                for step in loop.steps:
                    tensor = step.result.tensor
                    storage = plan.storage[step.result.tensor]
                    own[tensor] = self._bytes(tensor, workers) if not storage.in_slices else DOUBLE * storage.entries
                scratch = max(plan.storage[step.result.tensor].scratch_entries for step in loop.steps)
                if round.read:
                    scratch += 3 * piece_entries(plan, workers)
                peak = max(peak, given + sum(own.values()) + DOUBLE * scratch)
                own = {tensor: size for tensor, size in own.items() if tensor not in dead}
            held = {x: size for x, size in (held | own).items() if x in round.kept or x in lasting}
        return peak


def last_uses(round: Round) -> list[set[Tensor]]:
    """Return, for each loop of a round, the tensors that a worker can drop after it."""
    needed = set(round.kept)
    dead = []
    for loop in reversed(round.loops):
        touched = {access.tensor for step in loop.steps for access in (step.result, *step.operands)}
        dead.append(touched - needed)
        needed |= touched
    return dead[::-1]
