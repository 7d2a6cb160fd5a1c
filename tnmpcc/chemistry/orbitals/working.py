"""The orbitals that a calculation runs in."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...sides import channel_of, without_spin
from ..reference import Reference
from .natural import with_natural_orbitals, within_domain
from .partition import Partition, SideOrbitals

LARGEST_GRADIENT = 1e-3
"""If f_ov has a larger norm than this, it is more than the error of an SCF."""


@dataclass(frozen=True, eq=False)
class WorkingOrbitals:
    """The correlated orbitals, or those of a domain, with the fragments first.

    Each fragment has a diagonal Fock matrix in them, and so has the environment.
    """

    reference: Reference
    partition: Partition
    as_drawn: Partition
    """This partition also has the fragments without amplitudes, since they have shaped the others."""

    @classmethod
    def of(
        cls,
        reference: Reference,
        first: Partition,
        densities: Mapping[int, Sequence[np.ndarray]],
        domain: float | None,
        warn: Callable[[str], None],
    ) -> WorkingOrbitals:
        """Return the orbitals that follow from the fragments' `first` orbitals, and from their pairs' densities."""
        as_drawn = with_natural_orbitals(first, densities)
        partition = as_drawn.without_empty(warn)
        if domain is not None and not partition.is_empty:
            partition = within_domain(partition, domain)
        return cls(reference, partition, as_drawn)

    @property
    def sides(self) -> Sequence[SideOrbitals]:
        return self.partition.sides

    @cached_property
    def rotations(self) -> list[np.ndarray]:
        """The rotation of each side from its correlated columns of `mo_coeff` to the working orbitals."""
        return [side.rotation(self.reference.fock) for side in self.sides]

    @cached_property
    def coefficients(self) -> dict[str, np.ndarray]:
        """The working orbitals in the basis functions, under the keys of their sides."""
        return {side.key: side.coefficients @ self.rotations[side.place] for side in self.sides}

    def of_channel(self, block: str) -> dict[str, np.ndarray]:
        """Return the working orbitals of the channel that a block is in, under the keys "o" and "v"."""
        sides = self.partition.channels[channel_of(block)]
        return {without_spin(side.key): self.coefficients[side.key] for side in sides}

    def fock(self, block: str) -> np.ndarray:
        """Return a block of the Fock matrix, such as "ov"."""
        return self.reference.fock_block(block, self.coefficients)

    def valence(self, side: SideOrbitals, number: int) -> np.ndarray:
        """Return the orbitals that a fragment had on one side before natural ones joined."""
        return self.rotations[side.place].T @ side.fragments[number].valence

    def counted(self, side: SideOrbitals, number: int) -> np.ndarray:
        """Return the occupied vectors whose pairs a fragment's local energy counts, each times its weight's root."""
        return self.rotations[side.place].T @ side.fragments[number].counted

    @property
    def projectors(self) -> list[np.ndarray]:
        """The weight W of all fragments together, for each channel."""
        projectors = []
        for side in self.partition.occupied:
            counted = (self.counted(side, number) for number in range(len(side.fragments)))
            projectors.append(sum((x @ x.T for x in counted), np.zeros((side.size, side.size))))
        return projectors


def drives_singles(reference: Reference, partition: Partition) -> bool:
    """Return whether f_ov is not zero, as in ROHF, so that plain MP2 is not the environment's energy."""
    columns = {side.key: side.coefficients for side in partition.sides}
    blocks = (sides.occupied.key + sides.virtual.key for sides in partition.channels)
    return any(np.linalg.norm(reference.fock_block(block, columns)) > LARGEST_GRADIENT for block in blocks)
