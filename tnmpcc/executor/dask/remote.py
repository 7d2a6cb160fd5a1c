"""The Dask runner: submits a plan's rounds as tasks, and leaves their scheduling to Dask."""

from __future__ import annotations

import itertools
import pickle
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from ...algebra import Tensor
from ...optimizer.blocks import overlap, part_of
from ...optimizer.plan import Plan
from ...optimizer.scheduling.communication import Communication
from ...optimizer.steps import Step
from ..backends import Backend
from ..evaluation import Arrays, BaseExecutor
from ..kinds import on_host
from ..profile import StepProfile
from ..validation import checked_input
from . import tasks
from .cluster import Cluster, ShardedArray
from .peers import PeerLost
from .windows import RemotePart

MOST_LOSSES = 5
"""One phase goes on after the loss of so many workers at most."""


class RemoteExecutor(BaseExecutor):
    """The plan's sharded inputs must be among the constants, as `ShardedArray`s of this cluster."""

    def __init__(
        self,
        plan: Plan,
        constants: Arrays,
        cluster: Cluster,
        profile: dict[Step, StepProfile] | None = None,
        backend: str | Backend = "auto",
    ):
        from distributed.protocol.pickle import dumps  # it can also pack a function of the user's

        super().__init__(plan, profile)
        self.cluster = cluster
        self.backend = backend
        """Each worker takes this back end, on a device of its own if it has one."""
        self.communication = Communication(plan)
        self.numbers = tasks.numbered(plan)
        self.packed = cluster.submit(0, bytes, dumps(self.communication))
        self.sharded = {x: checked_input(x, constants[plan.inputs[x]], plan, lazy=True) for x in plan.sharded}
        self._constants = {key: constants[key] for x, key in plan.inputs.items() if x in plan.constants - plan.sharded}
        self.lasting: list[list[Any]] = []
        """For each part, the futures of the constants and of what was hoisted."""

    def start(self, *, rough: bool = False) -> RemoteEvaluation:
        return RemoteEvaluation(self)

    def hoist(self) -> None:
        hoisting = Attempt(self, [[] for _ in range(len(self.cluster))])
        hoisting.send(self._constants, self.plan.constants - self.plan.sharded)
        hoisting.run_rounds(0)
        self.lasting = [[*given, worked] for given, worked in zip(hoisting.given, hoisting.worked, strict=True)]


class RemoteEvaluation:
    """If a worker is lost while others read from it, all phases so far are run again."""

    def __init__(self, executor: RemoteExecutor):
        self._executor = executor
        self._inputs: list[Arrays] = []
        self._attempt: Attempt | None = None
        self.progress: Callable[[float], None] | None = None
        """This function is told what part of its loop the first worker has done."""

    def advance(self, arrays: Arrays) -> list[Any]:
        """Run the next phase. The outputs are `ShardedArray`s if the plan leaves them on the workers."""
        self._inputs.append(dict(arrays))
        outputs = self._last_phase()
        for position, output in enumerate(outputs if self._executor.plan.output_parts else ()):
            output.again = partial(_again, self._executor, self._inputs[:], position)
        return outputs

    def _last_phase(self) -> list[Any]:
        executor = self._executor
        losses = 0
        while True:
            try:
                if not executor.lasting:
                    executor.hoist()
                with executor.cluster.listening(self.progress) as topic:
                    if self._attempt is None:
                        self._attempt = Attempt(executor, [list(futures) for futures in executor.lasting])
                        for earlier in self._inputs[:-1]:
                            self._attempt.advance(earlier, topic)
                    return self._attempt.advance(self._inputs[-1], topic)
            except PeerLost:
                self._attempt = None
                executor.lasting = []
                losses += 1
                if losses > MOST_LOSSES:
                    raise
                for array in executor.sharded.values():
                    array.restore()
            finally:
                if len(self._inputs) == len(executor.plan.phases):
                    self._attempt = None  # so that the workers can drop its data


def _again(executor: RemoteExecutor, inputs: list[Arrays], position: int) -> ShardedArray:
    evaluation = executor.start()
    return [evaluation.advance(arrays) for arrays in inputs][-1][position]


class Attempt:
    """One try at an evaluation on the workers that are there now."""

    def __init__(self, executor: RemoteExecutor, given: list[list[Any]]):
        self._executor = executor
        self._cluster = executor.cluster
        self._plan = executor.plan
        self._cluster.look_for_losses()
        self._parts = range(len(self._cluster))
        self._unsent = [tensor for tensor in self._plan.inputs if tensor not in self._plan.constants]
        self._phase = 0
        self.given = given
        """Each part has here the futures that last the whole evaluation."""
        self.worked: list[Any] = [None for _ in self._parts]
        """Each part has here the future of its last round."""

    def advance(self, arrays: Arrays, topic: str) -> list[Any]:
        executor = self._executor
        submit = self._cluster.submit
        phase = self._phase
        arrived = [tensor for tensor in self._unsent if self._plan.inputs[tensor] in arrays]
        self._unsent = [tensor for tensor in self._unsent if tensor not in arrived]
        self.send(arrays, arrived)
        self.run_rounds(phase + 1, topic)
        parts = [submit(n, tasks.output_parts, executor.packed, phase, n, *self._holdings(n)) for n in self._parts]
        self._phase += 1
        shapes = tasks.output_shapes(self._plan, phase)
        if self._plan.output_parts:
            outputs = [self._in_shards(parts, *x) for x in enumerate(shapes)]
            profiles = self._cluster.client.gather([submit(n, getattr, x, "profile") for n, x in enumerate(parts)])
        else:
            outputs, profiles = submit(0, tasks.outputs, shapes, *parts).result()
        if self._phase == len(self._plan.phases):  # a worker's profile adds up over the phases
            for profile, step in itertools.product(profiles, self._plan.steps):
                executor.profile[step].add(profile.get(executor.numbers[step.result.tensor], StepProfile()))
        return outputs

    def _in_shards(self, parts: list[Any], position: int, shape: tuple[int, ...]) -> ShardedArray:
        """Return a result in shards. Each worker sends each other one the rows that it has for it."""
        submit = self._cluster.submit
        spans = self._cluster.spans(shape[0])
        shards = []
        for part, rows in enumerate(spans):
            from_each = (submit(other, tasks.rows_of, x, position, rows) for other, x in enumerate(parts))
            shards.append(submit(part, tasks.shard, (len(rows), *shape[1:]), *from_each))
        self._cluster.locate(shards)
        return ShardedArray(self._cluster, shape, shards, spans)

    def send(self, arrays: Arrays, tensors: Iterable[Tensor]) -> None:
        plan = self._plan
        checked = {x: checked_input(x, on_host(arrays[plan.inputs[x]]), plan, lazy=False) for x in tensors}
        if checked:
            pieces = {self._executor.numbers[tensor]: tasks.Piece(array) for tensor, array in checked.items()}
            future = self._cluster.submit(0, tasks.Holding, pieces, {})
            for given in self.given:
                given.append(future)

    def run_rounds(self, stage: int, topic: str = "") -> None:
        executor = self._executor
        submit = self._cluster.submit
        for number, round in enumerate(executor.communication.rounds[stage]):
            gathered = self._gather(round.gathered, number) if round.gathered else None
            distant = pickle.dumps({executor.numbers[x]: self._parts_of(x, stage) for x in round.read})
            worked = []
            for part in self._parts:
                job = tasks.Job(stage, number, part, len(self._parts), executor.backend, self._cluster.worker_bytes)
                own_topic = topic if part == 0 else ""  # Only the first worker tells of its progress.
                known = gathered, distant, own_topic, *self._holdings(part)
                worked.append(submit(part, tasks.work, executor.packed, job, *known))
            if round.read:
                self._cluster.locate(worked)  # until all have read it, the last round's data must stay
            self.worked = worked

    def _parts_of(self, tensor: Tensor, stage: int) -> list[RemotePart]:
        executor = self._executor
        locate = self._cluster.locate
        if (array := executor.sharded.get(tensor)) is not None:
            return [
                RemotePart(place, None, 0, span) for place, span in zip(locate(array.shards), array.spans, strict=True)
            ]
        is_lasting = stage and any(step.result.tensor is tensor for step in self._plan.hoisted.steps)
        places = locate([futures[-1] for futures in executor.lasting] if is_lasting else self.worked)
        axis, span = executor.communication.divisions[tensor]
        assert axis is not None
        spans = (
            overlap(self._plan.sizes.span(tensor.spaces[axis]), part_of(span, x, len(places))) for x in self._parts
        )
        return [RemotePart(place, executor.numbers[tensor], axis, x) for place, x in zip(places, spans, strict=True)]

    def _gather(self, tensors: list[Tensor], where: int) -> Any:
        """Partial sums are added in pairs first, so that no worker ever holds more than two of them."""
        executor = self._executor
        submit = self._cluster.submit

        def selected(*, partial: bool) -> list[Any]:
            divisions = executor.communication.divisions
            numbers = [executor.numbers[x] for x in tensors if (divisions[x].axis is None) == partial]
            return [submit(part, tasks.select, numbers, *self._holdings(part)) for part in self._parts if numbers]

        sums = dict(enumerate(selected(partial=True)))
        while len(sums) > 2:
            first, second, *_ = sums
            sums[first] = submit(first, tasks.gather, executor.packed, sums.pop(first), sums.pop(second))
        return submit(where, tasks.gather, executor.packed, *sums.values(), *selected(partial=False))

    def _holdings(self, part: int) -> tuple:
        """Return all that a part has: its shards, what lasts, and what its last round left."""
        numbers = self._executor.numbers
        shards = [[numbers[x], array.shards[part], array.spans[part]] for x, array in self._executor.sharded.items()]
        return shards, self.given[part], self.worked[part]
