"""Each tile's fragment and domain, drawn from the densities of its pairs just as a local fragment's are."""

from __future__ import annotations

from collections.abc import Callable, Sequence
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
from .settings import Settings, scale_of

FITTING_POPULATION = 10
"""An atom lends its fitting functions if the domain's population on it is above this times the threshold's root."""
SAME_OCCUPATIONS = 2e-6, 2e-4
"""Two tiles count as equal if the relative difference of their occupations is below `conv_tol`.

For that, `conv_tol` is clipped to these limits. The upper one lets coordinates with four decimals pass as symmetric.
"""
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
    scale: float
    """The tile's thresholds are so many times those of the run."""

    @property
    def domain(self) -> compression.Domain:
        return compression.Domain(_by_channel(self.partition), self.fitting_atoms)

    @cached_property
    def work(self) -> int:
        """A number that is roughly in proportion to the tile's time. It is zero if the fragment has no amplitudes."""
        (counts,) = self.partition.counts
        return _singles(counts) * _singles(self.partition.sizes) if has_amplitudes(counts) else 0

    def is_image_of(self, other: TileInput, conv_tol: float) -> bool:
        """Return whether a symmetry of the molecule and of its mean field makes this tile equal to the other.

        Their natural orbitals' occupations tell. Those feel a field, a basis or a broken symmetry as the gain does.
        """
        if (self.partition.sizes, self.partition.counts) != (other.partition.sizes, other.partition.counts):
            return False
        difference = np.linalg.norm(self._occupations - other._occupations)
        return bool(difference <= np.clip(conv_tol, *SAME_OCCUPATIONS) * np.linalg.norm(self._occupations))

    @cached_property
    def _occupations(self) -> np.ndarray:
        densities = (side.fragments[0].density for side in self.partition.sides)
        return np.concatenate([np.linalg.eigvalsh(density) for density in densities if density is not None])


def input_bytes(functions: int, orbitals: tuple[int, ...]) -> int:
    """Return the size of a tile's input, with so many basis functions, and so many orbitals on each side."""
    return 8 * sum(count * (functions + 3 * count) for count in orbitals)


def mp2_and_tiles(
    reference: Reference,
    settings: Settings,
    numbers: Sequence[int],
    options: Options,
    budget: Budget,
    runner: Runner,
    progress: Callable[[float], None],
) -> tuple[float, list[TileInput]]:
    """Return the whole molecule's MP2 energy, and the inputs of the tiles with these numbers."""
    mol = reference.mol
    tiles = [Tile(settings.groups[number], settings.thresholds.natural) for number in numbers]
    partitions = tile_partitions(mol, reference.mo_coeff, reference.occupations, reference.frozen, tiles)
    paired = [partition.paired(0) for partition in partitions]
    found = mp2_pass(
        reference, partitions[0], whole_integrals(reference, budget, runner), paired, options, budget, runner, progress
    )

    overlaps, vectors = np.linalg.eigh(mol.intor_symmetric("int1e_ovlp"))
    to_lowdin = vectors * np.sqrt(abs(overlaps)) @ vectors.T

    def input_of(place: int) -> TileInput:
        atoms = settings.groups[numbers[place]]
        scale = scale_of(float(np.mean([np.square(vectors).sum() for vectors in paired[place]])))
        thresholds = settings.thresholds.scaled(scale)
        first = replace(partitions[place], fragments=[Tile(atoms, thresholds.natural)])
        whole = within_domain(with_natural_orbitals(first, {0: found.densities[place]}), thresholds.domain)
        partition = replace(whole, sides=[side.domain_alone() for side in whole.sides])
        channels = _by_channel(partition)
        by_function = np.square(to_lowdin @ np.hstack(channels)).sum(axis=1) / len(channels)
        populations = np.bincount(atoms_of_functions(mol), by_function, mol.natm)
        near = np.flatnonzero(populations >= FITTING_POPULATION * sqrt(thresholds.domain)).tolist()
        return TileInput(numbers[place], atoms, partition, frozenset([*atoms, *near]), scale)

    threads = threads_within(budget.free_bytes - found.dimensions.density_bytes, 8 * DRAWING_MATRICES * mol.nao**2)
    return found.energies["energy"], in_parallel(input_of, range(len(tiles)), threads)


def _by_channel(partition: Partition) -> list[np.ndarray]:
    """Return the occupied and then the virtual orbitals of each channel, in the basis functions."""
    return [np.hstack([side.coefficients for side in sides]) for sides in partition.channels]


def _singles(counts: tuple[int, ...]) -> int:
    """Return the number of occupied orbitals in all channels, times that of the virtual ones."""
    return prod(map(sum, zip(*into_channels(counts), strict=True)))
