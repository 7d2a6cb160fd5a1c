"""Plans for all stages of a calculation, within the memory that they have to share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import inf

from ..algebra import Access, Sizes, Space, Tensor
from ..algebra.definitions import dependencies
from ..errors import MemoryLimitError
from ..factorizations import Block, Factorization, Form
from ..factorizations.protocol import TENSORS
from ..networks import J_vv, f_oo, f_ov, f_vv
from ..networks.fragment import HAMILTONIAN
from ..networks.spaces import auxiliary, fragment_occupied, fragment_virtual, occupied, quadrature, virtual
from ..optimizer import DoesNotFit, Plan
from ..optimizer.plan import ENTRY_BYTES
from ..optimizer.planner import optimize_best
from ..optimizer.problem import Objective, Problem
from ..reports import CostReport
from .diis import DIIS_SPACE
from .stages import FRAGMENT_ROWS, Formulations, Stages

STAGES = "environment", "downfolding", "fragment", "energy"
EVALUATIONS = {"environment": 20, "multipliers": 50, "downfolding": 8, "fragment": 30}
"""How often a typical calculation runs each plan."""


@dataclass(frozen=True)
class Job:
    """All that the plans depend on, apart from memory."""

    sizes: Mapping[Space, int]
    forms: Mapping[str, Form]
    stages: Stages
    objective: Objective

    @classmethod
    def of(
        cls,
        sizes: Mapping[Space, int],
        factorizations: Mapping[str, Factorization],
        objective: Objective = "time",
        doubles: str = "auto",
    ) -> Job:
        forms = {
            name: factorization.form(Block.of(name, sizes)) for name, factorization in factorizations.items()
        }
        ranks = {space: size for form in forms.values() for space, size in form.sizes.items()}
        return cls({**sizes, **ranks}, forms, Stages(forms, doubles), objective)

    @property
    def factors(self) -> dict[str, list[Tensor]]:
        """The tensors that each block's form is made of."""
        values = {name: form.rule(*TENSORS[name].whole.indices) for name, form in self.forms.items()}
        used = {
            name: [x.tensor for term in value.terms for x in term.factors] for name, value in values.items()
        }
        return {
            name: [x for x in dependencies(tensors) if type(x) is Tensor] for name, tensors in used.items()
        }

    def resized(self, sizes: Mapping[Space, int]) -> Job:
        return replace(self, sizes={**self.sizes, **sizes})

    def bytes(self, *spaces: Space) -> int:
        return ENTRY_BYTES * Sizes(self.sizes).volume(spaces)

    @property
    def solver_bytes(self) -> int:
        """Amplitudes with their DIIS histories, the Fock blocks' functions, and the fragment's Hamiltonian."""
        amplitudes = self.bytes(occupied, virtual) + self.bytes(*[fragment_occupied, fragment_virtual] * 2)
        matrices = sum(self.bytes(space, space) for space in (occupied, virtual)) * (
            3 * self.sizes[quadrature] + 10
        )
        return (
            (4 * DIIS_SPACE + 14) * amplitudes
            + matrices
            + 2 * sum(self.bytes(*x.spaces) for x in HAMILTONIAN.values())
        )


class NotEnoughMemory(MemoryLimitError):
    def __init__(self, needed_bytes: float):
        super().__init__(
            f"the plans need {needed_bytes / 1e6:.0f} MB beside what the process holds. Raise max_memory."
        )
        self.needed_bytes = needed_bytes


class JobPlans:
    """The plans by stage. The integrals and all hoisted tensors stay; the workspace is shared."""

    def __init__(self, job: Job, max_bytes: float, streamed: frozenset[Tensor]):
        self.job, self.max_bytes, self.streamed = job, max_bytes, streamed
        self.plans: dict[str, Plan] = {}
        self.doubles: dict[str, str] = {}
        """The form of the doubles in each stage."""
        factors = [tensor for tensors in job.factors.values() for tensor in tensors]
        exact = [f_oo, f_ov, f_vv, TENSORS["oo"], TENSORS["ov"]]
        self.arrays: list[Tensor | Access] = list(dict.fromkeys([*exact, FRAGMENT_ROWS, *factors]))
        """The constant arrays that the plans read."""
        self.resident_bytes = job.solver_bytes + sum(
            job.bytes(*x.spaces) for x in self.arrays if x not in streamed
        )
        self._problem = Problem(
            sizes=Sizes(job.sizes),
            objective=job.objective,
            constants=frozenset([*exact, J_vv, *factors]),
            streamed=streamed,
            never_hoist=tuple(tensor.spaces for tensor in job.stages.factorized),
        )
        ranks = (space for form in job.forms.values() for space in form.sizes)
        setup = 5 * max(job.bytes(space, space) for space in (auxiliary, *ranks))  # metric and Gram matrices
        if self.resident_bytes + setup > max_bytes:
            raise NotEnoughMemory(self.resident_bytes + setup)
        self._plan_all()

    def __getitem__(self, stage: str) -> Plan:
        return self.plans[stage]

    @property
    def peak_bytes(self) -> int:
        """The most memory that the calculation is predicted to add to the process."""
        # The multipliers are solved for between two phases of the environment, so outside its workspace.
        shared = max(self._transient_bytes(stage) for stage in self.plans if stage != "multipliers")
        return self._held_bytes() + shared

    def report(self) -> CostReport:
        details: dict[str, dict] = {stage: {"evaluations": EVALUATIONS.get(stage, 1)} for stage in STAGES}
        for stage in ("environment", "downfolding", "energy"):
            details[stage]["doubles"] = self.doubles[stage]
        details["environment"]["multiplier_flops"] = self.plans["multipliers"].flops
        return CostReport({stage: self.plans[stage] for stage in STAGES}, details, self.peak_bytes)

    def plan_doubles(self) -> Plan:
        """For t2 itself, which takes the memory that it needs."""
        return self._optimize("doubles", self.job.stages.doubles(), inf)

    def _transient_bytes(self, stage: str) -> int:
        return self.plans[stage].workspace_bytes + self.plans[stage].output_bytes

    def _held_bytes(self, apart_from: str = "") -> int:
        others = {stage: plan for stage, plan in self.plans.items() if stage != apart_from}
        held = (
            plan.working_bytes if stage == "multipliers" else plan.hoisted_bytes
            for stage, plan in others.items()
        )
        return self.resident_bytes + sum(held)

    def _plan_all(self) -> None:
        stages = self.job.stages
        formulations = {
            "multipliers": stages.multipliers(),
            "fragment": stages.fragment(),
            "fragment energy": stages.fragment_energy(),
            "environment": stages.environment(),
            "downfolding": stages.downfolding(),
            "energy": stages.energy(),
        }
        # A stage's hoisted tensors can crowd out one that was planned before it; that one is planned again.
        for stage in [*formulations, *formulations]:
            room = self.max_bytes - self._held_bytes(apart_from=stage)
            if stage not in self.plans or self.plans[stage].working_bytes > room:
                try:
                    cap = room / 4 if stage == "multipliers" else room
                    self.plans[stage] = self._optimize(stage, formulations[stage], cap)
                except DoesNotFit as error:
                    if error.smallest.working_bytes > room:
                        raise NotEnoughMemory(self.max_bytes - room + error.smallest.working_bytes) from None
                    self.plans[stage] = error.smallest
        if self.peak_bytes > self.max_bytes:
            raise NotEnoughMemory(self.peak_bytes)

    def _optimize(self, stage: str, formulations: Formulations, max_bytes: float) -> Plan:
        problem = replace(self._problem, repeats=EVALUATIONS.get(stage, 1))
        if stage == "fragment":
            problem = replace(problem, constants=frozenset(HAMILTONIAN.values()))
        if stage == "downfolding":
            problem = replace(problem, blocks=(FRAGMENT_ROWS,))
        number, plan = optimize_best(list(formulations.values()), problem, max_bytes)
        self.doubles[stage] = list(formulations)[number]
        return plan


def plan_job(job: Job, max_bytes: float = inf) -> JobPlans:
    """J_vv stays in memory if it leaves the stages enough room, and is otherwise read from disk."""
    if job.bytes(*J_vv.spaces) < 0.25 * max_bytes:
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
