"""The natural orbitals that (T) is taken in, if it has a threshold of its own.

Each function gives the occupied and the virtual ones, as columns in the working orbitals.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .natural import natural_orbitals, threshold_on
from .working import WorkingOrbitals

PairDensities = Callable[[np.ndarray], Sequence[np.ndarray]]
"""Computes the density on each side for the pairs of some occupied vectors, all in the correlated columns."""


def of_molecule(orbitals: WorkingOrbitals, threshold: float, densities_of: PairDensities) -> list[np.ndarray]:
    """All occupied orbitals; the fragments' valence virtual ones, and beside them the natural orbitals of all pairs."""
    occupied, virtual = orbitals.sides
    have_all_pairs = sum(x.valence.shape[1] for x in occupied.fragments if x.density is not None) == occupied.size
    every = np.eye(occupied.size)
    density = np.sum([x.density for x in virtual.fragments], axis=0) if have_all_pairs else densities_of(every)[1]
    valence = np.hstack([np.empty((virtual.size, 0)), *(x.valence for x in virtual.fragments)])
    return [every, orbitals.rotations[1].T @ np.hstack([valence, natural_orbitals(valence, density, threshold)])]


def of_fragment(
    orbitals: WorkingOrbitals, number: int, threshold: float, densities_of: PairDensities
) -> list[np.ndarray]:
    """Its valence orbitals, and beside them the natural orbitals of its own pairs, as far as any domain reaches."""
    own, columns = [side.fragments[number] for side in orbitals.sides], []
    densities = densities_of(own[0].valence) if own[0].density is None else [x.density for x in own]
    for kind, rotation in enumerate(orbitals.rotations):
        valence, density = orbitals.valence(kind, number), rotation.T @ densities[kind] @ rotation
        columns.append(np.hstack([valence, natural_orbitals(valence, density, threshold_on(kind, threshold))]))
    return columns
