"""Each tile's weight W on the occupied orbitals: the projector on its intrinsic atomic orbitals (IAOs, Knizia).

The weights add up to one. PySCF's own IAOs are not used, since its reference basis fails for ECPs and some elements.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data import elements
from scipy.linalg import orth, polar

from ..basis import atoms_of_functions
from .avas import minimal_molecule, valence_shells
from .fragments import AVAS

LEAST_OVERLAP = 0.5
"""An occupied orbital that overlaps less with the free atoms' orbitals, such as a Rydberg one, has no IAOs."""


class Weights:
    def __init__(self, mol: Any, groups: Sequence[Sequence[int]]):
        self._mol, self._groups = mol, groups
        atoms = sorted(atom for group in groups for atom in group)
        minimal = minimal_molecule(mol, atoms, AVAS.minao)
        shells = [_shells_of(mol, atom) for atom in atoms]
        chosen = [n for n, (atom, _, shell, _) in enumerate(minimal.ao_labels(fmt=False)) if shell in shells[atom]]
        self._atoms = np.take(atoms, atoms_of_functions(minimal)[chosen])
        self._cross = gto.intor_cross("int1e_ovlp", mol, minimal)[:, chosen]
        self._overlap = minimal.intor_symmetric("int1e_ovlp")[np.ix_(chosen, chosen)]

    def of(self, mo_coeff: np.ndarray, is_occupied: np.ndarray) -> list[np.ndarray]:
        """For each tile, W between the occupied ones among all the orbitals of one channel."""
        if not is_occupied.any():
            return [np.zeros((0, 0))] * len(self._groups)
        reference = mo_coeff.T @ self._cross
        projected = reference @ np.linalg.solve(self._overlap, reference.T)
        squares, vectors = np.linalg.eigh(projected[np.ix_(is_occupied, is_occupied)])
        is_spanned = squares > LEAST_OVERLAP**2
        spanned = np.eye(len(reference))[:, is_occupied] @ vectors[:, is_spanned]
        weights = self._by_tile(_intrinsic(reference, projected, spanned)[is_occupied], self._atoms)
        if not is_spanned.all():
            # The rest is shared by Löwdin's populations on the real atoms.
            atoms, rest = atoms_of_functions(self._mol), vectors[:, ~is_spanned]
            is_real = np.isin(atoms, np.concatenate(self._groups))
            in_functions = polar((polar(mo_coeff)[0][:, is_occupied] @ rest)[is_real])[0]
            more = self._by_tile(rest @ in_functions.T, atoms[is_real])
            weights = [x + y for x, y in zip(weights, more, strict=True)]
        return weights

    def _by_tile(self, columns: np.ndarray, atoms: np.ndarray) -> list[np.ndarray]:
        return [(own := columns[:, np.isin(atoms, group)]) @ own.T for group in self._groups]


def _intrinsic(reference: np.ndarray, projected: np.ndarray, occupied: np.ndarray) -> np.ndarray:
    """Orthogonal IAOs, which span the occupied vectors exactly. All of these are columns in orthonormal orbitals."""
    if not occupied.size:
        return np.zeros(reference.shape)
    depolarized = orth(projected @ occupied)
    inside = depolarized @ (depolarized.T @ reference)
    outside = reference - inside
    return polar(outside + occupied @ (occupied.T @ (inside - outside)))[0]


def _shells_of(mol: Any, atom: int) -> set[str]:
    """The free atom's occupied and valence shells, without those that an ECP replaces."""
    symbol = mol.atom_pure_symbol(atom)
    shells = {(int(name[:-1]), "spdf".index(name[-1])) for name in valence_shells(symbol)}
    for angular, electrons in enumerate(elements.CONFIGURATION[elements.charge(symbol)]):
        shells |= {(angular + 1 + n, angular) for n in range(ceil(electrons / (4 * angular + 2)))}
    ordered = sorted(shells)
    is_kept = np.cumsum([4 * angular + 2 for _, angular in ordered]) > mol.atom_nelec_core(atom)
    return {f"{n}{'spdf'[angular]}" for (n, angular), kept in zip(ordered, is_kept, strict=True) if kept}
