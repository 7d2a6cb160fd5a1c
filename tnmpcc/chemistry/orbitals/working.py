"""The orbitals that a calculation runs in."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .. import integrals, meanfield
from .fragments import Fragment
from .natural import with_natural_orbitals
from .partition import Partition, partition
from .selections import check_degeneracies, selections


class WorkingOrbitals:
    """The correlated orbitals with the fragments first, and their Fock matrix.

    Making them needs no two-electron integral. The Fock matrix, which does, is built when first used. Natural orbitals
    need the `densities` of the fragments' pairs, which `finish` takes.
    """

    def __init__(
        self,
        mf: Any,
        auxmol: Any,
        mo_coeff: Any,
        frozen: Any,
        fragments: Sequence[Fragment],
        warn: Callable[[str], None],
    ):
        self.mf, self.mol, self.auxmol, self.warn = mf, mf.mol, auxmol, warn
        self.mo_coeff = meanfield.checked_orbitals(mf, mo_coeff)
        self.partition = partition(mf.mol, self.mo_coeff, mf.mo_occ, frozen, fragments, warn)
        self._selections = selections(frozen, fragments, mf.mo_occ)
        self.held_fragments: list[Fragment] = []
        """For each fragment that was asked for, one that has the same size at any geometry."""

    def finish(self, densities: Sequence[Mapping[int, np.ndarray]]) -> None:
        """The densities are in the correlated columns of `mo_coeff`, by side and by the fragment's number."""
        fragments = self.partition.fragments
        occupied, virtual = (
            with_natural_orbitals(side, kind, fragments, densities[kind], self.warn) if densities[kind] else side
            for kind, side in enumerate(self.sides)
        )
        whole = Partition(occupied, virtual, fragments)
        self.partition = whole.without_empty(self.warn)
        self.held_fragments = whole.held()

    @property
    def sides(self) -> tuple[Any, Any]:
        return self.partition.occupied, self.partition.virtual

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing to correlate."""
        return not all(len(side.columns) for side in self.sides)

    @cached_property
    def signature(self) -> np.ndarray:
        return integrals.signature(self.mol, self.auxmol)

    @cached_property
    def fock_and_energy(self) -> tuple[np.ndarray, float]:
        fock, energy = meanfield.verified_fock_and_energy(self.mf, self.mo_coeff, self.warn)
        check_degeneracies(self.mo_coeff.T @ fock @ self.mo_coeff, self._selections, self.warn)
        return fock, energy

    @cached_property
    def rotations(self) -> list[np.ndarray]:
        """From the correlated occupied and virtual columns of `mo_coeff` to the working orbitals."""
        return [side.rotation(self.fock_and_energy[0]) for side in self.sides]

    @cached_property
    def coefficients(self) -> dict[str, np.ndarray]:
        """Of the occupied ("o") and the virtual ("v") ones."""
        return {key: side.coefficients @ x for key, side, x in zip("ov", self.sides, self.rotations, strict=True)}

    def fock(self, block: str) -> np.ndarray:
        return self.coefficients[block[0]].T @ self.fock_and_energy[0] @ self.coefficients[block[1]]
