"""The plan of one stage: what the optimizer is told about it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from math import inf
from typing import Any

from ...algebra import Access, Sizes, Space, Tensor
from ...algebra.definitions import spaces_in
from ...methods.fragments import Fragments
from ...methods.method import Method, Scope, Stage
from ...optimizer import DoesNotFit, Plan
from ...optimizer.plan import DOUBLE
from ...optimizer.planner import optimize_best
from ...optimizer.problem import Problem
from ...optimizer.scheduling.communication import Communication
from ..model import Model
from .reuse import cached

LEAST_BULK = 200_000
"""A tensor with fewer entries may always travel whole."""
SHARES = 4
"""A tensor stays in parts if it has half the size of MP2's integrals, or that of so many workers' shares of them."""

Outputs = Sequence[Sequence[Mapping[Any, Access]]]


@dataclass(frozen=True)
class Planned:
    """A stage with its plan, and with what it takes to find its outputs among those of the plan."""

    method: Method
    stage: Stage
    plan: Plan
    form: str
    """The stage was planned with this form of the doubles."""
    outputs: Outputs
    """The stage has these outputs in each phase and group, as they were declared."""
    is_remote: bool
    layout: Fragments | None
    """A stage that sees all fragments at once has their layout here."""
    each: Sequence[Plan]
    """A stage that runs for each fragment has here its plan in each one's sizes. It was made for the largest."""

    @cached_property
    def communication(self) -> Communication:
        """The traffic of the stage between the workers."""
        return Communication(self.plan)

    @property
    def lasting_bytes(self) -> int:
        """The bytes that the stage holds while others run."""
        if self.stage.interrupts:
            return self.plan.working_bytes
        return self.plan.hoisted_bytes * (len(self.each) if self.stage.scope is Scope.BATH else 1)

    @property
    def working_bytes(self) -> int:
        """The bytes that the stage holds while it runs, with what it has hoisted for any other baths."""
        if self.stage.interrupts:
            return self.plan.working_bytes
        return self.plan.working_bytes - self.plan.hoisted_bytes + self.lasting_bytes

    @property
    def price(self) -> float:
        """The modelled time of one evaluation for all fragments."""
        return self.plan.price * max(len(self.each), 1)


def plan_stage(
    model: Model, stage: Stage | str, max_bytes: float = inf, streamed: frozenset[Tensor] = frozenset()
) -> Planned:
    """Return the best plan under the cap, in whichever form of the doubles, or else the smallest plan."""
    stage = model.method.stage[stage] if isinstance(stage, str) else stage
    is_for_each = stage.scope in (Scope.FRAGMENT, Scope.BATH)
    layout = model.fragments if stage.scope in (Scope.MOLECULE, Scope.FRAGMENTS) else None
    formulations: dict[str, Any] = {
        form: [[{key: getattr(x, "whole", x) for key, x in group.items()} for group in phase] for phase in phases]
        for form, phases in stage.outputs(model.for_stage(stage)).items()
    }
    flat = [[[x for group in phase for x in group.values()] for phase in phases] for phases in formulations.values()]
    alternatives = [phases if layout is None else layout.laid_out(phases) for phases in flat]
    used = spaces_in(output for phases in alternatives for phase in phases for output in phase)
    problem = _problem(model, stage, used, streamed)
    optimize: Callable[..., tuple[int, Plan]] = optimize_best
    if model.similar_plans:
        label = model.method, stage, model.is_short_of_memory, model.occasions, model.doubles
        optimize = partial(model.similar_plans.best, label, cached)
    try:
        number, plan = optimize(alternatives, problem, max_bytes)
    except DoesNotFit as error:
        number = error.formulation
        plan = error.smallest
    numbers = range(len(model.fragments)) if is_for_each else ()
    each = [plan.shrunk(model.sizes_in(stage.scope, number)) for number in numbers]
    form = list(formulations)[number]
    return Planned(model.method, stage, plan, form, formulations[form], problem.workers > 0, layout, each)


def _problem(model: Model, stage: Stage, used: Sequence[Space], streamed: frozenset[Tensor]) -> Problem:
    """Return all that the optimizer is told of a stage beside its equations, which have the `used` spaces."""
    method = model.method
    scope = stage.scope
    is_large = model.has_large_fragment
    workers = model.workers if stage.on_workers else 0
    model = model.for_stage(stage)
    sizes = {**model.sizes, **(stage.own_sizes(model.sizes) if stage.own_sizes else {})}
    sizes |= {space: size for space, size in model.fragments.stack_sizes.items() if space in used}
    sharded = model.three_index
    bulk = [channel.mixed_pairs for channel in method.channels]
    if scope is Scope.OWN_ORBITALS:
        sizes = {space: size for space, size in sizes.items() if space in used}
        sharded += [block.tensor for block in method.doubles.values()]
        constants = sharded if workers else []
    else:
        selectors = [side.selector for side in method.sides.values()]
        hamiltonian = method.hamiltonian.values() if stage.runs > 1 else ()
        constants = [*model.constants, *method.virtual_pairs, *selectors, *hamiltonian]
        bulk += method.virtual_pairs
    smallest = min(model.bytes(*x.spaces) for x in bulk) / DOUBLE
    return Problem(
        sizes=Sizes(sizes),
        objective=model.objective,
        constants=frozenset(constants),
        repeats=stage.runs_if_large if is_large and stage.runs_if_large else stage.runs,
        paths=model.paths,
        prices=model.prices,
        entry_bytes=DOUBLE if scope in (Scope.FRAGMENT, Scope.FRAGMENTS) else model.entry_bytes,
        blocks=tuple(method.fragment_rows) if stage.reads_fragment_rows else (),
        streamed=streamed if scope in (Scope.MOLECULE, Scope.OWN_ORBITALS) and not workers else frozenset(),
        loads_blocks=scope is Scope.OWN_ORBITALS,
        workers=workers,
        sharded=frozenset(sharded if workers else ()),
        bulky=max(smallest * min(1 / 2, SHARES / workers), LEAST_BULK) if workers else inf,
        leaves_outputs=stage.leaves_outputs,
        never_hoist=tuple(tensor.spaces for tensor in model.forms.factorized),
        hoist_exponent=stage.hoist_exponent,
    )
