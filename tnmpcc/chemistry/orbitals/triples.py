"""The natural orbitals that (T) is taken in, if it has a threshold of its own.

Each function gives them for every side, as columns in the working orbitals.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .natural import natural_orbitals, threshold_on
from .working import WorkingOrbitals

PairDensities = Callable[[Sequence[np.ndarray]], Sequence[np.ndarray]]
"""Such a function takes occupied vectors for each channel, and returns the density of their pairs on each side."""


def of_molecule(orbitals: WorkingOrbitals, threshold: float, densities_of: PairDensities) -> list[np.ndarray]:
    """Return all occupied orbitals, the fragments' virtual valence ones, and the natural orbitals of all pairs."""
    occupied = orbitals.partition.occupied
    known = [sum(np.square(x.paired).sum() for x in side.fragments if x.density is not None) for side in occupied]
    if np.allclose(known, [side.size for side in occupied], rtol=0, atol=1e-9):
        densities: Sequence = [sum(x.density for x in y.fragments if x.density is not None) for y in orbitals.sides]
    else:
        densities = densities_of([np.eye(side.size) for side in occupied])
    columns = []
    for side in orbitals.sides:
        if side.is_virtual:
            valence = np.hstack([np.empty((side.size, 0)), *(x.valence for x in side.fragments)])
            natural = natural_orbitals(valence, densities[side.place], threshold)
            columns.append(orbitals.rotations[side.place].T @ np.hstack([valence, natural]))
        else:
            columns.append(np.eye(side.size))
    return columns


def of_fragment(
    orbitals: WorkingOrbitals, number: int, threshold: float, densities_of: PairDensities
) -> list[np.ndarray]:
    """Return a fragment's orbitals for (T): its valence orbitals, and its own pairs' natural orbitals in any domain."""
    densities: Sequence = [side.fragments[number].density for side in orbitals.sides]
    if densities[0] is None:
        densities = densities_of(orbitals.partition.paired(number))
    columns = []
    for side, rotation in zip(orbitals.sides, orbitals.rotations, strict=True):
        valence = orbitals.valence(side, number)
        density = rotation.T @ densities[side.place] @ rotation
        columns.append(np.hstack([valence, natural_orbitals(valence, density, threshold_on(side, threshold))]))
    return columns
