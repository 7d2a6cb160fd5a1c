"""The refusal of a calculation that does not fit, with a `max_memory` in which all its stages are seen to fit."""

from __future__ import annotations

import os
import resource
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import ceil
from typing import Any

from ...chemistry import meanfield, scf_integrals, scratch
from ...errors import MemoryLimitError
from ...factorizations import CP
from ...factorizations.rewriting import Forms
from ...sides import has_amplitudes
from ..budget import MB, THIS_CALCULATION, Budget, NotEnoughMemory, enough_for, refusal
from ..model import Model
from ..options import Options
from ..plans.planning import plan_stages
from .dimensions import Sizing, price_of
from .estimate import Lean
from .outline import ample_bytes, outline

CLOSE_STEP = 1.04
"""For known sizes, the advised memory is within about this factor of the least that would do."""
QUICK_STEP = 1.5
"""For estimated sizes, it is within about this factor."""
AMPLE_STEP = 4
"""A report that has no cap from the user is planned with so many times the least memory."""
SCF_MATRICES = 12
"""An SCF holds more than this many matrices over the basis."""
SCF_REMAINS = 40 * MB
"""An SCF leaves the process about this much larger, beside its integrals."""

Estimator = Callable[[Lean], Sizing]
"""Such a function estimates the sizing of one calculation."""


def too_large(
    error: NotEnoughMemory, attempt: Callable[[Budget], Any], budget: Budget, mf: Any, step: float, advice: str = ""
) -> MemoryLimitError:
    """Return the refusal of a calculation that did not fit. The `attempt` plans all of its stages in any budget."""
    return refusal(error.subject, budget, enough_for(attempt, with_scf(budget, mf), error, step), advice)


def too_large_as_estimated(
    error: NotEnoughMemory, estimator: Estimator, options: Options, budget: Budget, mf: Any, advice: str = ""
) -> MemoryLimitError:
    """Return the refusal of a calculation whose sizes are not yet known, with a figure for the largest to expect."""
    attempt = partial(outline, estimator(Lean.LARGE), options)
    advice = f"The figure allows for the largest sizes that the orbitals may turn out to have. {advice}"
    return refusal(THIS_CALCULATION, budget, enough_for(attempt, with_scf(budget, mf), error, QUICK_STEP), advice)


def with_scf(budget: Budget, mf: Any) -> Budget:
    """Return the budget as it will be once the mean field has run under that cap."""
    if mf is None:
        return budget
    solved = meanfield.hamiltonian_of(mf)
    remains = scf_integrals.exact_bytes_to_come(solved)
    if mf.mo_coeff is None:
        remains += SCF_REMAINS + 8 * SCF_MATRICES * int(mf.mol.nao) ** 2
    scf_bytes = scf_integrals.fitted_bytes_elsewhere(solved)
    return replace(budget, process_bytes=budget.process_bytes + remains, scf_bytes=scf_bytes)


def budget_for(sizing: Sizing, options: Options) -> Budget:
    """Measure the process, and return the budget of a calculation with these estimated sizes."""
    whole = sizing.densities or sizing.iterations
    return Budget.read(options.max_memory, options.wished_backend, price_of(whole.orbitals, whole.auxiliary))


def refuse_early(mf: Any, estimator: Estimator, options: Options, advice: str) -> None:
    """Refuse a calculation that will not fit even if its sizes turn out small, before the SCF and before any MP2.

    Plans are made only if the memory is tight. The run's own, for the true sizes, have the last word.
    """
    least = estimator(Lean.SMALL)
    budget = budget_for(least, options)
    if (machine := _machine_megabytes()) < options.max_memory:
        budget = replace(budget, max_memory=machine)
        advice = f"This machine allows no more than {machine:.0f} MB. {advice}"
    try:
        if mf.mo_coeff is None:
            _check_scf(mf, budget)
        is_tight = ample_bytes(least) > budget.free_bytes
        if is_tight and options.client is None and has_amplitudes(least.iterations.orbitals):
            outline(least, options, budget)
    except NotEnoughMemory as error:
        if options.client is not None:  # What runs on the workers is judged there.
            raise too_large(error, partial(_check_scf, mf), budget, mf, QUICK_STEP, advice) from None
        raise too_large_as_estimated(error, estimator, options, budget, mf, advice) from None
    if shortage := scratch.shortage(scf_integrals.WHAT, scf_integrals.file_sizes(mf) if mf.mo_coeff is None else []):
        raise MemoryLimitError(shortage)


def budget_that_fits(mf: Any, estimator: Estimator, options: Options, budget: Budget, may_raise_cap: bool) -> Budget:
    """Return the budget for a report on estimated sizes. If the cap is too low, it is raised or else refused."""
    likely = partial(outline, estimator(Lean.LIKELY), options)
    after_scf = with_scf(budget, mf)
    try:
        likely(after_scf)
    except NotEnoughMemory as error:
        if may_raise_cap:
            return enough_for(likely, after_scf, error, AMPLE_STEP)
        raise too_large_as_estimated(error, estimator, options, budget, mf) from None
    return after_scf


def scf_working_bytes(mf: Any) -> float:
    """Return the memory that an SCF takes beside its integrals: its matrices, and the metric of its fit."""
    auxiliary = scf_integrals.functions_to_fit(meanfield.hamiltonian_of(mf))
    return 8 * (SCF_MATRICES * int(mf.mol.nao) ** 2 + 2 * auxiliary**2)


def _check_scf(mf: Any, budget: Budget) -> None:
    needed = scf_working_bytes(mf)
    given = budget.max_memory * MB - budget.process_bytes
    if needed > given:
        raise NotEnoughMemory(needed, given)


def _machine_megabytes() -> int:
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    return ceil((physical if address_space == resource.RLIM_INFINITY else min(physical, address_space)) / MB)


def other_ways(model: Model, max_bytes: float) -> str:
    """Return sentences on the options with which iterations that do not fit would need less memory."""
    advice = _advice_on_factors(model, max_bytes)
    if model.has_large_fragment:
        advice += " A smaller fragment needs less, and so do tiles (Tiled, or --tiles)."
    return advice.strip()


def _advice_on_factors(model: Model, max_bytes: float) -> str:
    largest = {name: x for name, x in model.method.integrals.items() if x in model.method.virtual_pairs}
    names = " and ".join(tensor.name for tensor in largest.values())
    if not model.keeps_virtual_pairs:
        return f'{names} is factorized already. Lower ranks, or factors="df" with {names} on disk, may need less.'
    if largest.keys() - model.forms.fits or "environment" not in model.factor_stages:
        return ""
    forms = Forms.of(model.method.channels, model.sizes, {**model.forms.chosen, **dict.fromkeys(largest, CP())})
    factored = replace(model, forms=forms).resized(forms.sizes)
    factors = sum(factored.bytes(*x.spaces) for name in largest for x in forms.factors[name])
    dense = sum(model.bytes(*tensor.spaces) for tensor in largest.values())
    sizes = f"CP factors for vv would take {factors / MB:.3g} MB in place of the {dense / MB:.3g} MB of {names}"
    try:
        plan_stages(factored, max_bytes)
    except MemoryLimitError:
        return f"{sizes}, but would not fit either: this figure has {names} on disk already."
    return f'{sizes}, and would fit: set factors="auto" or {{"vv": CP()}} (--factors auto).'
