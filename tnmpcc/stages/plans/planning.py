"""Plans for all stages of a calculation, within the memory that they have to share."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from math import ceil, inf
from typing import Any

from ...algebra import Access, Tensor
from ...errors import MemoryLimitError
from ...methods.iterations import FRAGMENT_ROWS, formulations_of
from ...networks import J_ov, J_vv
from ...networks.spaces import quadrature
from ...optimizer import DoesNotFit, Plan
from ...optimizer.plan import DOUBLE
from ...optimizer.scheduling.communication import Communication
from ...reports import CostReport
from ...reports.legends import symbols_of
from .. import bath
from ..model import Model
from .stage import BATH_EVALUATIONS, EVALUATIONS, RUN_ALONE, SHARDED, WHOLE_MOLECULE, plan_stage

BATH_SHARE = 0.05
"""Of the memory, set aside for the bath's integrals before its size is known."""
RESIDENT_SHARE = 0.3
"""A J_vv that would take more of the memory is read from disk."""
REPORTED = "environment", "downfolding", "fragment", "energy"


class NotEnoughMemory(MemoryLimitError):
    def __init__(self, needed_bytes: float):
        needed = needed_bytes / 1e6
        super().__init__(
            f"the plans need {needed:.0f} MB or more beside what the process holds. Raise max_memory.", needed
        )
        self.needed_bytes = needed_bytes


class Plans:
    """The plans by stage. The integrals and all hoisted tensors stay; the workspace is shared."""

    def __init__(self, model: Model, max_bytes: float, streamed: frozenset[Tensor]):
        self.model, self.max_bytes, self.streamed = model, max_bytes, streamed
        self.plans: dict[str, Plan] = {}
        self.doubles: dict[str, str] = {}
        """The form of the doubles in each stage."""
        elsewhere = {*SHARDED, FRAGMENT_ROWS} if model.workers else streamed
        arrays: list[Tensor | Access] = [*model.constants, FRAGMENT_ROWS]
        self.resident = [array for array in arrays if array not in elsewhere]
        """The constant arrays that stay in this process's memory."""
        self.resident_bytes = model.solver_bytes + sum(self._array_bytes(array) for array in self.resident)
        if self.resident_bytes + model.setup_bytes > max_bytes:
            raise NotEnoughMemory(self.resident_bytes + model.setup_bytes)
        self.bath_size = bath.NO_BATH
        self._bath_bytes = min(bath.stored_bytes(model, bath.SIZES[-1]), BATH_SHARE * (max_bytes - self.resident_bytes))
        self._plan_stages([*EVALUATIONS, *["coulomb_vector"] * model.is_corrected])
        self._add_bath()

    def _array_bytes(self, array: Tensor | Access) -> int:
        is_integral = array is FRAGMENT_ROWS or array in SHARDED
        return (self.model.stored_bytes if is_integral else self.model.bytes)(*array.spaces)

    @property
    def _local(self) -> list[str]:
        return [stage for stage in self.plans if not self._is_remote(stage)]

    def _is_remote(self, stage: str) -> bool:
        return bool(self.model.workers) and stage in WHOLE_MOLECULE

    def _plan_stages(self, stages: list[str]) -> None:
        # A stage's hoisted tensors can leave too little for one that was planned before it; that one is planned again.
        for stage in 2 * [stage for stage in stages if not self._is_remote(stage)]:
            room = self.max_bytes - self._held_bytes(apart_from=stage)
            if stage not in self.plans or self.plans[stage].working_bytes > room:
                # Memory that the multipliers take is lost to all other stages.
                self._plan(stage, room / 4 if stage == "multipliers" else room)
                if self.plans[stage].working_bytes > room:
                    raise NotEnoughMemory(self.max_bytes - room + self.plans[stage].working_bytes)
        if self.peak_bytes > self.max_bytes:
            raise NotEnoughMemory(self.peak_bytes)

    def _add_bath(self) -> None:
        """The one that promises the shortest run, unless its plans do not fit."""
        size = bath.cheapest_size(self.model, self.plans, self._bath_bytes)
        without = self.model, dict(self.plans)
        if size is bath.SINGLE_STEPS:
            self.bath_size = size
        elif size is not bath.NO_BATH:
            self.model, self._bath_bytes = (
                self.model.resized(bath.sizes_of(self.model, size)),
                bath.stored_bytes(self.model, size),
            )
            try:
                self._plan_stages(
                    [x for x in BATH_EVALUATIONS if x != "bath_densities" or bath.needs_densities(self.model)]
                )
                self.bath_size = size
                return
            except MemoryLimitError:
                self.model, self.plans = without
        self._bath_bytes = 0

    def with_points(self, points: int) -> Plans:
        """For a longer quadrature, with the same bath."""
        plans = copy.copy(self)
        plans.model, plans.doubles = self.model.resized({quadrature: points}), dict(self.doubles)
        plans.plans = {stage: plan for stage, plan in self.plans.items() if stage not in EVALUATIONS}
        plans._plan_stages(list(EVALUATIONS))
        return plans

    def within(self, max_bytes: float) -> Plans:
        """The same plans, for a calculation that has this much memory."""
        plans = copy.copy(self)
        plans.max_bytes = max_bytes
        return plans

    def __getitem__(self, stage: str) -> Plan:
        return self.plans[stage]

    @property
    def inputs(self) -> set[Tensor | Access]:
        """What the iterations and the energy read."""
        return {key for stage in EVALUATIONS for key in self.plans[stage].inputs.values()}

    @property
    def peak_bytes(self) -> int:
        """The most memory that the iterations are predicted to add to the process."""
        stages = (stage for stage in self._local if stage != "multipliers")
        return max(self._held_bytes(apart_from=stage) + self.plans[stage].working_bytes for stage in stages)

    def report(self, remarks: Mapping[str, Any] | None = None, triples: Plan | None = None) -> CostReport:
        """`remarks` go into the record of each stage."""
        details = {stage: {**self._details(stage), **(remarks or {})} for stage in REPORTED}
        if "bath" in self.plans:
            details["fragment"] |= self._bath_details()
        plans = {
            stage: self.plans["bath" if stage == "fragment" and "bath" in self.plans else stage] for stage in REPORTED
        }
        if triples is None:
            return CostReport(plans, details, self.peak_bytes)
        peak_bytes = max(self.peak_bytes, 0 if self.model.workers else self.resident_bytes + triples.peak_bytes)
        return CostReport({**plans, "triples": triples}, details, peak_bytes)

    def plan_on_request(self, stage: str, points: int, max_bytes: float) -> Plan:
        """For a stage after the calculation, which takes the memory that it needs if that is more."""
        try:
            return plan_stage(self.model.resized({quadrature: points}), stage, max_bytes, self.streamed)[1]
        except DoesNotFit as error:
            return error.smallest

    @property
    def price(self) -> float:
        """Of a typical run's iterations and energy."""
        stages = {stage: "bath" if stage == "fragment" and "bath" in self.plans else stage for stage in REPORTED}
        total = sum(self._details(stage)["evaluations"] * self.plans[x].price for stage, x in stages.items())
        return total * self.model.entry_bytes / DOUBLE

    def _details(self, stage: str) -> dict:
        cycles = ceil(self.bath_size.downfoldings)
        per_cycle = {"environment": 2.5, "downfolding": 1, "fragment": 6 if "bath" in self.plans else 3.75}
        per_cycle |= {"environment": 1.3, "fragment": 0} if self.bath_size is bath.SINGLE_STEPS else {}
        details: dict = {"evaluations": ceil(cycles * per_cycle[stage]) if stage in per_cycle else 1}
        if stage in WHOLE_MOLECULE:
            details["doubles"] = self.doubles[stage]
        if stage == "environment":
            details["multiplier_flops"] = self.plans["multipliers"].flops
        return details

    def _bath_details(self) -> dict:
        """The bath's plan calls its orbitals O and V. Of its sizes, only X grows with the system."""
        molecule, legend = self.plans["bath_integrals"], symbols_of(self.plans["bath_integrals"])
        growth = {"time_exponent": 1, "memory_exponent": 1, "in_bath": True}
        return growth | {"sizes": molecule.sizes.by_symbol(), "legend": legend | symbols_of(self.plans["bath"])}

    def _held_bytes(self, apart_from: str = "") -> int:
        # The multipliers are solved for between two phases of the environment, so outside its workspace.
        others = {stage: self.plans[stage] for stage in self._local if stage != apart_from}
        if apart_from in RUN_ALONE:
            others = {}
        held = (plan.working_bytes if stage == "multipliers" else plan.hoisted_bytes for stage, plan in others.items())
        return self.resident_bytes + int(self._bath_bytes) + sum(held)

    def _plan(self, stage: str, cap: float) -> None:
        """The best plan under the cap, or else the smallest."""
        try:
            self.doubles[stage], self.plans[stage] = plan_stage(self.model, stage, cap, self.streamed)
        except DoesNotFit as error:
            self.doubles[stage], self.plans[stage] = (
                list(formulations_of(self.model, stage))[error.formulation],
                error.smallest,
            )


class ClusterPlans(Plans):
    """The stages of the whole molecule are planned for the workers, and within the memory of each."""

    def __init__(self, model: Model, max_bytes: float):
        sharded: list[Any] = [FRAGMENT_ROWS, *(tensor for tensor in SHARDED if tensor in model.constants)]
        self._shard_bytes = sum(model.bytes(*array.spaces) for array in sharded) // model.workers
        self._communications: dict[str, Communication] = {}
        super().__init__(model, max_bytes, frozenset([J_vv]))

    def _plan_stages(self, stages: list[str]) -> None:
        super()._plan_stages(stages)
        model, remote = self.model, [stage for stage in stages if self._is_remote(stage)]
        # More memory than a few shares of J_ov gains little, and with this cap the memory of the workers adds up.
        ample = max(10 * model.bytes(*J_ov.spaces) / model.workers, 40e6)
        for stage in remote:
            self._plan(stage, min(model.worker_bytes - self._lasting_bytes(stage), ample))
            self._communications[stage] = Communication(self.plans[stage])
        if (needed := max(map(self.worker_bytes, remote))) > model.worker_bytes:
            raise MemoryLimitError(
                f"each of the {model.workers} workers needs {needed / 1e6:.0f} MB for its data, but has "
                f"{model.worker_bytes / 1e6:.0f} MB (60% of its memory limit). Add workers, or give them more memory.",
                needed / 1e6,
            )

    def worker_bytes(self, stage: str) -> int:
        return self._lasting_bytes(stage) + self._communications[stage].worker_bytes(self.model.workers)

    def _lasting_bytes(self, apart_from: str) -> int:
        others = (x for stage, x in self._communications.items() if stage not in (apart_from, *RUN_ALONE))
        return self._shard_bytes + sum(communication.lasting_bytes(self.model.workers) for communication in others)

    def _details(self, stage: str) -> dict:
        if stage not in WHOLE_MOLECULE:
            return super()._details(stage)
        workers, communication = self.model.workers, self._communications[stage]
        return super()._details(stage) | {
            "streamed": [],
            "workers": workers,
            "worker_bytes": self.worker_bytes(stage),
            "bytes_moved": communication.bytes_moved(workers),
            "bytes_moved_once": communication.bytes_moved(workers, hoisting=True),
        }


def plan_stages(model: Model, max_bytes: float = inf) -> Plans:
    """J_vv stays in memory if it is used and leaves the stages enough room. Otherwise it is read from disk."""
    if model.workers:
        return ClusterPlans(model, max_bytes)
    if J_vv in model.constants and model.stored_bytes(*J_vv.spaces) < RESIDENT_SHARE * max_bytes:
        try:
            return Plans(model, max_bytes, frozenset())
        except NotEnoughMemory:
            pass
    return Plans(model, max_bytes, frozenset([J_vv]))
