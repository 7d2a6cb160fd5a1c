"""Natural orbitals that join the fragments or make up their domain, given the density of each one's own pairs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import eigh, polar

from .fragments import HeldAVAS, HeldDomain, is_natural
from .partition import SHARED, Side, complement

DEGENERATE = 1e-4
"""Occupations that differ by less than this part of themselves count as equal."""
OCCUPIED_THRESHOLD = 10
"""Times the virtual one. A neighbour's occupied orbital brings its own pairs along, which unbalances an interaction."""
NOISE = 1e-13
"""In an occupation."""


def threshold_on(side: Side, threshold: float) -> float:
    return threshold * (1 if side.is_virtual else OCCUPIED_THRESHOLD)


def natural_orbitals(taken: np.ndarray, density: np.ndarray, threshold: float, count: int | None = None) -> np.ndarray:
    """Outside some orbitals, those above the threshold, or else the first `count` of them."""
    outside = complement(taken)
    occupations, vectors = _largest_first(outside.T @ density @ outside)
    return outside @ vectors[:, : count_above(occupations, threshold) if count is None else count]


def within_domain(side: Side, domain: float) -> Side:
    """With an environment of the natural orbitals of all fragments' pairs together."""
    density = sum((x.density for x in side.fragments if x.density is not None), np.zeros((len(side.columns),) * 2))
    count = domain.sizes[side.place] if isinstance(domain, HeldDomain) else None
    return replace(side, environment=natural_orbitals(side.in_fragments, density, threshold_on(side, domain), count))


def with_natural_orbitals(side: Side, fragments: Sequence[Any], warn: Callable[[str], None]) -> Side:
    """For the fragments that ask for them, and have a density."""
    outside = complement(side.in_fragments)
    growing = {n: x.density for n, x in enumerate(side.fragments) if x.density is not None and is_natural(fragments[n])}
    if not (outside.size and growing):
        return side
    densities = {number: outside.T @ density @ outside for number, density in growing.items()}
    subspaces = list(side.fragments)
    for number, territory in _territories(densities, fragments).items():
        occupations, vectors = _largest_first(territory.T @ densities[number] @ territory)
        fragment = fragments[number]
        threshold = threshold_on(side, fragment.natural)
        count = fragment.added[side.place] if isinstance(fragment, HeldAVAS) else count_above(occupations, threshold)
        if _splits_a_set(occupations, count):
            warn(f"the held size of fragment {number} splits a degenerate set of natural orbitals at this geometry")
        added, old = outside @ territory @ vectors[:, :count], subspaces[number]
        subspaces[number] = old._replace(vectors=np.hstack([old.vectors, added]), added=added.shape[1])
    return replace(side, fragments=subspaces)


def _largest_first(density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    occupations, vectors = np.linalg.eigh(density)
    return occupations[::-1], vectors[:, ::-1]


def _splits_a_set(occupations: np.ndarray, count: int) -> bool:
    return 0 < count < len(occupations) and occupations[count] > max((1 - DEGENERATE) * occupations[count - 1], NOISE)


def count_above(occupations: np.ndarray, threshold: float) -> int:
    """Of values that fall. It never splits a degenerate set, and a threshold of zero takes all."""
    count = int(np.count_nonzero(occupations > threshold)) if threshold else len(occupations)
    while _splits_a_set(occupations, count):
        count += 1
    return count


def territory_floor(fragments: Iterable[Any]) -> float:
    """Orbitals far below every threshold are in no territory, or their noise would tilt the others."""
    return max(min(fragment.natural for fragment in fragments) / 10, NOISE)


def _territories(densities: Mapping[int, np.ndarray], fragments: Sequence[Any]) -> dict[int, np.ndarray]:
    """Orthogonal spaces, one for each fragment, of the orbitals in which it has most of the density.

    They do not depend on the order of the fragments. An orbital in which none has most stays in the environment.
    """
    if len(densities) == 1:
        return {number: np.eye(len(density)) for number, density in densities.items()}
    total, vectors = _largest_first(np.sum(list(densities.values()), axis=0))
    count = count_above(total, territory_floor(fragments[number] for number in densities))
    vectors, scaled = vectors[:, :count], vectors[:, :count] / np.sqrt(total[:count])
    if not count:
        return dict.fromkeys(densities, vectors)
    own = [eigh(scaled.T @ x @ scaled, subset_by_value=(SHARED + DEGENERATE, np.inf))[1] for x in densities.values()]
    together = np.hstack(own)
    orthogonal = vectors @ (polar(together)[0] if together.size else together)
    return dict(zip(densities, np.split(orthogonal, np.cumsum([x.shape[1] for x in own])[:-1], axis=1), strict=True))
