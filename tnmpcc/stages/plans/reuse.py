"""Plans kept for later calculations of the same sizes, so that a scan plans once."""

from __future__ import annotations

from collections import deque
from collections.abc import Hashable
from typing import Any

from ...algebra import Definition, Space, Tensor
from ...algebra.definitions import dependencies
from ...algebra.expressions import Term
from ...factorizations.rewriting import rules_of
from ...networks.spaces import quadrature
from ..model import Model
from .planning import Plans, plan_stages

SPARE_POINTS = 3
"""A plan serves a quadrature with up to so many points fewer."""

_RECENT: deque[tuple[Hashable, Plans]] = deque(maxlen=8)


def plans_for(model: Model, max_bytes: float) -> Plans:
    """Earlier plans serve if they fit, and were not made with much less memory. They bring their own model."""
    key, points = _key(model), model.sizes[quadrature]
    for known, plans in reversed(_RECENT.copy()):  # another thread may add to it
        spare = plans.model.sizes[quadrature] - points
        fits = plans.peak_bytes <= max_bytes and plans.resident_bytes + model.setup_bytes <= max_bytes
        was_free = plans.max_bytes > 0.8 * max_bytes or plans.peak_bytes < 0.2 * plans.max_bytes
        if known == key and fits and was_free and 0 <= spare <= SPARE_POINTS * (not model.workers):
            return plans.within(max_bytes)
    _RECENT.append((key, plans := plan_stages(model, max_bytes)))
    return plans


def _key(model: Model) -> Hashable:
    """Forms make new tensors and spaces each time, so those are numbered in the order in which they appear."""
    numbers: dict[Any, int] = {}

    def named(item: Tensor | Space) -> Any:
        if item.home or item is quadrature:
            return item
        if isinstance(item, Space):
            return numbers.setdefault(item, len(numbers)), item.symbol, item.grows, item.parent and named(item.parent)
        extras = (item.function, item.keep) if isinstance(item, Definition) else ()
        kind = type(item), item.name, item.symmetries, item.antisymmetries, *extras
        return numbers.setdefault(item, len(numbers)), tuple(map(named, item.spaces)), kind

    def spelled(terms: tuple[Term, ...]) -> Hashable:
        factors = (
            [(named(x.tensor), *((i.name, named(i.space)) for i in x.indices)) for x in term.factors] for term in terms
        )
        return tuple((term.coefficient, *listed) for term, listed in zip(terms, factors, strict=True))

    rules = rules_of(model.forms, model.pair_forms)
    used = [*model.equations.values(), *rules.values()]
    definitions = (x for x in dependencies(used) if isinstance(x, Definition) and not x.home)
    return (
        tuple(map(named, model.equations.values())),
        tuple(zip(rules, map(named, rules.values()), strict=True)),
        tuple((spelled(x.whole.terms), spelled(x.terms), spelled(x.denominator)) for x in definitions),
        tuple((named(space), size) for space, size in model.sizes.items() if space is not quadrature),
        (model.objective, model.doubles, model.workers, model.worker_bytes, model.entry_bytes, model.is_corrected),
        (model.factor_stages, model.fits, model.paths if isinstance(model.paths, str) else id(model.paths)),
    )
