"""All arrays that stay the same during the iterations, computed where the plans want them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..chemistry.direct import DirectIntegrals
from ..executor import DiskArray
from ..factorizations import Factorization, Fit
from ..factorizations.blocks import DeferredArray
from ..factorizations.covariance import rotated
from ..factorizations.protocol import groups_of
from ..optimizer.plan import SINGLE
from .arrays import exact_arrays
from .bath import Bath, build_baths
from .budget import NotEnoughMemory
from .fitting import Fitter
from .journal import Journal
from .model import Model
from .plans.planning import Plans, plans_for
from .setup import Setup
from .sizing.outline import outline, plan_iterations
from .sizing.refusals import CLOSE_STEP, other_ways, too_large

AfterFit = Callable[[str, Fit], None]
"""Such a function is given each fit as soon as it is done, with the names of its blocks."""


@dataclass(frozen=True)
class Constants:
    """The plans of the iterations, with their constant arrays."""

    plans: Plans
    arrays: dict[Any, Any]
    baths: list[Bath]
    fits: dict[str, Fit]
    errors: dict[str, float]
    """Each fitted block maps to the relative error of its fit."""
    integrals: DirectIntegrals
    """A further pass over the integrals has here the memory that the arrays leave."""


def planned(setup: Setup, model: Model, journal: Journal) -> Plans:
    """Return the plans of the iterations, or refuse the calculation with a figure that would do."""
    budget = setup.budget_of_iterations
    with _part("planning", setup, journal):
        if setup.similar_plans:
            return _planned_as_a_tile(setup, model)
        try:
            return plan_iterations(model, budget)
        except NotEnoughMemory as error:
            advice = other_ways(model, budget.free_bytes)
            options = replace(setup.options, factors=model.forms.chosen)
            attempt = partial(outline, setup.sizing, options, allow_single=model.entry_bytes == SINGLE)
            raise too_large(error, attempt, setup.budget, setup.reference.mf, CLOSE_STEP, advice) from None


def _planned_as_a_tile(setup: Setup, model: Model) -> Plans:
    """Return plans from those of earlier tiles. If they do not fit together, the tile is planned on its own."""
    try:
        return plan_iterations(replace(model, similar_plans=setup.similar_plans), setup.budget_of_iterations)
    except NotEnoughMemory:
        return plan_iterations(replace(model, similar_plans=None), setup.budget_of_iterations)


def constants_of(
    setup: Setup,
    plans: Plans,
    factorizations: Mapping[str, Factorization],
    journal: Journal,
    *,
    known_fits: Mapping[str, Fit] | None = None,
    after_fit: AfterFit | None = None,
    keep_exact: bool = False,
) -> Constants:
    """Compute the integrals, fit them, and build the baths. Integrals that no plan reads go, unless `keep_exact`."""
    integrals = setup.integrals.within(plans.max_bytes - plans.resident_bytes)
    with _part("integrals", setup, journal):
        exact = exact_arrays(setup.orbitals, integrals, plans)

    fitter = Fitter(setup, plans, integrals, exact, journal)
    fits = {}
    with _part("fits", setup, journal):
        for names, factorization in groups_of(factorizations).items():
            fits[names] = fitter.fit(names, factorization, (known_fits or {}).get(names))
            if after_fit:
                after_fit(names, fits[names])
    if any(plans.model.sizes[space] != rank for space, rank in fitter.ranks.items()):
        with _part("planning", setup, journal):
            plans = plans_for(plans.model.with_baths(None).resized(fitter.ranks), plans.max_bytes)

    arrays = _arrays_for(plans, fitter, keep_exact)
    exact.arrays.clear()  # This frees the integrals that only the fits have read.
    with _part("bath", setup, journal):
        baths = build_baths(plans, arrays, setup.runner)
    return Constants(plans, arrays, baths, fits, fitter.errors, integrals)


def _arrays_for(plans: Plans, fitter: Fitter, keep_exact: bool) -> dict[Any, Any]:
    """Return all arrays under the tensors that the plans know them by. Plans from the cache have their own tensors."""
    setup = fitter.setup
    model = plans.model
    method = model.method
    found = fitter.exact.arrays | fitter.factors
    largest = {tensor: found.pop(tensor) for tensor in method.virtual_pairs}
    arrays = found | model.fragments.selectors
    for fit, tensors in fitter.plans.model.forms.factors.items():
        arrays |= {new: found[old] for old, new in zip(tensors, model.forms.factors[fit], strict=True) if old in found}

    rotations = setup.rotations
    if setup.integrals.metric.combinations is not None:
        rotations[method.auxiliary] = setup.integrals.metric.combinations
    for tensor, array in zip(method.inputs, setup.inputs[0].values(), strict=True):
        arrays[tensor] = rotated(array, tensor.spaces, rotations)

    for tensor, block in largest.items():
        if keep_exact or plans.needs(tensor):
            stored = block.stored if isinstance(block, DeferredArray) else block
            arrays[tensor] = stored.rows() if isinstance(stored, DiskArray) and tensor in plans.resident else stored
    return arrays


@contextmanager
def _part(name: str, setup: Setup, journal: Journal) -> Iterator[None]:
    """Show the name of a part of the set-up while it runs, and time it."""
    journal.status(name)
    with setup.runner.timing(name):
        yield
