"""Each tile's fragment and domain, cut from the natural orbitals of its pairs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod, sqrt
from typing import NamedTuple

import numpy as np

from ..chemistry import compression, meanfield
from ..chemistry.basis import atoms_of_functions
from ..chemistry.orbitals.natural import natural_orbitals, threshold_on
from ..chemistry.orbitals.partition import Side, has_amplitudes
from ..chemistry.orbitals.subspaces import NOISE, count_above
from ..chemistry.orbitals.weights import LEAST_WEIGHT, MinimalBasis, Weights
from ..chemistry.orbitals.working import WorkingOrbitals
from ..solvers.calculation import environment_alone
from ..stages.setup import Setup
from .densities import tile_densities
from .groups import Group
from .settings import Thresholds

FITTING_POPULATION = 10
"""Times the root of the domain's threshold. An atom with less of the domain's orbitals lends no fitting functions."""


@dataclass(frozen=True)
class Domain:
    """All that a tile's calculation needs beside the molecule. It is small enough to be sent to a worker."""

    number: int
    atoms: Group
    orbitals: Sequence[np.ndarray]
    """Each side has its orbitals in the basis functions: the tile's own, the rest of its fragment, the environment."""
    counts: tuple[int, ...]
    """The fragment has so many orbitals on each side."""
    own: Sequence[int]
    counted: Sequence[np.ndarray]
    """Each channel has its number of own orbitals in `own`, and here the columns that give W times their transposes."""
    densities: Sequence[np.ndarray]
    """The tile's pairs have these densities on the sides."""
    fock: Sequence[np.ndarray]
    """Each of the `channels` has its Fock matrix here."""
    fitting_atoms: frozenset[int]

    @property
    def channels(self) -> list[np.ndarray]:
        """The occupied and then the virtual orbitals of each."""
        return _by_channel(self.orbitals)

    @property
    def of_integrals(self) -> compression.Domain:
        return compression.Domain(self.channels, self.fitting_atoms)

    @property
    def work(self) -> int:
        """Roughly in proportion to its time. It is zero if the fragment has no amplitudes."""
        sizes = [x.shape[1] for x in self.orbitals]
        return has_amplitudes(self.counts) * prod(sum(x[n::2]) for x in (self.counts, sizes) for n in (0, 1))


def _by_channel(sides: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [np.hstack(sides[n : n + 2]) for n in range(0, len(sides), 2)]


class _Weight(NamedTuple):
    """One tile's W on one channel's working occupied orbitals."""

    vectors: np.ndarray
    """These are the eigenvectors of the weight, the heaviest first."""
    roots: np.ndarray
    own: int
    """How many of them are the tile's own orbitals."""

    @property
    def factor(self) -> np.ndarray:
        return self.vectors * self.roots


def mp2_and_domains(
    setup: Setup, groups: Sequence[Group], thresholds: Thresholds, progress: Callable[[float], None]
) -> tuple[float, list[Domain]]:
    """Return the MP2 energy and each tile's domain, from the set-up of the whole molecule without fragments."""
    orbitals, weights = setup.orbitals, _weights(setup.orbitals, groups)
    energy, stacks = tile_densities(setup, [[x.factor[:, : x.own] for x in tile] for tile in weights], progress)
    if orbitals.drive_singles:
        energy = environment_alone(orbitals.mf, setup.options)["energy"]
    overlaps, vectors = np.linalg.eigh(orbitals.mol.intor_symmetric("int1e_ovlp"))
    to_lowdin, atoms = vectors * np.sqrt(abs(overlaps)) @ vectors.T, atoms_of_functions(orbitals.mol)

    def domain(number: int) -> Domain:
        densities, own = [stacks[space][number] for space in setup.method.sides], weights[number]
        cuts = (_cut(x, own[x.channel], y, thresholds) for x, y in zip(orbitals.sides, densities, strict=True))
        taken, counts = zip(*cuts, strict=True)
        columns = [x @ y for x, y in zip(orbitals.coefficients.values(), taken, strict=True)]
        channels = _by_channel(columns)
        populations = np.bincount(atoms, np.square(to_lowdin @ np.hstack(channels)).sum(axis=1), orbitals.mol.natm)
        is_near = populations / len(channels) >= FITTING_POPULATION * sqrt(thresholds.domain)
        return Domain(
            number,
            groups[number],
            columns,
            counts,
            own=[x.own for x in own],
            counted=[x.T @ y.factor for x, y in zip(taken[::2], own, strict=True)],
            densities=[x.T @ y @ x for x, y in zip(taken, densities, strict=True)],
            fock=[x.T @ y @ x for x, y in zip(channels, orbitals.fock_and_energy[0], strict=True)],
            fitting_atoms=frozenset([*groups[number], *np.flatnonzero(is_near).tolist()]),
        )

    return energy, list(map(domain, range(len(groups))))


def _cut(side: Side, weight: _Weight, density: np.ndarray, thresholds: Thresholds) -> tuple[np.ndarray, int]:
    """The domain's orbitals on one side, and how many of them are the fragment's."""
    own = np.empty((side.size, 0)) if side.is_virtual else weight.vectors[:, : weight.own]
    fragment = np.hstack([own, natural_orbitals(own, density, threshold_on(side, thresholds.natural))])
    environment = natural_orbitals(fragment, density, threshold_on(side, thresholds.domain))
    return np.hstack([fragment, environment]), fragment.shape[1]


def _weights(orbitals: WorkingOrbitals, groups: Sequence[Group]) -> list[list[_Weight]]:
    """The weight of each tile, in each channel."""
    minimal = MinimalBasis(orbitals.mol)
    channels = []
    for side, is_occupied in zip(orbitals.sides[::2], meanfield.occupations(orbitals.mf) > 0, strict=True):
        working = np.eye(len(is_occupied))[np.ix_(is_occupied, side.columns)] @ orbitals.rotations[side.place]
        channels.append(Weights(minimal, orbitals.mo_coeff[side.channel][:, is_occupied], working))
    return [[_weight_of(group, weights) for weights in channels] for group in groups]


def _weight_of(group: Group, weights: Weights) -> _Weight:
    values, vectors = weights.of(lambda function: function.atom in group).eigen
    rank = count_above(values, NOISE)
    return _Weight(vectors[:, :rank], np.sqrt(values[:rank]), count_above(values, LEAST_WEIGHT))
