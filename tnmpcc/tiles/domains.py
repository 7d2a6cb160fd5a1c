"""Each tile's fragment and domain, drawn from the densities of its pairs just as a local fragment's are."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod, sqrt

import numpy as np

from ..chemistry import compression
from ..chemistry.basis import atoms_of_functions
from ..chemistry.orbitals.fragments import Tile
from ..chemistry.orbitals.natural import with_natural_orbitals, within_domain
from ..chemistry.orbitals.partition import Partition, tile_partitions
from ..chemistry.reference import Reference
from ..executor.threads import in_parallel, threads_within
from ..sides import has_amplitudes, into_channels
from ..stages.budget import Budget
from ..stages.mean_field import whole_integrals
from ..stages.natural import mp2_pass
from ..stages.options import Options
from ..stages.runner import Runner
from .groups import Group
from .settings import Settings

FITTING_POPULATION = 10
"""An atom lends its fitting functions if the domain's population on it is above this times the threshold's root."""
DRAWING_MATRICES = 16
"""Drawing one tile's orbitals takes about so many matrices over the basis functions."""


@dataclass(frozen=True, eq=False)
class TileInput:
    """All that a tile's calculation needs beside the molecule. It is small enough to be sent to a worker."""

    number: int
    atoms: Group
    partition: Partition
    """This has the orbitals of the tile's domain, as if the molecule had no others."""
    fitting_atoms: frozenset[int]

    @property
    def domain(self) -> compression.Domain:
        return compression.Domain(_by_channel(self.partition), self.fitting_atoms)

    @cached_property
    def work(self) -> int:
        """A number that is roughly in proportion to the tile's time. It is zero if the fragment has no amplitudes."""
        (counts,) = self.partition.counts
        return has_amplitudes(counts) * _singles(counts) * _singles(self.partition.sizes)


def input_bytes(functions: int, orbitals: tuple[int, ...]) -> int:
    """Return the size of a tile's input, with so many basis functions, and so many orbitals on each side."""
    return 8 * sum(count * (functions + 3 * count) for count in orbitals)


def mp2_and_tiles(
    reference: Reference,
    settings: Settings,
    options: Options,
    budget: Budget,
    runner: Runner,
    progress: Callable[[float], None],
) -> tuple[float, list[TileInput]]:
    """Return the whole molecule's MP2 energy, and the input of each tile."""
    mol = reference.mol
    thresholds = settings.thresholds
    tiles = [Tile(atoms, thresholds.natural) for atoms in settings.groups]
    partitions = tile_partitions(mol, reference.mo_coeff, reference.occupations, reference.frozen, tiles)
    paired = [partition.paired(0) for partition in partitions]
    found = mp2_pass(
        reference, partitions[0], whole_integrals(reference, budget, runner), paired, options, budget, runner, progress
    )

    overlaps, vectors = np.linalg.eigh(mol.intor_symmetric("int1e_ovlp"))
    to_lowdin = vectors * np.sqrt(abs(overlaps)) @ vectors.T

    def input_of(number: int) -> TileInput:
        whole = within_domain(
            with_natural_orbitals(partitions[number], {0: found.densities[number]}), thresholds.domain
        )
        partition = replace(whole, sides=[side.domain_alone() for side in whole.sides])
        channels = _by_channel(partition)
        by_function = np.square(to_lowdin @ np.hstack(channels)).sum(axis=1) / len(channels)
        populations = np.bincount(atoms_of_functions(mol), by_function, mol.natm)
        near = np.flatnonzero(populations >= FITTING_POPULATION * sqrt(thresholds.domain)).tolist()
        atoms = settings.groups[number]
        return TileInput(number, atoms, partition, frozenset([*atoms, *near]))

    threads = threads_within(budget.free_bytes - found.dimensions.density_bytes, 8 * DRAWING_MATRICES * mol.nao**2)
    return found.energies["energy"], in_parallel(input_of, range(len(tiles)), threads)


def _by_channel(partition: Partition) -> list[np.ndarray]:
    """Return the occupied and then the virtual orbitals of each channel, in the basis functions."""
    return [np.hstack([side.coefficients for side in sides]) for sides in partition.channels]


def _singles(counts: tuple[int, ...]) -> int:
    """Return the number of occupied orbitals in all channels, times that of the virtual ones."""
    return prod(map(sum, zip(*into_channels(counts), strict=True)))
