"""Which mean-field objects MPCC can start from, and what it takes from them."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf import scf
from pyscf.data import elements

from ..errors import InputError

_WAY_OUT = "Start from pyscf.scf.RHF(mol) on a closed-shell molecule."


def check_kind(mf: Any) -> None:
    """Refuse all but restricted closed-shell Hartree-Fock. Several others are subclasses of RHF in PySCF."""
    if not isinstance(mf, scf.hf.SCF):
        raise InputError(f"MPCC needs a PySCF mean field, not {type(mf).__name__}. {_WAY_OUT}")
    name = type(mf).__name__
    if hasattr(mf.mol, "lattice_vectors"):
        raise InputError(f"{name} is periodic, and MPCC is for molecules. {_WAY_OUT}")
    if isinstance(mf, scf.hf.KohnShamDFT):
        raise InputError(f"{name} is a Kohn-Sham (DFT) mean field, not Hartree-Fock. {_WAY_OUT}")
    if isinstance(mf, scf.rohf.ROHF) or not isinstance(mf, scf.hf.RHF) or mf.mol.spin:
        raise InputError(f"{name} is not a restricted closed-shell mean field. {_WAY_OUT}")
    if getattr(mf, "sigma", None):
        raise InputError(f"{name} uses smearing, and MPCC needs whole occupations. {_WAY_OUT}")


def ensure_solved(mf: Any, allow_unconverged: bool) -> None:
    """Run a mean field that was never run, and refuse a solution that cannot be used."""
    if mf.mo_coeff is None:
        mf.run()
    if not (mf.converged or allow_unconverged):
        raise InputError(
            "the mean field is not converged. Converge it (max_cycle, level_shift, newton()), "
            "or pass allow_unconverged_scf=True to use its orbitals as they are."
        )
    if not np.isin(mf.mo_occ, (0, 2)).all():
        raise InputError(f"the mean field has fractional or single occupations. {_WAY_OUT}")


def checked_orbitals(mf: Any, mo_coeff: Any) -> np.ndarray:
    if np.iscomplexobj(mo_coeff):
        raise InputError("the orbitals are complex, and MPCC needs real ones. Use a real RHF solution.")
    orbitals = np.asarray(mo_coeff, dtype=float)
    shape = mf.mol.nao, len(mf.mo_occ)
    if orbitals.shape != shape:
        raise InputError(f"mo_coeff has shape {orbitals.shape}, but the mean field's orbitals have {shape}")
    error = abs(orbitals.T @ mf.get_ovlp() @ orbitals - np.eye(shape[1])).max()
    if not error < 1e-6:
        raise InputError(
            f"mo_coeff is not orthonormal (off by {error:.1e}). If the molecule has changed, run the mean field again."
        )
    return orbitals


def fock_and_energy(mf: Any, orbitals: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean field's own Fock matrix and total energy, for the determinant of these orbitals.

    `mo_energy` is no substitute: it can hold a level shift, and only `get_fock(dm=...)` adds a solvent.
    """
    density = mf.make_rdm1(orbitals, mf.mo_occ)
    fock = np.asarray(mf.get_fock(dm=density))
    if np.allclose(density, mf.make_rdm1(), rtol=0, atol=1e-8):
        return fock, float(mf.e_tot)
    other = mf.copy().set(scf_summary={})
    return fock, float(other.energy_tot(dm=density))


def frozen_orbitals(mf: Any, method: str, window: tuple[float, float], allow_unconverged: bool) -> int | list[int]:
    """What PySCF's `set_frozen` would choose."""
    if method == "auto":
        return int(elements.chemcore(mf.mol))
    if method != "window":
        raise InputError(f"set_frozen takes the method 'auto' or 'window', not {method!r}")
    ensure_solved(mf, allow_unconverged)
    energies = (mf.mo_coeff * (fock_and_energy(mf, mf.mo_coeff)[0] @ mf.mo_coeff)).sum(axis=0)
    return np.flatnonzero((energies < window[0]) | (energies > window[1])).tolist()


def move(mf: Any, mol: Any) -> None:
    """Reset a mean field to a molecule. Orbitals of another geometry are dropped, so that it is run again."""
    mf.reset(mol)
    orbitals = mf.mo_coeff
    if orbitals is not None and len(orbitals) == mol.nao and sum(mf.mo_occ) == mol.nelectron:
        unchanged = np.allclose(orbitals.T @ mf.get_ovlp() @ orbitals, np.eye(orbitals.shape[1]), rtol=0, atol=1e-10)
        if unchanged and abs(mf.energy_tot() - mf.e_tot) < 1e-9:
            return
    mf.mo_coeff = mf.mo_occ = mf.mo_energy = None
    mf.converged = False
