"""A plan's cost as plain data, by stage, equation and step."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..algebra import Definition, Sizes, Tensor
from ..algebra.definitions import dependencies
from ..algebra.spaces import exponent
from ..optimizer import Plan
from ..optimizer.plan import flop_polynomial
from ..optimizer.polynomials import Polynomial
from ..optimizer.steps import Step
from .legends import symbols_of

Record = dict[str, Any]


def plan_record(plan: Plan, copies: Sequence[Plan] = ()) -> Record:
    """Return a plan as plain data.

    Flops are those of one evaluation, and memory polynomials count whole tensors' entries.

    With `copies` of the plan in other sizes, an evaluation is one of each. They take turns in one workspace.
    """
    copies = copies or [plan]
    steps = plan.hoisted.steps + plan.steps
    sizes = [copy.sizes for copy in copies]
    requested = (request.tensor for phase in plan.phases for request in phase.requests)
    formulas = {x.name: x.formula for x in dependencies(requested) if isinstance(x, Definition)}
    users: dict[Tensor, set[tuple]] = {}
    for step in steps:
        for operand in step.operands:
            users.setdefault(operand.tensor, set()).add((step.equation, step.term))
    slices = {
        step: loop.blocks.count() if loop.blocks else 1
        for x in (plan.hoisted, *plan.phases)
        for loop in x.loops
        for step in loop.steps
    }
    hoisted = set(plan.hoisted.steps)

    def step_record(step: Step) -> Record:
        tensor = step.result.tensor
        return {
            "formula": str(step),
            "equation": step.equation,
            "term": str(step.term) if step.term else None,
            **_costs([step], [tensor], sizes),
            "bytes": plan.entry_bytes * plan.storage[tensor].entries,
            "hoisted": step in hoisted,
            "shared": len(users.get(tensor, ())) > 1,
            "sliced": step.over or None,
            "slices": slices[step],
        }

    def group_record(members: Sequence[Step], tensors: Sequence[Tensor]) -> Record:
        return {
            **_costs([step for step in members if step not in hoisted], tensors, sizes),
            "time_exponent": flop_polynomial(members).exponent,
            "hoisted_flops": sum(map(flop_polynomial(step for step in members if step in hoisted), sizes)),
        }

    equations = []
    for name in dict.fromkeys(step.equation for step in steps):
        members = [step for step in steps if step.equation == name]
        records = [step_record(step) for step in members]
        totals = group_record(members, [step.result.tensor for step in members])
        if hoisted.issuperset(members):
            totals |= {"hoisted": True, "flop_polynomial": _costs(members, [], sizes)["flop_polynomial"]}
        largest = max(record["bytes"] for record in records)
        equations.append(
            {"name": name, "formula": formulas.get(name, name), **totals, "bytes": largest, "steps": records}
        )
    repeated = [step for equation in equations for step in equation["steps"] if not step["hoisted"]]
    return {
        **group_record(steps, [*plan.inputs, *plan.storage]),
        "peak_bytes": plan.workspace_bytes + sum(copy.peak_bytes - copy.workspace_bytes for copy in copies),
        "modelled_seconds": len(copies) * plan.seconds,
        "sizes": plan.sizes.by_symbol(),
        "streamed": sorted(tensor.name for tensor in plan.streamed),
        "bottleneck": max(repeated, key=lambda step: step["flops"], default=None),
        "equations": equations,
        "legend": symbols_of(plan),
    }


def _costs(steps: Sequence[Step], tensors: Sequence[Tensor], all_sizes: Sequence[Sizes]) -> Record:
    flops = flop_polynomial(steps)
    sizes = all_sizes[0]
    shapes = Polynomial((1, tensor.spaces) for tensor in tensors)
    largest = Polynomial((1, monomial) for monomial in shapes.terms if exponent(monomial) == shapes.exponent).largest(
        sizes
    )
    return {
        "flops": sum(map(flops, all_sizes)),
        "flop_polynomial": str(flops.largest(sizes, len(flops.terms))),
        "time_exponent": flops.exponent,
        "memory_polynomial": str(largest),
        "memory_exponent": shapes.exponent,
    }
