"""The natural orbitals that (T) is taken in, if it has a threshold of its own.

Each function gives them for every side, as columns in the working orbitals.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .natural import natural_orbitals, threshold_on
from .working import WorkingOrbitals

PairDensities = Callable[[Sequence[np.ndarray]], Sequence[np.ndarray]]
"""Computes the density on each side for the pairs of some occupied vectors of each channel, in correlated columns."""


def of_molecule(orbitals: WorkingOrbitals, threshold: float, densities_of: PairDensities) -> list[np.ndarray]:
    """All occupied orbitals; the fragments' valence virtual ones, and beside them the natural orbitals of all pairs."""
    sides, columns = orbitals.sides, [np.eye(side.size) for side in orbitals.sides]
    known = [sum(np.square(x.paired).sum() for x in side.fragments if x.density is not None) for side in sides[::2]]
    if np.allclose(known, [side.size for side in sides[::2]], rtol=0, atol=1e-9):
        densities: Sequence = [sum(x.density for x in side.fragments if x.density is not None) for side in sides]
    else:
        densities = densities_of(columns[::2])
    for side in sides[1::2]:
        valence = np.hstack([np.empty((side.size, 0)), *(x.valence for x in side.fragments)])
        natural = natural_orbitals(valence, densities[side.place], threshold)
        columns[side.place] = orbitals.rotations[side.place].T @ np.hstack([valence, natural])
    return columns


def of_fragment(
    orbitals: WorkingOrbitals, number: int, threshold: float, densities_of: PairDensities
) -> list[np.ndarray]:
    """Return a fragment's orbitals for (T): its valence orbitals, and its own pairs' natural orbitals in any domain."""
    own, columns = [side.fragments[number] for side in orbitals.sides], []
    densities = densities_of([x.paired for x in own[::2]]) if own[0].density is None else [x.density for x in own]
    for side, rotation, whole in zip(orbitals.sides, orbitals.rotations, densities, strict=True):
        valence, density = orbitals.valence(side.place, number), rotation.T @ whole @ rotation
        columns.append(np.hstack([valence, natural_orbitals(valence, density, threshold_on(side, threshold))]))
    return columns
