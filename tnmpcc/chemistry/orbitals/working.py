"""The orbitals that a calculation runs in."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import meanfield
from .fragments import Fragment
from .matching import signature
from .natural import with_natural_orbitals, within_domain
from .partition import Partition, Side, has_amplitudes, partition
from .selections import check_degeneracies, selections

LARGEST_GRADIENT = 1e-3


class WorkingOrbitals:
    """The correlated orbitals, or those of a domain, with the fragments first, and their Fock matrix.

    Making them needs no two-electron integral. The Fock matrix, which does, is built when first used. Natural orbitals
    need the `densities` of the fragments' pairs, which `finish` takes.
    """

    mf: Any = None
    """The mean field, unless the orbitals were given with their Fock matrix."""
    _selections: Sequence[Any] = ()
    _allow_unconverged = False

    def __init__(self, mol: Any, auxmol: Any, mo_coeff: Any, partition: Partition, warn: Callable[[str], None]):
        self.mol, self.auxmol, self.partition, self.warn = mol, auxmol, partition, warn
        self.mo_coeff = mo_coeff
        """A matrix for each channel: the one of a closed shell, or the two spins."""
        self.held_fragments: list[Fragment] = []
        """Each fragment that was asked for has a counterpart here, which has the same size at any geometry."""

    @classmethod
    def of(
        cls,
        mf: Any,
        auxmol: Any,
        mo_coeff: Any,
        frozen: Any,
        fragments: Sequence[Fragment],
        warn: Callable[[str], None],
        *,
        allow_unconverged: bool = False,
    ) -> WorkingOrbitals:
        mo_coeff, occupations = meanfield.checked_orbitals(mf, mo_coeff), meanfield.occupations(mf)
        parts = partition(mf.mol, mo_coeff, occupations, frozen, fragments, warn)
        orbitals = cls(mf.mol.copy(), auxmol, mo_coeff, parts, warn)  # the user may move their molecule in place
        orbitals._allow_unconverged = allow_unconverged
        orbitals.mf, orbitals._selections = mf, selections(frozen, fragments, occupations)
        return orbitals

    def finish(self, densities: Mapping[int, Sequence[np.ndarray]], domain: float | None) -> None:
        """The densities go by the fragment's number and then by side, and are in the correlated columns."""
        fragments, sides = self.partition.fragments, []
        for side in self.sides:
            own = [
                x._replace(density=densities[n][side.place]) if n in densities else x
                for n, x in enumerate(side.fragments)
            ]
            sides.append(with_natural_orbitals(replace(side, fragments=own), fragments))
        self.as_drawn = Partition(sides, fragments)
        """This partition also has the fragments without amplitudes, since they have shaped the others."""
        self.partition, self.held_fragments = self.as_drawn.without_empty(self.warn), self.as_drawn.held()
        if domain is not None and not self.is_empty:
            self.partition = replace(self.partition, sides=[within_domain(side, domain) for side in self.sides])

    @property
    def sides(self) -> Sequence[Side]:
        return self.partition.sides

    @property
    def is_open(self) -> bool:
        return len(self.mo_coeff) > 1

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing to correlate."""
        return not has_amplitudes([side.size for side in self.sides])

    @cached_property
    def signature(self) -> np.ndarray:
        return signature(self.mol, self.auxmol)

    @cached_property
    def fock_and_energy(self) -> tuple[np.ndarray, float]:
        fock, energy = meanfield.verified_fock_and_energy(self.mf, self.mo_coeff, self._allow_unconverged, self.warn)
        for matrix, picked in zip(self.mo_coeff.mT @ fock @ self.mo_coeff, self._selections, strict=True):
            check_degeneracies(matrix, picked, self.warn)
        return fock, energy

    @cached_property
    def rotations(self) -> list[np.ndarray]:
        """The rotation of each side from its correlated columns of `mo_coeff` to the working orbitals."""
        return [side.rotation(self.fock_and_energy[0]) for side in self.sides]

    @cached_property
    def coefficients(self) -> dict[str, np.ndarray]:
        """The working orbitals in the basis functions, under the keys of their sides."""
        return {side.key: side.coefficients @ x for side, x in zip(self.sides, self.rotations, strict=True)}

    def of_channel(self, block: str) -> dict[str, np.ndarray]:
        """Return the working orbitals of the channel that a block is in, under the keys "o" and "v"."""
        return {key.lower(): x for key, x in self.coefficients.items() if key.islower() == block.islower()}

    def valence(self, place: int, number: int) -> np.ndarray:
        """A fragment's orbitals on one side before natural ones joined, in the working orbitals."""
        return self.rotations[place].T @ self.sides[place].fragments[number].valence

    def counted(self, channel: int, number: int) -> np.ndarray:
        """The occupied vectors whose pairs a fragment's local energy counts. Times their transposes, they are W."""
        return self.rotations[2 * channel].T @ self.sides[2 * channel].fragments[number].counted

    @property
    def projectors(self) -> list[np.ndarray]:
        """The weight W of all fragments together, for each channel."""
        numbers, sides = range(len(self.partition.fragments)), self.sides[::2]
        own = (np.hstack([np.empty((x.size, 0)), *(self.counted(x.channel, n) for n in numbers)]) for x in sides)
        return [x @ x.T for x in own]

    @property
    def drive_singles(self) -> bool:
        """Whether f_ov is not zero, as in ROHF, so that plain MP2 is not the environment's energy."""
        columns = {side.key: side.coefficients for side in self.sides}
        blocks = (x.key + y.key for x, y in zip(self.sides[::2], self.sides[1::2], strict=True))
        return any(np.linalg.norm(self.fock(block, columns)) > LARGEST_GRADIENT for block in blocks)

    @property
    def rough_energies(self) -> list[np.ndarray]:
        """Rough orbital energies for each side. An open shell needs its Fock matrices, as ROHF's are neither spin's."""
        if self.is_open:
            return [self.fock(2 * side.key, {side.key: side.coefficients}).diagonal() for side in self.sides]
        return [np.asarray(self.mf.mo_energy)[side.columns] for side in self.sides]

    def fock(self, block: str, coefficients: Mapping[str, np.ndarray] | None = None) -> np.ndarray:
        """Such as "ov", by default in the working orbitals."""
        left, right = ((coefficients or self.coefficients)[key] for key in block)
        return left.T @ self.fock_and_energy[0][int(block.isupper())] @ right
