"""Plans kept for later calculations of the same sizes, so that a scan or a geometry optimization plans once."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Hashable
from typing import Any

from ...algebra.canonical import Spelling
from ..model import Model
from .planning import Plans, plan_stages

SPARE_POINTS = 3
"""A plan serves a quadrature with up to so many points fewer."""

_RECENT: deque[tuple[Hashable, Any]] = deque(maxlen=32)


def kept(what: Hashable, model: Model, make: Callable[[], Any], serves: Callable[[Any], bool]) -> Any:
    """The latest plan of this kind, for the same equations and sizes, that still serves; or else a new one."""
    key = what, _key(model)
    for known, made in reversed(_RECENT.copy()):  # another thread may add to it
        if known == key and serves(made):
            return made
    _RECENT.append((key, made := make()))
    return made


def plans_for(model: Model, max_bytes: float) -> Plans:
    """Earlier plans serve if they fit, and were not made with much less memory. They bring their own model."""

    def serve(plans: Plans) -> bool:
        spare = plans.model.sizes[plans.model.method.quadrature] - model.sizes[model.method.quadrature]
        fits = plans.peak_bytes <= max_bytes and plans.resident_bytes + model.setup_bytes <= max_bytes
        was_free = plans.max_bytes > 0.8 * max_bytes or plans.peak_bytes < 0.2 * plans.max_bytes
        return fits and was_free and 0 <= spare <= SPARE_POINTS * (not model.workers)

    return kept("iterations", model, lambda: plan_stages(model, max_bytes), serve).within(max_bytes)


def _key(model: Model) -> Hashable:
    """All that the plans depend on, apart from the memory and the number of points."""
    method, spell, rules = model.method, Spelling(), model.forms.rules
    energies = dict(enumerate([method.energy, *method.energy_matrices]))
    roles: list = [method.fock, method.dressed, *map(vars, method.amplitudes), energies, rules]
    return (
        (method.name, *method.channels, *method.stages, method.correction),
        tuple(tuple((role, spell(equation)) for role, equation in group.items()) for group in roles),
        tuple((spell(space), size) for space, size in model.sizes.items() if space is not method.quadrature),
        (model.fragments.counts, model.objective, model.doubles, model.workers, model.worker_bytes, model.entry_bytes),
        (model.is_corrected, model.occasions, model.factor_stages, model.forms.fits, model.prices),
        model.paths if isinstance(model.paths, str) else id(model.paths),
    )
