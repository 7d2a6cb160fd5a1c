"""Whether a Hartree-Fock solution is a saddle point, and the way down from one."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf import lib, scf

from .meanfield import hamiltonian_of, is_open, occupations, reference_name

CHEAP_BASIS = 60
SMALL_GAP = 0.35
"""The check costs several SCFs. RHF gets it for so few basis functions, or below this HOMO-LUMO gap in Eh."""
UNSTABLE = -1e-4
"""Eigenvalues of the Hessian nearer to zero belong to rotations that change nothing, as in a linear molecule."""
_WITHOUT_SYMMETRY = {
    scf.hf_symm.SymAdaptedROHF: scf.rohf.ROHF,
    scf.hf_symm.SymAdaptedRHF: scf.hf.RHF,
    scf.uhf_symm.SymAdaptedUHF: scf.uhf.UHF,
}


def is_worth_checking(mf: Any) -> bool:
    """Return whether a lower solution is likely, or cheap to look for."""
    if is_open(mf):
        return True
    gaps = mf.mo_energy[mf.mo_occ == 0, None] - mf.mo_energy[mf.mo_occ > 0]
    return bool(mf.mol.nao <= CHEAP_BASIS or gaps.min(initial=np.inf) < SMALL_GAP)


def without_symmetry(mf: Any) -> Any:
    """Return a copy of the solved mean field that may leave its point group, as a lower solution often does."""
    free = hamiltonian_of(mf).copy()
    if free.mol.symmetry:
        free.mol = free.mol.copy().set(symmetry=False)
        for adapted, plain in _WITHOUT_SYMMETRY.items():
            if isinstance(free, adapted):
                free = lib.view(free, lib.replace_class(type(free), adapted, plain))
    return free.set(mo_coeff=np.asarray(mf.mo_coeff), mo_occ=mf.mo_occ, mo_energy=mf.mo_energy, e_tot=mf.e_tot)


def lower_orbitals(mf: Any) -> np.ndarray | None:
    """Return orbitals a little way down from a saddle point, or None if the solution is a minimum."""
    direction = _downhill(mf)
    if direction is None:
        return None
    solver = mf.newton()
    rotations = (solver.update_rotate_matrix(length * direction, mf.mo_occ) for length in (0.1, 0.3, 0.8))
    candidates = [solver.rotate_mo(mf.mo_coeff, rotation) for rotation in rotations]
    return min(candidates, key=lambda orbitals: mf.energy_tot(mf.make_rdm1(orbitals, mf.mo_occ)))


def _downhill(mf: Any) -> np.ndarray | None:
    """Return a rotation of the orbitals that lowers the energy, if there is one."""
    from pyscf.soscf import newton_ah

    if all(x.all() or not x.any() for x in occupations(mf)):
        return None
    second_order = getattr(newton_ah, f"gen_g_hop_{reference_name(mf).lower()}")
    _, hessian, diagonal = second_order(mf, mf.mo_coeff, mf.mo_occ, with_symmetry=False)
    # PySCF's own start can miss a rotation that breaks the symmetry. A random one has a part of every kind.
    start = np.random.default_rng(0).normal(size=len(diagonal)) / (diagonal - diagonal.min() + 0.05) ** 2

    def precondition(residual: np.ndarray, value: float, _: np.ndarray) -> np.ndarray:
        return residual / np.maximum(diagonal - value, 0.05)

    value, vector = lib.davidson(
        hessian, start / np.linalg.norm(start), precondition, tol=1e-6, max_space=30, verbose=0
    )
    return vector if value < UNSTABLE else None
