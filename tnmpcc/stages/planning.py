"""Plans for all stages of a calculation, within the memory that they have to share."""

from __future__ import annotations

from collections.abc import Mapping
from math import inf
from typing import Any

from ..algebra import Access, Sizes, Tensor
from ..errors import MemoryLimitError
from ..networks import J_oo, J_ov, J_vv
from ..networks.fragment import HAMILTONIAN
from ..optimizer import DoesNotFit, Plan
from ..optimizer.planner import optimize_best
from ..optimizer.problem import Problem
from ..optimizer.scheduling.communication import Communication
from ..reports import CostReport
from .formulations import FRAGMENT_ROWS, formulations_of
from .model import Model

EVALUATIONS = {
    "multipliers": 50,
    "fragment": 30,
    "fragment_energy": 1,
    "environment": 20,
    "downfolding": 8,
    "energy": 1,
}
"""The plans of a calculation, smallest first, and how often the optimizer should expect each to run."""
REPORTED = "environment", "downfolding", "fragment", "energy"
WHOLE_MOLECULE = "environment", "downfolding", "energy"
"""The stages that read the integrals, and so run on the workers if there are any."""
SHARDED = J_oo, J_ov, J_vv


class NotEnoughMemory(MemoryLimitError):
    def __init__(self, needed_bytes: float):
        needed = needed_bytes / 1e6
        super().__init__(
            f"the plans need {needed:.0f} MB or more beside what the process holds. Raise max_memory.", needed
        )
        self.needed_bytes = needed_bytes


def plan_stage(
    model: Model, stage: str, max_bytes: float = inf, streamed: frozenset[Tensor] = frozenset()
) -> tuple[str, Plan]:
    """The form of the doubles that suits a stage best, and its plan."""
    workers = model.workers if stage in WHOLE_MOLECULE else 0
    problem = Problem(
        sizes=Sizes(model.sizes),
        objective=model.objective,
        constants=frozenset(HAMILTONIAN.values() if stage == "fragment" else [*model.constants, J_vv]),
        repeats=EVALUATIONS.get(stage, 1),
        blocks=(FRAGMENT_ROWS,) if stage == "downfolding" else (),
        streamed=streamed,
        workers=workers,
        sharded=frozenset(SHARDED if workers else ()),
        never_hoist=tuple(tensor.spaces for tensor in model.factorized),
        hoist_exponent=3 if stage == "environment" else inf,  # it is meant to need no more than the integrals do
    )
    formulations = formulations_of(model, stage)
    number, plan = optimize_best(list(formulations.values()), problem, max_bytes)
    return list(formulations)[number], plan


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
        self.resident_bytes = model.solver_bytes + sum(model.bytes(*array.spaces) for array in self.resident)
        if self.resident_bytes + model.setup_bytes > max_bytes:
            raise NotEnoughMemory(self.resident_bytes + model.setup_bytes)
        self._local = [stage for stage in EVALUATIONS if not (model.workers and stage in WHOLE_MOLECULE)]
        # A stage's hoisted tensors can leave too little for one that was planned before it; that one is planned again.
        for stage in 2 * self._local:
            room = max_bytes - self._held_bytes(apart_from=stage)
            if stage not in self.plans or self.plans[stage].working_bytes > room:
                # Memory that the multipliers take is lost to all other stages.
                self._plan(stage, room / 4 if stage == "multipliers" else room)
                if self.plans[stage].working_bytes > room:
                    raise NotEnoughMemory(max_bytes - room + self.plans[stage].working_bytes)
        if self.peak_bytes > max_bytes:
            raise NotEnoughMemory(self.peak_bytes)

    def __getitem__(self, stage: str) -> Plan:
        return self.plans[stage]

    @property
    def inputs(self) -> set[Tensor | Access]:
        return {key for plan in self.plans.values() for key in plan.inputs.values()}

    @property
    def peak_bytes(self) -> int:
        """The most memory that the iterations are predicted to add to the process."""
        shared = (self.plans[stage] for stage in self._local if stage != "multipliers")
        return self._held_bytes() + max(plan.workspace_bytes + plan.output_bytes for plan in shared)

    def report(self, remarks: Mapping[str, Any] | None = None) -> CostReport:
        """`remarks` go into the record of each stage."""
        details = {stage: {**self._details(stage), **(remarks or {})} for stage in REPORTED}
        return CostReport({stage: self.plans[stage] for stage in REPORTED}, details, self.peak_bytes)

    def plan_doubles(self) -> Plan:
        """For t2 itself, which takes the memory that it needs."""
        return plan_stage(self.model, "doubles", streamed=self.streamed)[1]

    def _details(self, stage: str) -> dict:
        details: dict = {"evaluations": EVALUATIONS[stage]}
        if stage in WHOLE_MOLECULE:
            details["doubles"] = self.doubles[stage]
        if stage == "environment":
            details["multiplier_flops"] = self.plans["multipliers"].flops
        return details

    def _held_bytes(self, apart_from: str = "") -> int:
        # The multipliers are solved for between two phases of the environment, so outside its workspace.
        others = {stage: self.plans[stage] for stage in self._local if stage in self.plans and stage != apart_from}
        held = (plan.working_bytes if stage == "multipliers" else plan.hoisted_bytes for stage, plan in others.items())
        return self.resident_bytes + sum(held)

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
        super().__init__(model, max_bytes, frozenset([J_vv]))
        self._shard_bytes = sum(model.bytes(*array.spaces) for array in (*SHARDED, FRAGMENT_ROWS)) // model.workers
        self._communications: dict[str, Communication] = {}
        # What is much larger than J_ov must stay inside fused loops, or it would travel between workers.
        travels_well = max(10 * model.bytes(*J_ov.spaces), 200e6)
        for stage in WHOLE_MOLECULE:
            self._plan(stage, min(model.worker_bytes - self._lasting_bytes(stage), travels_well))
            self._communications[stage] = Communication(self.plans[stage])
        if (needed := max(map(self.worker_bytes, WHOLE_MOLECULE))) > model.worker_bytes:
            raise MemoryLimitError(
                f"each of the {model.workers} workers needs {needed / 1e6:.0f} MB for its data, but has "
                f"{model.worker_bytes / 1e6:.0f} MB (60% of its memory limit). Add workers, or give them more memory.",
                needed / 1e6,
            )

    def worker_bytes(self, stage: str) -> int:
        return self._lasting_bytes(stage) + self._communications[stage].worker_bytes(self.model.workers)

    def _lasting_bytes(self, apart_from: str) -> int:
        others = (x for stage, x in self._communications.items() if stage not in (apart_from, "energy"))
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
    if J_vv in model.constants and model.bytes(*J_vv.spaces) < 0.25 * max_bytes:
        try:
            return Plans(model, max_bytes, frozenset())
        except NotEnoughMemory:
            pass
    return Plans(model, max_bytes, frozenset([J_vv]))
