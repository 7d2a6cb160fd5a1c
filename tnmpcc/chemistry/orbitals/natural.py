"""Natural orbitals that join the fragments or make up their domain, given the density of each one's own pairs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .fragments import HeldAVAS, HeldDomain, is_natural
from .partition import Partition, SideOrbitals
from .subspaces import NOISE, complement, count_above, diagonalized, shared_out, with_whole_sets

OCCUPIED_THRESHOLD = 10
"""The threshold of occupied natural orbitals is so many times that of virtual ones."""


def with_natural_orbitals(partition: Partition, densities: Mapping[int, Sequence[np.ndarray]]) -> Partition:
    """Return the partition after natural orbitals have joined each fragment that asks for them.

    The `densities` go by the fragment's number and then by side, and are in the correlated columns of `mo_coeff`.
    """
    sides = []
    for side in partition.sides:
        subspaces = list(side.fragments)
        for number, by_side in densities.items():
            subspaces[number] = subspaces[number]._replace(density=by_side[side.place])
        sides.append(_enlarged(replace(side, fragments=subspaces), partition.fragments))
    return replace(partition, sides=sides)


def within_domain(partition: Partition, domain: float) -> Partition:
    """Return the partition with an environment of the natural orbitals of all fragments' pairs together."""
    sides = []
    for side in partition.sides:
        nothing = np.zeros((len(side.columns), len(side.columns)))
        density = sum((x.density for x in side.fragments if x.density is not None), nothing)
        count = domain.sizes[side.place] if isinstance(domain, HeldDomain) else None
        environment = natural_orbitals(side.in_fragments, density, threshold_on(side, domain), count)
        sides.append(replace(side, environment=environment))
    return replace(partition, sides=sides)


def threshold_on(side: SideOrbitals, threshold: float) -> float:
    return threshold * (1 if side.is_virtual else OCCUPIED_THRESHOLD)


def natural_orbitals(taken: np.ndarray, density: np.ndarray, threshold: float, count: int | None = None) -> np.ndarray:
    """Return the natural orbitals outside the `taken` ones: all above the threshold, or else the first `count`."""
    occupations, vectors = diagonalized(density, complement(taken))
    return vectors[:, : count_above(occupations, threshold) if count is None else with_whole_sets(occupations, count)]


def _enlarged(side: SideOrbitals, fragments: Sequence[Any]) -> SideOrbitals:
    """Return a side on which natural orbitals have joined each fragment that asks for them and has a density."""
    growing = {n: x.density for n, x in enumerate(side.fragments) if x.density is not None and is_natural(fragments[n])}
    if not growing or side.in_fragments.shape[1] == side.size:
        return side
    subspaces = list(side.fragments)
    floor = territory_floor(fragments[number] for number in growing)
    for number, (occupations, vectors) in shared_out(growing, complement(side.in_fragments), floor).items():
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
    """Return the occupation below which several fragments share out no natural orbitals."""
    return max(min(fragment.natural for fragment in fragments) / 10, NOISE)
