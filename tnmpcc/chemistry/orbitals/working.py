"""The orbitals that a calculation runs in."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import integrals, meanfield
from .fragments import Fragment
from .natural import with_natural_orbitals, within_domain
from .partition import Partition, partition
from .selections import check_degeneracies, selections

LARGEST_GRADIENT = 1e-3


class WorkingOrbitals:
    """The correlated orbitals, or those of a domain, with the fragments first, and their Fock matrix.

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

    def finish(self, densities: Mapping[int, Sequence[np.ndarray]], domain: float | None) -> None:
        """The densities go by the fragment's number and then by side, and are in the correlated columns."""
        fragments, sides = self.partition.fragments, []
        for kind, side in enumerate(self.sides):
            own = [
                x._replace(density=densities[n][kind]) if n in densities else x for n, x in enumerate(side.fragments)
            ]
            sides.append(with_natural_orbitals(replace(side, fragments=own), kind, fragments, self.warn))
        whole = Partition(sides[0], sides[1], fragments)
        self.partition, self.held_fragments = whole.without_empty(self.warn), whole.held()
        if domain is not None and not self.is_empty:
            occupied, virtual = (within_domain(side, kind, domain) for kind, side in enumerate(self.sides))
            self.partition = replace(self.partition, occupied=occupied, virtual=virtual)

    @property
    def sides(self) -> tuple[Any, Any]:
        return self.partition.occupied, self.partition.virtual

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing to correlate."""
        return not all(side.size for side in self.sides)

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

    def valence(self, kind: int, number: int) -> np.ndarray:
        """A fragment's occupied (0) or virtual (1) orbitals before natural ones joined, in the working orbitals."""
        return self.rotations[kind].T @ self.sides[kind].fragments[number].valence

    @property
    def projector(self) -> np.ndarray:
        """On the occupied ones of those, in all fragments."""
        own = [self.valence(0, number) for number in range(len(self.partition.fragments))]
        return sum((x @ x.T for x in own), np.zeros((self.sides[0].size,) * 2))

    def check_brillouin(self) -> None:
        """Plain MP2 has no singles, which only Hartree-Fock's own orbitals can do without."""
        occupied, virtual = (side.coefficients for side in self.sides)
        if (norm := np.linalg.norm(occupied.T @ self.fock_and_energy[0] @ virtual)) > LARGEST_GRADIENT:
            self.warn(
                f"the orbitals are not Hartree-Fock's (the norm of f_ov is {norm:.1e} Eh), and the MP2 energy around a "
                "domain leaves out their singles. Converge the mean field, or leave domain out."
            )

    def fock(self, block: str) -> np.ndarray:
        return self.coefficients[block[0]].T @ self.fock_and_energy[0] @ self.coefficients[block[1]]
