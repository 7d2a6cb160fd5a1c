"""The one cache of plans. Its key has all that a plan depends on, so it saves time and changes nothing else."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import fields
from typing import Any, TypeVar

from ...algebra.canonical import Spelling
from ..model import Model

Made = TypeVar("Made")

_RECENT: deque[tuple[Any, Any]] = deque(maxlen=128)
_SPELLED_OUT = {"method", "forms", "sizes", "fragments", "baths", "paths", "similar_plans"}
"""These fields of a model enter the key by what they say, since equal ones may be different objects."""


def kept(what: Hashable, model: Model, max_bytes: float, make: Callable[[], Made]) -> Made:
    """Return what `make` returns, or has returned before for the same model and memory.

    Plans that are shared among tiles depend on the tiles before them, and so are not kept here.
    """
    return make() if model.similar_plans else cached((what, max_bytes, _key(model)), make)


def cached(key: Any, make: Callable[[], Made]) -> Made:
    """Return what `make` returns, or has returned before for an equal key."""
    for known, made in reversed(_RECENT.copy()):  # Another thread may add to it.
        if known == key:
            return made
    made = make()
    _RECENT.append((key, made))
    return made


def _key(model: Model) -> Hashable:
    method = model.method
    spell = Spelling()
    energies = dict(enumerate([method.energy, *method.energy_matrices]))
    roles: list = [method.fock, method.dressed, *map(vars, method.amplitudes), energies, model.forms.rules]
    return (
        (method.name, *method.channels, *method.stages, method.correction),
        tuple(tuple((role, spell(equation)) for role, equation in group.items()) for group in roles),
        tuple((spell(space), size) for space, size in model.sizes.items()),
        (model.fragments.counts, model.baths and model.baths.counts, model.forms.fits, model.is_corrected),
        model.paths if isinstance(model.paths, str) else id(model.paths),
        tuple(getattr(model, field.name) for field in fields(model) if field.name not in _SPELLED_OUT),
    )
