"""The plans of all stages of a calculation, each within the memory that the stages before it leave."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ...chemistry import compression
from ...errors import InputError
from ...optimizer.plan import DOUBLE
from ...sides import has_amplitudes, into_channels
from ..budget import Budget, NotEnoughMemory
from ..model import Model
from ..options import Options
from ..plans.alone import pass_bytes, plan_alone
from ..plans.choice import Choice, check_disk, resolve_factors
from ..plans.planning import Plans, plans_for
from ..plans.stage import Planned
from .dimensions import Dimensions, Sizing, in_storage_precision, make_model


class Outline(NamedTuple):
    """The plans of a whole calculation."""

    iterations: Plans
    choice: Choice = Choice("df")
    densities: Planned | None = None
    triples: Planned | None = None
    evaluations_of_triples: int = 1


def outline(sizing: Sizing, options: Options, budget: Budget, *, allow_single: bool = True) -> Outline:
    """Plan every stage in the order in which they run, or raise `NotEnoughMemory` for the first that does not fit."""
    densities = plan_whole_molecule(sizing, options, budget)
    left = after_orbitals(sizing, options, budget)
    choice = choose_factors(sizing.iterations, options, left)
    model = make_model(sizing.iterations, options, left, choice.factors)
    iterations = plans_for(in_storage_precision(model, options) if allow_single else model, left.free_bytes)

    triples = None
    if sizing.triples and has_amplitudes(sizing.triples):
        triples = plan_in_orbitals("triples", iterations.model, sizing.triples, after_iterations(iterations, left))
    return Outline(iterations, choice, densities, triples, sizing.evaluations_of_triples)


def plan_whole_molecule(sizing: Sizing, options: Options, budget: Budget) -> Planned | None:
    """Plan what runs in all orbitals before the iterations do, and return the plan of MP2's pass, if there is one."""
    if sizing.densities is None or not has_amplitudes(sizing.densities.orbitals):
        return None
    planned = plan_densities(sizing.densities, options, budget)
    if options.domain:
        _check_domain(sizing.densities, budget)
    if sizing.solves_whole_singles:
        whole = make_model(replace(sizing.densities, fragments=()), replace(options, domain=None), budget)
        plans_for(in_storage_precision(whole, options), after_orbitals(sizing, options, budget).free_bytes)
    return planned


def plan_densities(dimensions: Dimensions, options: Options, budget: Budget) -> Planned:
    """Plan the pass of MP2. Its outputs are held twice for a while, since they are rotated."""
    model = make_model(dimensions, options, budget)
    model = replace(model, entry_bytes=options.policy.for_mp2(model.work, needs_double=model.workers > 0))
    return plan_alone(model, "natural_orbitals", budget.less(dimensions.density_bytes))


def choose_factors(dimensions: Dimensions, options: Options, budget: Budget) -> Choice:
    """Return the option `factors`, after the cost model has chosen for "auto"."""

    def model_for(factors: Any) -> Model:
        return in_storage_precision(make_model(dimensions, options, budget, factors), options)

    if not has_amplitudes(dimensions.orbitals):
        return Choice(options.factors)
    return resolve_factors(options.factors, model_for, budget.free_bytes)


def plan_iterations(model: Model, budget: Budget) -> Plans:
    """Plan the iterations and the energy, and refuse them if the files that they need have no room."""
    plans = plans_for(model, budget.free_bytes)
    check_disk(plans)
    return plans


def plan_in_orbitals(name: str, model: Model, orbitals: Sequence[int], budget: Budget) -> Planned:
    """Plan a stage that follows the iterations, such as (T), for so many orbitals of its own on each side."""
    check_triples(model)
    return plan_alone(model.resized(dict(zip(model.method.sides, orbitals, strict=True))), name, budget)


def check_triples(model: Model) -> None:
    if "triples" not in model.method.stage:
        raise InputError(f"the method {model.method} has no stage for (T)")


def after_orbitals(sizing: Sizing, options: Options, budget: Budget) -> Budget:
    """Return the budget that is left beside the orbitals, the fragments' densities, and the integrals of a domain."""
    held = 0.0
    if options.domain and not budget.workers:
        size = compression.held_bytes(sizing.iterations.auxiliary, sizing.iterations.in_channels)
        held = min(size, compression.HELD_SHARE * max(budget.free_bytes, 0))
    return budget.less(sizing.kept_bytes + held)


def after_iterations(plans: Plans, budget: Budget) -> Budget:
    """Return the budget that is left beside the integrals and the amplitudes of finished iterations."""
    return budget.less(plans.resident_bytes + plans.bath_bytes - plans.model.history_bytes)


def ample_bytes(sizing: Sizing, entry_bytes: int = DOUBLE) -> float:
    """Return a memory in which every stage fits with ease, if its integrals have this precision. This needs no plan."""
    parts = filter(None, [sizing.densities, sizing.iterations])
    size = sum(_ample_for(dimensions, entry_bytes) for dimensions in parts)
    for O, V in into_channels(sizing.triples or ()):
        entries = (O * V) ** 2 + sizing.iterations.auxiliary * (O + V) ** 2
        size += 4 * sizing.iterations.channels * entries * entry_bytes
    return sizing.kept_bytes + size


def _ample_for(dimensions: Dimensions, entry_bytes: int) -> int:
    """Return more bytes than the iterations or a pass of MP2 need at once."""
    X = dimensions.auxiliary
    in_fragments = map(sum, zip([0] * len(dimensions.orbitals), *dimensions.fragments, strict=True))
    size = DOUBLE * (8 * X**2 + 100 * sum(count**2 for count in dimensions.in_channels))
    for (O, V), (O_F, V_F) in zip(into_channels(dimensions.orbitals), into_channels(in_fragments), strict=True):
        amplitudes = 60 * (O_F * V_F) ** 2
        in_plans = 12 * X * O * V + 12 * O * V**2 + 4 * X * V_F * V
        if V_F > 50:
            in_plans += 4 * O_F * O * V**2
        size += dimensions.channels * (DOUBLE * amplitudes + entry_bytes * in_plans)
    return size


def _check_domain(whole: Dimensions, budget: Budget) -> None:
    """Refuse a domain whose natural auxiliary functions cannot be found, even with its integrals on disk."""
    matrices = compression.METRIC_COPIES * 8 * whole.auxiliary**2
    needed = (matrices + pass_bytes(max(whole.in_channels))) / (1 - compression.HELD_SHARE) + whole.density_bytes
    if needed > budget.free_bytes:
        raise NotEnoughMemory(needed, budget.free_bytes)
