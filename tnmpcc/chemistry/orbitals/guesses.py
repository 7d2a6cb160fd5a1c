"""What the orbitals will be like, guessed from the molecule alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np
from pyscf.data import elements
from scipy.linalg import eigvalsh
from scipy.spatial.distance import cdist

from .avas import AtomicOrbitals, Function
from .bonds import bond_graph
from .fragments import AVAS
from .frozen import core_sizes

_FRONTIER = -0.4, 0.1
"""A typical HOMO and LUMO have these energies, in Eh."""


def fragment_size(
    mol: Any, reference: AtomicOrbitals, *, with_cut_bonds: bool = True, excess: int = 0
) -> tuple[int, int]:
    """Estimate a fragment's occupied and virtual size by counting electrons. A bond that leaves it adds to both.

    In an open shell they are those of one spin, which has an `excess` of so many electrons over the other there.
    """
    real = {atom for atom in range(mol.natm) if mol.atom_charge(atom)}
    electrons = sum(_occupation(mol, function) for function in reference.functions)
    if reference.atoms == real:
        electrons -= mol.charge
    cut = nx.cut_size(bond_graph(mol), reference.atoms) if with_cut_bonds else 0
    occ = min(max(round((electrons + cut + excess) / 2), 0), len(reference.functions))
    return occ, min(len(reference.functions) + cut - occ, len(reference.functions))


def own_orbitals(mol: Any, reference: AtomicOrbitals, *, frozen_core: bool) -> int:
    """Return the most occupied orbitals that a smooth weight can reach, one for each correlated minimal function."""
    cores = 0 if frozen_core else core_sizes(mol)[sorted(reference.atoms)].sum()
    return len(reference.functions) + int(cores)


def _occupation(mol: Any, function: Function) -> float:
    """Return the occupation of one orbital in the free atom."""
    symbol = mol.atom_pure_symbol(function.atom)
    angular = "spdfghik".index(function.shell[-1])
    electrons = elements.CONFIGURATION[elements.charge(symbol)][angular] if angular < 4 else 0
    inner = (int(function.shell[:-1]) - angular - 1) * (4 * angular + 2)
    return float(np.clip((electrons - inner) / (2 * angular + 1), 0, 2))


def orbital_energy_limits(mol: Any, frozen_core: bool) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the lowest and highest occupied energies, and virtual ones. Only their orders of magnitude matter."""
    lowest = -1.5
    highest = 1.0
    cores = core_sizes(mol)
    for atom in {mol.atom_symbol(atom): atom for atom in range(mol.natm)}.values():
        charge = mol.atom_charge(atom)
        first, last = mol.aoslice_by_atom()[atom, :2]
        has_1s = charge == elements.charge(mol.atom_symbol(atom)) and not (frozen_core and cores[atom])
        lowest = min(lowest, -0.4 * charge**2 if has_1s else -0.15 * charge)
        kinetic, overlap = (mol.intor(x, shls_slice=(first, last) * 2) for x in ("int1e_kin", "int1e_ovlp"))
        energies = eigvalsh(kinetic, overlap + 1e-8 * np.eye(len(overlap)))
        # The tightest function of a contracted basis is the occupied 1s.
        highest = max(
            [highest, *(0.7 * energies[(energies > charge**2) | (energies < 0.3 * charge**2) | (charge < 3)])]
        )
    return np.array([lowest, _FRONTIER[0]]), np.array([_FRONTIER[1], highest])


def with_natural_orbitals(size: tuple[int, int], threshold: float, whole: tuple[int, int]) -> tuple[int, int]:
    """Estimate a fragment's size with natural orbitals.

    In cc-pVTZ an occupied orbital brings about four virtual ones at 1e-3, and ten at 1e-4.
    """
    if not threshold:
        return whole
    return size[0], min(max(round(4 * size[0] * (1e-3 / threshold) ** 0.38), size[1]), whole[1])


def domain_size(valence: int, threshold: float, whole: tuple[int, int, int]) -> tuple[int, int, int]:
    """Estimate a domain's occupied, virtual and auxiliary size around so many orbitals, as on chains in cc-pVDZ."""
    if not threshold:
        return whole
    occupied = min(round(valence * max(2 + 0.3 * np.log10(1e-6 / threshold), 1)), whole[0])
    virtual = min(round(occupied * whole[1] / max(whole[0], 1)), whole[1])
    return occupied, virtual, fitting_size(occupied + virtual, whole[2])


def fitting_size(orbitals: int, whole: int, least: float = 1e-5) -> int:
    """Estimate the number of natural auxiliary functions above an eigenvalue, in a domain with so many orbitals."""
    for_each = 6 - 0.83 * max(np.log10(least / 1e-5), 0)
    return min(round(for_each * orbitals), whole)


class Neighbourhoods:
    """The valence electrons around each group of atoms. A group in a ring or at a branch has more near it."""

    def __init__(self, mol: Any, groups: Sequence[Sequence[int]], *, frozen_core: bool):
        functions = AtomicOrbitals(mol, AVAS()).functions
        electrons = np.bincount([x.atom for x in functions], [_occupation(mol, x) for x in functions], mol.natm)
        positions = mol.atom_coords(unit="angstrom")
        between = cdist(positions, positions)
        centres = ([atom for atom in group if mol.atom_pure_symbol(atom) != "H"] or list(group) for group in groups)
        self._shares = electrons / electrons.sum()
        self._distances = np.array([between[atoms].min(axis=0) for atoms in centres])
        for distances, group in zip(self._distances, groups, strict=True):
            distances[list(group)] = 0
        cores = np.zeros(mol.natm, int) if frozen_core else core_sizes(mol)
        self._all_cores = int(cores.sum())
        self._own_cores = np.array([cores[list(group)].sum() for group in groups])
        """A correlated core orbital joins only its own group."""

    def sizes(self, threshold: float, whole: tuple[int, int]) -> np.ndarray:
        """Estimate the number of occupied and virtual orbitals above a threshold, for each group.

        The constants are fitted to chains, rings and clusters in four basis sets, to about 12%.
        """
        if not threshold:
            return np.tile(whole, (len(self._distances), 1))
        decades = np.log10(1e-4 / threshold)
        valence = max(whole[0] - self._all_cores, 1)
        richness = whole[1] / valence / 5
        reach = max(2.55 + 1.63 * decades, 1)
        occupied = valence * np.exp(-((self._distances / reach) ** 4)) @ self._shares
        virtual = 5.2 * 1.19**decades * richness**0.6 * occupied**0.84
        return np.column_stack([occupied + self._own_cores, virtual]).round().clip(1, whole).astype(int)
