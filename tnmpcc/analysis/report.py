"""The cost report of a whole calculation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from math import inf
from numbers import Integral
from typing import Any

from ..algebra import Sizes
from ..chemistry.auxiliary import auxiliary_molecule
from ..chemistry.orbitals.fragments import as_list
from ..errors import InputError, warn_caller
from ..methods.method import Scope
from ..reports import CostReport
from ..reports.breakdown import plan_record
from ..reports.legends import symbols_of
from ..stages.budget import Budget, NotEnoughMemory
from ..stages.options import Options
from ..stages.plans.planning import Plans
from ..stages.plans.stage import Planned
from ..stages.setup import Setup
from ..stages.sizing.estimate import Counts, Lean, TriplesWish, estimate, with_triples
from ..stages.sizing.outline import Outline, outline
from ..stages.sizing.refusals import CLOSE_STEP, Estimator, budget_for, budget_that_fits, too_large


def report_of_setup(setup: Setup, workers: int | None, triples: TriplesWish | None) -> CostReport:
    """Return the report of a calculation whose orbitals are known, on so many workers or else where it is to run."""
    sizing = with_triples(setup.sizing, triples, setup.options) if triples else setup.sizing
    budget = setup.budget if workers is None else on_workers(setup.budget, workers)
    attempt = partial(outline, sizing, setup.options)
    try:
        return report(attempt(budget))
    except NotEnoughMemory as error:
        raise too_large(error, attempt, budget, setup.reference.mf, CLOSE_STEP) from None


def estimated_report(
    mf: Any, options: Options, workers: int | None, triples: TriplesWish | None, *, may_raise_cap: bool
) -> CostReport:
    """Return the report of a calculation from estimated sizes, which needs no SCF."""
    counts = Counts(mf, auxiliary_molecule(mf.mol, options.auxbasis, warn_caller), options)
    estimator = partial(estimate, counts, as_list(options.fragment), triples)
    sizing = estimator(Lean.LIKELY)
    budget = budget_for(sizing, options)
    if workers is not None:
        budget = on_workers(budget, workers)
    planned = outline(sizing, options, budget_of_report(mf, estimator, options, budget, may_raise_cap))
    method = planned.iterations.model.method
    in_domain = [*method.sides, method.auxiliary] if options.domain is not None else []
    estimated = *in_domain, *(side.fragments for side in method.sides.values()), method.quadrature
    return report(planned, {"estimated": [space.symbol for space in estimated]})


def budget_of_report(mf: Any, estimator: Estimator, options: Options, budget: Budget, may_raise_cap: bool) -> Budget:
    """Return the budget in which a report on estimated sizes is planned, and warn if its cap had to be raised."""
    budget = budget_that_fits(mf, estimator, options, budget, may_raise_cap)
    if budget.max_memory > options.max_memory:
        warn_caller(
            f"this calculation does not fit in the default --max-memory of {options.max_memory:g} MB. "
            f"The report is for --max-memory {budget.max_memory}."
        )
    return budget


def on_workers(budget: Budget, workers: int, worker_bytes: float = inf) -> Budget:
    """Return the budget of a report for so many workers, each with this much memory."""
    if not isinstance(workers, Integral) or workers < 1:
        raise InputError(f"workers must be a positive whole number, not {workers!r}")
    return replace(budget, workers=int(workers), worker_bytes=worker_bytes)


def report(planned: Outline, remarks: Mapping[str, Any] | None = None) -> CostReport:
    """Return the report of all stages. The `remarks` go into the record of each stage of the iterations."""
    iterations = planned.iterations
    stages = iterations.reported
    remarks = {**planned.choice.remarks, **(remarks or {})}
    details = {title: _details(iterations, stage) | remarks for title, stage in stages.items()}
    peaks = [iterations.peak_bytes]
    if planned.densities:
        stages["natural_orbitals"] = planned.densities
        peaks.append(planned.densities.plan.peak_bytes)
    if planned.triples:
        stages["triples"] = planned.triples
        details["triples"] = {"evaluations": planned.evaluations_of_triples}
        peaks.append(iterations.resident_bytes + planned.triples.plan.peak_bytes)
    peak_bytes = iterations.peak_bytes if iterations.model.workers else max(peaks)
    return CostReport({title: stage.plan for title, stage in stages.items()}, details, peak_bytes)


def _details(plans: Plans, planned: Planned) -> dict[str, Any]:
    """Return what the record of a stage of the iterations has beside its plan."""
    name = planned.stage.name
    scope = planned.stage.scope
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
