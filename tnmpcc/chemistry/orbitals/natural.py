"""Natural orbitals that join the fragments or make up their domain, given the density of each one's own pairs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .fragments import HeldAVAS, HeldDomain, is_natural
from .partition import Side
from .subspaces import NOISE, complement, count_above, diagonalized, shared_out, with_whole_sets

OCCUPIED_THRESHOLD = 10
"""The threshold of occupied natural orbitals is so many times that of virtual ones."""


def threshold_on(side: Side, threshold: float) -> float:
    return threshold * (1 if side.is_virtual else OCCUPIED_THRESHOLD)


def natural_orbitals(taken: np.ndarray, density: np.ndarray, threshold: float, count: int | None = None) -> np.ndarray:
    """The natural orbitals outside those that are `taken`: all above the threshold, or else the first `count`."""
    occupations, vectors = diagonalized(density, complement(taken))
    return vectors[:, : count_above(occupations, threshold) if count is None else with_whole_sets(occupations, count)]


def within_domain(side: Side, domain: float) -> Side:
    """Gives the side an environment of the natural orbitals of all fragments' pairs together."""
    density = sum((x.density for x in side.fragments if x.density is not None), np.zeros((len(side.columns),) * 2))
    count = domain.sizes[side.place] if isinstance(domain, HeldDomain) else None
    return replace(side, environment=natural_orbitals(side.in_fragments, density, threshold_on(side, domain), count))


def with_natural_orbitals(side: Side, fragments: Sequence[Any]) -> Side:
    """Lets natural orbitals join each fragment that asks for them, and that has a density."""
    outside = complement(side.in_fragments)
    growing = {n: x.density for n, x in enumerate(side.fragments) if x.density is not None and is_natural(fragments[n])}
    if not (outside.size and growing):
        return side
    subspaces = list(side.fragments)
    floor = territory_floor(fragments[number] for number in growing)
    for number, (occupations, vectors) in shared_out(growing, outside, floor).items():
        fragment = fragments[number]
        old = subspaces[number]
        if isinstance(fragment, HeldAVAS) and fragment.natural:
            held_total = fragment.valence[side.place] + fragment.added[side.place]
            count = with_whole_sets(occupations, max(held_total - old.selected, 0))
        else:
            count = count_above(occupations, threshold_on(side, fragment.natural))
        subspaces[number] = old._replace(vectors=np.hstack([old.vectors, vectors[:, :count]]), added=count)
    return replace(side, fragments=subspaces)


def territory_floor(fragments: Iterable[Any]) -> float:
    """The occupation below which several fragments share out no natural orbitals."""
    return max(min(fragment.natural for fragment in fragments) / 10, NOISE)
