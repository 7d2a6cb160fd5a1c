"""Plans for all stages of the iterations, within the memory that they have to share.

The constants stay in memory throughout, and so does what each stage has hoisted. One workspace serves them in turn.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from math import ceil, inf
from typing import Any

from ...algebra import Space, Tensor
from ...errors import MemoryLimitError
from ...methods.method import Scope, Stage, When
from ...optimizer import Plan
from ...optimizer.plan import DOUBLE
from ...optimizer.prices import FLOPS_PER_SECOND, NETWORK
from ..budget import NotEnoughMemory
from ..model import Model
from . import schemes
from .reuse import kept
from .stage import Planned, plan_stage

BATH_SHARE = 0.05
"""This part of the memory is set aside for the baths' integrals before their size is known."""
WORTH_MORE_MEMORY = 0.15
"""On a cluster, a larger plan must save this part of a stage's time."""
RESIDENT_SHARE = 0.3
"""If the largest integrals would take more of the memory, they are read from disk."""
INTERRUPTING_SHARE = 0.25
"""A stage whose workspace is lost to all the others gets this part of the memory that is left."""


class Plans:
    """A calculation's plans by the names of their stages. The `streamed` integrals are not in this process's memory."""

    def __init__(self, model: Model, max_bytes: float, streamed: frozenset[Tensor]):
        self.model = model
        self.max_bytes = max_bytes
        self.streamed = streamed
        self.planned: dict[str, Planned] = {}
        integrals: list[Any] = [*model.three_index, *model.method.fragment_rows]
        elsewhere = integrals if model.workers else streamed
        self.resident: list[Any] = [x for x in (*model.constants, *model.method.fragment_rows) if x not in elsewhere]
        """These constant arrays stay in this process's memory."""
        sizes = (model.stored_bytes(x) if x in integrals else model.bytes(*x.spaces) for x in self.resident)
        self.resident_bytes = model.solver_bytes + sum(sizes)
        if self.resident_bytes + model.setup_bytes > max_bytes:
            raise NotEnoughMemory(self.resident_bytes + model.setup_bytes, max_bytes)
        largest_baths = schemes.bath_bytes(model.with_baths(schemes.BATHS[-1].bath))
        self.bath_bytes = min(largest_baths, BATH_SHARE * (max_bytes - self.resident_bytes))
        corrections = [When.CORRECTION] if model.is_corrected else []
        self._plan_stages(*model.occasions, *corrections)
        self.scheme = self._with_cheapest_scheme()
        self.bath_bytes = schemes.bath_bytes(self.model)

    def __getitem__(self, name: str) -> Plan:
        return self.planned[name].plan

    def _stages(self, *when: When) -> list[Stage]:
        """Return the stages of some occasions. The small ones come first, so that the large ones can take the rest."""
        stages = (stage for stage in self.model.method.stages if stage.when in when)
        return sorted(stages, key=lambda stage: stage.scope is Scope.MOLECULE)

    def _plan_stages(self, *when: When) -> None:
        # A stage's hoisted tensors can leave too little for one that was planned before it; that one is planned again.
        local = [stage for stage in self._stages(*when) if not (self.model.workers and stage.on_workers)]
        for stage in (*local, *local):
            room = self.max_bytes - self._held_bytes(stage)
            name = stage.name
            if name not in self.planned or self.planned[name].working_bytes > room:
                copies = len(self.model.fragments) if stage.scope is Scope.BATH else 1
                cap = INTERRUPTING_SHARE * room if stage.interrupts else room / copies
                self.planned[name] = plan_stage(self.model, name, cap, self.streamed)
                if self.planned[name].working_bytes > room:
                    raise NotEnoughMemory(self.max_bytes - room + self.planned[name].working_bytes, self.max_bytes)
        if self.peak_bytes > self.max_bytes:
            raise NotEnoughMemory(self.peak_bytes, self.max_bytes)

    def _with_cheapest_scheme(self) -> schemes.Scheme:
        """Return the cheapest scheme, and plan its baths' stages. If those do not fit, the scheme has no baths."""
        scheme = schemes.cheapest_scheme(self.model, self.planned, self.bath_bytes)
        if scheme.bath:
            without = self.model, dict(self.planned)
            self.model = self.model.with_baths(scheme.bath)
            self.bath_bytes = schemes.bath_bytes(self.model)
            densities = [When.NATURAL_BATH] if schemes.needs_densities(self.model) else []
            try:
                self._plan_stages(When.BATH, *densities)
            except MemoryLimitError:
                self.model, self.planned = without
                return schemes.NO_BATH
        return scheme

    def _held_bytes(self, running: Stage) -> float:
        """Return the bytes that the integrals and the other stages hold while this one runs."""
        others = (x for x in self.planned.values() if not x.is_remote and x.stage is not running)
        of_others = 0 if running.runs_alone else sum(x.lasting_bytes for x in others)
        return self.resident_bytes + self.bath_bytes + of_others

    @property
    def peak_bytes(self) -> int:
        """The most memory that the iterations are predicted to add to the process."""
        local = (x for x in self.planned.values() if not (x.is_remote or x.stage.interrupts))
        return int(max(self._held_bytes(x.stage) + x.working_bytes for x in local))

    def with_points(self, points: int) -> Plans:
        """Return plans for a longer quadrature, with the same baths."""
        plans = copy.copy(self)
        plans.model = self.model.with_points(points)
        plans.planned = {name: x for name, x in self.planned.items() if x.stage.when not in self.model.occasions}
        plans._plan_stages(*self.model.occasions)
        return plans

    def on_request(self, name: str, sizes: Mapping[Space, int], max_bytes: float) -> Planned:
        """Plan a stage after the iterations within so much of this process's memory, or else in as little as it can."""
        return plan_stage(self.model.resized(sizes), name, max_bytes, self.streamed)

    def needs(self, tensor: Tensor) -> bool:
        """Return whether the iterations or the energy read a tensor."""
        plans = (x.plan for x in self.planned.values() if x.stage.when in self.model.occasions)
        return tensor in self.model.constants or any(tensor in plan.inputs.values() for plan in plans)

    @property
    def reported(self) -> dict[str, Planned]:
        """The stages that a cost report lists, by their titles. A bath's stage takes the place of the fragment's."""
        stages = (stage for stage in self.model.method.stages if stage.reported_as and stage.name in self.planned)
        return {stage.reported_as: self.planned[stage.name] for stage in stages}

    def evaluations(self, name: str) -> int:
        """Return how often a typical run evaluates a stage. The local energy is a difference of two evaluations."""
        if (each := self.scheme.evaluations.get(name)) is None:
            return 2 if self.model.method.stage[name].when is When.LOCAL_ENERGY else 1
        return ceil(ceil(self.scheme.downfoldings) * each)

    @property
    def price(self) -> float:
        """The modelled time of a typical run's iterations and energy, in the flops of a processor."""
        total = sum(self.evaluations(x.stage.name) * x.price for x in self.reported.values())
        return total * (FLOPS_PER_SECOND / self.model.prices.second) * self.model.entry_bytes / DOUBLE

    def traffic(self, name: str) -> dict[str, Any]:
        """Return what a report says of a stage's traffic, which is nothing unless it runs on workers."""
        return {}


class ClusterPlans(Plans):
    """The stages that read the molecule's integrals are planned for the workers, and within the memory of each."""

    def __init__(self, model: Model, max_bytes: float):
        sharded: list[Any] = [*model.method.fragment_rows, *(x for x in model.three_index if x in model.constants)]
        self._shard_bytes = model.stored_bytes(*sharded) // model.workers
        super().__init__(model, max_bytes, frozenset(model.method.virtual_pairs))

    def _plan_stages(self, *when: When) -> None:
        super()._plan_stages(*when)
        model = self.model
        remote = [stage.name for stage in self._stages(*when) if stage.on_workers]
        for name in remote:
            self.planned[name] = self._plan_on_workers(name)
        if (needed := max(map(self._worker_bytes, remote))) > model.worker_bytes:
            raise MemoryLimitError(
                f"each of the {model.workers} workers needs {needed / 1e6:.0f} MB for its data, but has "
                f"{model.worker_bytes / 1e6:.0f} MB (60% of its memory limit). Add workers, or give them more memory.",
                needed / 1e6,
            )

    def _plan_on_workers(self, name: str) -> Planned:
        """Plan a stage within a few shares of MP2's integrals, so that the workers' memory adds up.

        It gets twice as much if that pays.
        """
        model = self.model
        room = model.worker_bytes - self._lasting_bytes(name)
        ample = max(10 * model.stored_bytes(*(x.mixed_pairs for x in model.method.channels)) / model.workers, 40e6)
        modest = plan_stage(model, name, min(room, ample))
        traffic = NETWORK * modest.communication.bytes_moved(model.workers) / DOUBLE
        if room <= ample or traffic < WORTH_MORE_MEMORY * modest.price:
            return modest
        roomy = plan_stage(model, name, min(room, 2 * ample))
        fits = roomy.communication.worker_bytes(model.workers) <= room
        return roomy if fits and roomy.price < (1 - WORTH_MORE_MEMORY) * modest.price else modest

    def _worker_bytes(self, name: str) -> int:
        return self._lasting_bytes(name) + self.planned[name].communication.worker_bytes(self.model.workers)

    def _lasting_bytes(self, running: str) -> int:
        others = (x for name, x in self.planned.items() if x.is_remote and name != running and not x.stage.runs_alone)
        return self._shard_bytes + sum(x.communication.lasting_bytes(self.model.workers) for x in others)

    def on_request(self, name: str, sizes: Mapping[Space, int], max_bytes: float) -> Planned:
        """Plan a stage that is asked for after the run.

        On the workers it has the memory that their integrals leave. Its outputs take as much again while they travel.
        """
        room = (self.model.worker_bytes - self._shard_bytes) / 2
        return super().on_request(name, sizes, room if self.model.method.stage[name].on_workers else max_bytes)

    def traffic(self, name: str) -> dict[str, Any]:
        if not self.planned[name].is_remote:
            return {}
        workers = self.model.workers
        communication = self.planned[name].communication
        return {
            "streamed": [],
            "workers": workers,
            "worker_bytes": self._worker_bytes(name),
            "bytes_moved": communication.bytes_moved(workers),
            "bytes_moved_once": communication.bytes_moved(workers, hoisting=True),
        }


def plan_stages(model: Model, max_bytes: float = inf) -> Plans:
    """Plan all stages. The largest integrals stay in memory if they leave enough room, and otherwise go to disk."""
    largest = model.method.virtual_pairs
    if model.workers:
        return ClusterPlans(model, max_bytes)
    if model.keeps_virtual_pairs and model.stored_bytes(*largest) < RESIDENT_SHARE * max_bytes:
        try:
            return Plans(model, max_bytes, frozenset())
        except NotEnoughMemory:
            pass
    return Plans(model, max_bytes, frozenset(largest))


def plans_for(model: Model, max_bytes: float) -> Plans:
    """Return what `plan_stages` does, from the cache if it can. Plans from there bring their own, equal model."""
    return kept("iterations", model, max_bytes, lambda: plan_stages(model, max_bytes))
