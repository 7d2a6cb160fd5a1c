"""The cost report of a whole calculation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..algebra import Sizes, Space
from ..errors import InputError
from ..methods.method import Scope
from ..reports import CostReport
from ..reports.breakdown import plan_record
from ..reports.legends import symbols_of
from ..stages.model import Model
from ..stages.plans.memory import plan_alone
from ..stages.plans.planning import Plans
from ..stages.plans.stage import Planned, plan_stage


def report(
    plans: Plans,
    remarks: Mapping[str, Any] | None = None,
    *,
    natural: Model | None = None,
    triples: bool = False,
    fragment_only: bool = False,
    triples_sizes: Mapping[Space, int] | None = None,
) -> CostReport:
    """`remarks` go into the record of each stage of the iterations. `natural` is the model of the natural orbitals.

    `triples_sizes` are those of (T), if it has natural orbitals of its own.
    """
    model, planned, peak_bytes = plans.model, plans.reported, plans.peak_bytes
    details = {title: _details(plans, x) | dict(remarks or {}) for title, x in planned.items()}
    if natural:
        natural = replace(natural, workers=model.workers, worker_bytes=model.worker_bytes)
        stage = plan_stage(natural, "natural_orbitals", model.worker_bytes if model.workers else plans.max_bytes)
        planned["natural_orbitals"], details["natural_orbitals"] = stage, {"evaluations": len(natural.fragments)}
        peak_bytes = max(peak_bytes, 0 if model.workers else stage.plan.peak_bytes)
    if triples:
        check_triples(model)
        fragment_only |= model.is_local
        largest = {side.whole: size for side, size in model.fragments.largest.items() if fragment_only}
        room = model.worker_bytes if model.workers else plans.max_bytes - plans.resident_bytes + model.solver_bytes
        planned["triples"] = plan_alone(model.resized(triples_sizes or largest), "triples", room)
        details["triples"] = {"evaluations": len(model.fragments) if fragment_only else 1}
        peak_bytes = max(peak_bytes, 0 if model.workers else plans.resident_bytes + planned["triples"].plan.peak_bytes)
    return CostReport({title: x.plan for title, x in planned.items()}, details, peak_bytes)


def check_triples(model: Model) -> None:
    if "triples" not in model.method.stage:
        raise InputError(f"the method {model.method} has no stage for (T)")


def _details(plans: Plans, planned: Planned) -> dict[str, Any]:
    name, scope = planned.stage.name, planned.stage.scope
    details = {"evaluations": plans.evaluations(name), **plans.traffic(name)}
    if scope is Scope.MOLECULE:
        details["doubles"] = planned.form
    if inner := [x.plan.flops for x in plans.planned.values() if x.stage.interrupts == name]:
        details["multiplier_flops"] = sum(inner)
    if len(planned.each) > 1:
        details |= plan_record(planned.plan, planned.each) | {"fragments": len(planned.each)}
    if planned.each:
        details["sizes"] = Sizes(plans.model.sizes).by_symbol()
    if scope is Scope.BATH:
        # Its plan calls the bath's orbitals O and V. Of its sizes, only X grows with the system.
        legend = symbols_of(plans["bath_integrals"]) | symbols_of(planned.plan)
        details |= {"time_exponent": 1, "memory_exponent": 1, "in_bath": True, "legend": legend}
    return details
