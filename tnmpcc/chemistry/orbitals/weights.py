"""Smooth weights, which share the occupied orbitals among the atoms. Tiles and natural fragments both take them.

B[i,μ] holds the overlaps of all occupied orbitals with the orthogonalized minimal basis, and U = (B Bᵀ)^-½ B. The
weight of some functions μ is the matrix W[i,k] = Σ U[i,μ] U[k,μ]. Since U Uᵀ = 1, the weights of all add up to one.

An orbital that the minimal basis misses, such as a Rydberg one, would make B Bᵀ singular. As it nears that, B gets
further columns, which share it by its Löwdin populations in the molecule's own basis.
"""

from __future__ import annotations

from collections.abc import Callable
from math import ceil
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data import elements
from scipy.spatial.distance import cdist

from ..basis import atoms_of_functions, real_atoms
from ..matrices import Matrix
from .avas import Function, minimal_molecule, valence_shells
from .fragments import AVAS

LEAST_WEIGHT = 1e-4
"""The eigenvectors of W above this are the own orbitals of a tile or a fragment."""
FAINT = 0.01
"""Below this eigenvalue of B Bᵀ, the Löwdin populations begin to take over."""


class MinimalBasis:
    """The occupied and valence shells of all real atoms."""

    def __init__(self, mol: Any):
        self.mol = mol
        self._atoms = real_atoms(mol)
        self._minimal = minimal_molecule(mol, self._atoms, AVAS.minao)
        labels = self._minimal.ao_labels(fmt=False)
        listed = [Function(self._atoms[atom], shell, component) for atom, _, shell, component in labels]
        shells = {atom: _shells_of(mol, atom) for atom in self._atoms}
        self._kept = [n for n, function in enumerate(listed) if function.shell in shells[function.atom]]
        self.functions = [listed[n] for n in self._kept]

    def overlap(self) -> np.ndarray:
        """Return the overlaps of the minimal functions with each other."""
        return self._minimal.intor_symmetric("int1e_ovlp")[np.ix_(self._kept, self._kept)]

    def cross_overlap(self) -> np.ndarray:
        """Return the overlaps of the molecule's basis functions, as rows, with the minimal ones."""
        return gto.intor_cross("int1e_ovlp", self.mol, self._minimal)[:, self._kept]

    def shares_of_basis(self, is_chosen: np.ndarray) -> np.ndarray:
        """Return, for each basis function, the part of its atom's minimal functions that is chosen.

        The functions of a ghost count with the nearest real atom.
        """
        atoms = np.array([function.atom for function in self.functions])
        shares = np.array([is_chosen[atoms == atom].mean() for atom in self._atoms])
        positions = self.mol.atom_coords()
        nearest = cdist(positions, positions[self._atoms]).argmin(axis=1)
        return shares[nearest[atoms_of_functions(self.mol)]]

    def gradient(self, by_overlap: np.ndarray, by_cross_overlap: np.ndarray) -> np.ndarray:
        """Return the gradient by the atoms' positions, from the slopes by `overlap` and by `cross_overlap`."""
        kept = self._kept
        cross = gto.intor_cross("int1e_ipovlp", self.mol, self._minimal)[:, :, kept] * by_cross_overlap
        own = self._minimal.intor("int1e_ipovlp")[:, kept][:, :, kept] * (by_overlap + by_overlap.T)
        gradient = np.zeros((self.mol.natm, 3))
        np.subtract.at(gradient, atoms_of_functions(self.mol), cross.sum(axis=2).T)
        np.add.at(gradient, [function.atom for function in self.functions], (cross.sum(axis=1) - own.sum(axis=2)).T)
        return gradient


class Weights:
    """The weights for one channel, as matrices through which slopes can be passed back.

    Args:
        minimal: The molecule's minimal basis.
        occupied: All occupied orbitals as columns, the frozen ones too.
        columns: The combinations of those between which W is wanted.
    """

    def __init__(self, minimal: MinimalBasis, occupied: np.ndarray, columns: np.ndarray):
        self._minimal = minimal
        self.occupied = Matrix(occupied)
        self.basis_overlap = Matrix(minimal.mol.intor_symmetric("int1e_ovlp"))
        self._overlap = Matrix(minimal.overlap())
        self._cross_overlap = Matrix(minimal.cross_overlap())

        on_minimal = self.occupied.T @ self._cross_overlap @ self._overlap.power(-0.5)
        total = on_minimal @ on_minimal.T
        on_basis = None
        if (total.eigen[0] < FAINT).any():
            on_basis = _fading_in(total) @ self.occupied.T @ self.basis_overlap.power(0.5)
            total = total + on_basis @ on_basis.T
        normalize = Matrix(columns.T) @ total.power(-0.5)
        self._on_minimal = normalize @ on_minimal
        self._on_basis = None if on_basis is None else normalize @ on_basis

    def of(self, is_wanted: Callable[[Function], bool]) -> Matrix:
        """Return the weight W of the minimal functions that pass this test."""
        is_chosen = np.array([is_wanted(function) for function in self._minimal.functions])
        weight = self._on_minimal.scaled(is_chosen) @ self._on_minimal.T
        if self._on_basis is None:
            return weight
        return weight + self._on_basis.scaled(self._minimal.shares_of_basis(is_chosen)) @ self._on_basis.T

    def gradient(self) -> np.ndarray:
        """Return the part of the gradient that comes from the minimal functions, once all slopes are passed back."""
        return self._minimal.gradient(self._overlap.slope, self._cross_overlap.slope)


def _fading_in(spanned: Matrix) -> Matrix:
    """Return a function of B Bᵀ that is zero from `FAINT` on, and rises smoothly to the root of that at zero."""
    lack = np.maximum(1 - spanned.eigen[0] / FAINT, 0)
    return spanned.function(FAINT**0.5 * lack**2, -2 * lack / FAINT**0.5, lack > 0)


def _shells_of(mol: Any, atom: int) -> set[str]:
    """Return the free atom's occupied and valence shells, without those that an ECP replaces."""
    symbol = mol.atom_pure_symbol(atom)
    shells = {(int(name[:-1]), "spdf".index(name[-1])) for name in valence_shells(symbol)}
    for angular, electrons in enumerate(elements.CONFIGURATION[elements.charge(symbol)]):
        shells |= {(angular + 1 + n, angular) for n in range(ceil(electrons / (4 * angular + 2)))}
    ordered = sorted(shells)
    is_kept = np.cumsum([4 * angular + 2 for _, angular in ordered]) > mol.atom_nelec_core(atom)
    return {f"{n}{'spdf'[angular]}" for (n, angular), kept in zip(ordered, is_kept, strict=True) if kept}
