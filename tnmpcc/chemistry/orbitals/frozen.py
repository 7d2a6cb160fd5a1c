"""Which orbitals are left uncorrelated."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
from pyscf.data import elements

from ...errors import InputError
from .. import meanfield
from .fragments import check_range, for_each_channel, positions

CHEMICAL_CORE = ...
"""This value of `frozen` means the core of whatever orbitals there are. An ellipsis stays itself when pickled."""


def frozen_orbitals(frozen: Any, mf: Any, mo_coeff: Any = None) -> Any:
    """Return the option `frozen` as PySCF takes it, for the mean field's orbitals or for these others."""
    mo_coeff = mf.mo_coeff if mo_coeff is None else mo_coeff
    if frozen is not CHEMICAL_CORE:
        return frozen
    if mo_coeff is None or mf.mo_occ is None:
        return int(core_sizes(mf.mol).sum())
    return chemical_core(mf.mol, meanfield.by_channel(mf, mo_coeff), meanfield.occupations(mf))


def frozen_count(frozen: Any) -> int:
    """Return how many orbitals of a spin are frozen, if `frozen` is in a form that PySCF takes."""
    return np.shape(frozen)[-1] if np.ndim(frozen) else int(frozen or 0)


def correlated_masks(frozen: Any, occupations: np.ndarray) -> np.ndarray:
    """Return a mask for each channel. As in PySCF, `frozen` is a number of lowest orbitals, or one or two lists."""
    return np.array(list(map(_correlated_mask, for_each_channel(frozen, len(occupations), "frozen"), occupations)))


def _correlated_mask(frozen: Any, mo_occ: np.ndarray) -> np.ndarray:
    if isinstance(frozen, Integral) and not isinstance(frozen, bool):
        if not 0 <= frozen <= np.count_nonzero(mo_occ):  # type: ignore[operator]
            raise InputError(f"frozen={frozen} is out of range: there are {np.count_nonzero(mo_occ)} occupied orbitals")
        frozen = range(int(frozen))
    listed = positions(() if frozen is None else frozen, "frozen orbitals")
    check_range(listed, len(mo_occ), "frozen orbital")
    return ~np.isin(np.arange(len(mo_occ)), listed)


def core_sizes(mol: Any) -> np.ndarray:
    """Return the number of core orbitals on each atom, by PySCF's table, less those that an ECP replaces."""
    charges = np.array([elements.charge(mol.atom_symbol(atom)) for atom in range(mol.natm)], dtype=int)
    return np.maximum(np.take(elements.chemcore_atm, charges) - (charges - mol.atom_charges()) // 2, 0)


def chemical_core(mol: Any, orbitals: np.ndarray, occupations: np.ndarray) -> int | list:
    """Return each atom's own lowest orbitals as a value for `frozen`, which is their number if they are the lowest.

    They need not be. The 3s of zinc, which is correlated, lies below the 2p of silicon, which is frozen.
    """
    if orbitals.shape != (len(occupations), mol.nao, occupations.shape[1]):
        return int(core_sizes(mol).sum())
    chosen = [_core(mol, *channel) for channel in zip(orbitals, occupations, strict=True)]
    if all(x == list(range(len(chosen[0]))) for x in chosen):
        return len(chosen[0])
    return chosen if len(chosen) > 1 else chosen[0]


def _core(mol: Any, mo_coeff: np.ndarray, mo_occ: np.ndarray) -> list[int]:
    unfilled = core_sizes(mol).astype(float)
    count = int(unfilled.sum())
    occupied = np.flatnonzero(mo_occ)
    orbitals = np.asarray(mo_coeff).real[:, occupied]
    mulliken = orbitals * (mol.intor_symmetric("int1e_ovlp") @ orbitals)
    populations = np.array([mulliken[start:stop].sum(axis=0) for start, stop in mol.aoslice_by_atom()[:, 2:]])
    weights = []
    for population in np.maximum(populations.T, 0):
        in_core = np.minimum(population, unfilled)
        weights.append(in_core.sum())
        if weights[-1] > 0.5:
            unfilled -= in_core
    return sorted(occupied[np.argsort(-np.round(weights, 1), kind="stable")[:count]].tolist())
