"""Plans kept for later calculations of the same sizes, so that a scan plans once."""

from __future__ import annotations

from collections import deque
from collections.abc import Hashable

from ...algebra.canonical import Spelling
from ..model import Model
from .planning import Plans, plan_stages

SPARE_POINTS = 3
"""A plan serves a quadrature with up to so many points fewer."""

_RECENT: deque[tuple[Hashable, Plans]] = deque(maxlen=8)


def plans_for(model: Model, max_bytes: float) -> Plans:
    """Earlier plans serve if they fit, and were not made with much less memory. They bring their own model."""
    key, points = _key(model), model.sizes[model.method.quadrature]
    for known, plans in reversed(_RECENT.copy()):  # another thread may add to it
        spare = plans.model.sizes[plans.model.method.quadrature] - points
        fits = plans.peak_bytes <= max_bytes and plans.resident_bytes + model.setup_bytes <= max_bytes
        was_free = plans.max_bytes > 0.8 * max_bytes or plans.peak_bytes < 0.2 * plans.max_bytes
        if known == key and fits and was_free and 0 <= spare <= SPARE_POINTS * (not model.workers):
            return plans.within(max_bytes)
    _RECENT.append((key, plans := plan_stages(model, max_bytes)))
    return plans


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
        (model.is_corrected, model.occasions, model.factor_stages, model.forms.fits),
        model.paths if isinstance(model.paths, str) else id(model.paths),
    )
