"""Plans for all stages of a calculation, within the memory that they have to share."""

from __future__ import annotations

from math import inf

from ..algebra import Access, Sizes, Tensor
from ..errors import MemoryLimitError
from ..networks import J_vv
from ..networks.fragment import HAMILTONIAN
from ..optimizer import DoesNotFit, Plan
from ..optimizer.planner import optimize_best
from ..optimizer.problem import Problem
from ..reports import CostReport
from .job import Job
from .stages import FRAGMENT_ROWS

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


class NotEnoughMemory(MemoryLimitError):
    def __init__(self, needed_bytes: float):
        needed = needed_bytes / 1e6
        super().__init__(
            f"the plans need {needed:.0f} MB or more beside what the process holds. Raise max_memory.", needed
        )
        self.needed_bytes = needed_bytes


def plan_stage(
    job: Job, stage: str, max_bytes: float = inf, streamed: frozenset[Tensor] = frozenset()
) -> tuple[str, Plan]:
    """The form of the doubles that suits a stage best, and its plan."""
    problem = Problem(
        sizes=Sizes(job.sizes),
        objective=job.objective,
        constants=frozenset(HAMILTONIAN.values() if stage == "fragment" else [*job.constants, J_vv]),
        repeats=EVALUATIONS.get(stage, 1),
        blocks=(FRAGMENT_ROWS,) if stage == "downfolding" else (),
        streamed=streamed,
        never_hoist=tuple(tensor.spaces for tensor in job.stages.factorized),
        hoist_exponent=3 if stage == "environment" else inf,  # it is meant to need no more than the integrals do
    )
    formulations = getattr(job.stages, stage)()
    number, plan = optimize_best(list(formulations.values()), problem, max_bytes)
    return list(formulations)[number], plan


class JobPlans:
    """The plans by stage. The integrals and all hoisted tensors stay; the workspace is shared."""

    def __init__(self, job: Job, max_bytes: float, streamed: frozenset[Tensor]):
        self.job, self.max_bytes, self.streamed = job, max_bytes, streamed
        self.plans: dict[str, Plan] = {}
        self.doubles: dict[str, str] = {}
        """The form of the doubles in each stage."""
        self.resident: list[Tensor | Access] = [*(x for x in job.constants if x not in streamed), FRAGMENT_ROWS]
        """The constant arrays that stay in memory."""
        self.resident_bytes = job.solver_bytes + sum(job.bytes(*array.spaces) for array in self.resident)
        if self.resident_bytes + job.setup_bytes > max_bytes:
            raise NotEnoughMemory(self.resident_bytes + job.setup_bytes)
        # A stage's hoisted tensors can crowd out one that was planned before it; that one is planned again.
        for stage in [*EVALUATIONS, *EVALUATIONS]:
            room = max_bytes - self._held_bytes(apart_from=stage)
            if stage not in self.plans or self.plans[stage].working_bytes > room:
                self._plan(stage, room)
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
        shared = (x.workspace_bytes + x.output_bytes for stage, x in self.plans.items() if stage != "multipliers")
        return self._held_bytes() + max(shared)

    def report(self) -> CostReport:
        details: dict[str, dict] = {stage: {"evaluations": EVALUATIONS[stage]} for stage in REPORTED}
        for stage in ("environment", "downfolding", "energy"):
            details[stage]["doubles"] = self.doubles[stage]
        details["environment"]["multiplier_flops"] = self.plans["multipliers"].flops
        return CostReport({stage: self.plans[stage] for stage in REPORTED}, details, self.peak_bytes)

    def plan_doubles(self) -> Plan:
        """For t2 itself, which takes the memory that it needs."""
        return plan_stage(self.job, "doubles", streamed=self.streamed)[1]

    def _held_bytes(self, apart_from: str = "") -> int:
        # The multipliers are solved for between two phases of the environment, so outside its workspace.
        others = {stage: plan for stage, plan in self.plans.items() if stage != apart_from}
        held = (plan.working_bytes if stage == "multipliers" else plan.hoisted_bytes for stage, plan in others.items())
        return self.resident_bytes + sum(held)

    def _plan(self, stage: str, room: float) -> None:
        # Memory that the multipliers take is lost to all other stages.
        cap = room / 4 if stage == "multipliers" else room
        try:
            self.doubles[stage], self.plans[stage] = plan_stage(self.job, stage, cap, self.streamed)
        except DoesNotFit as error:
            if error.smallest.working_bytes > room:
                raise NotEnoughMemory(self.max_bytes - room + error.smallest.working_bytes) from None
            self.plans[stage] = error.smallest


def plan_job(job: Job, max_bytes: float = inf) -> JobPlans:
    """J_vv stays in memory if it is used and leaves the stages enough room. Otherwise it is read from disk."""
    if J_vv in job.constants and job.bytes(*J_vv.spaces) < 0.25 * max_bytes:
        try:
            return JobPlans(job, max_bytes, frozenset())
        except NotEnoughMemory:
            pass
    return JobPlans(job, max_bytes, frozenset([J_vv]))


def least_memory(job: Job, too_little: NotEnoughMemory) -> float:
    """The smallest number of bytes, to within a few percent, for which `plan_job` is seen to succeed."""
    while True:
        needed = 1.04 * too_little.needed_bytes
        try:
            plan_job(job, needed)
        except NotEnoughMemory as error:
            too_little = error
        else:
            return needed
