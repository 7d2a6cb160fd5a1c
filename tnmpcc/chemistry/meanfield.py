"""Which mean-field objects MPCC can start from, and what it takes from them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import scf

from ..errors import InputError
from .consistency import RESET, check_integrals
from .copying import independent_copy
from .exchange import on_our_products
from .scratch import room_for_scf

ORTHONORMAL = 1e-6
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
    if mf._eri is not None and not mf.mol.natm:
        raise InputError(f"{name} is a model Hamiltonian (mf._eri with no atoms). {_WAY_OUT}")
    if getattr(mf, "sigma", None):
        raise InputError(f"{name} uses smearing, and MPCC needs whole occupations. {_WAY_OUT}")


def ensure_solved(mf: Any, allow_unconverged: bool) -> None:
    """Run a mean field that was never run, and refuse a solution that cannot be used."""
    if mf.mo_coeff is None:
        with room_for_scf(mf):
            mf.run()
    if not np.isin(mf.mo_occ, (0, 2)).all():
        raise InputError(f"the mean field has fractional or single occupations. {_WAY_OUT}")
    # A solution that was loaded from a chkfile comes without its flag.
    if not (mf.converged or allow_unconverged or _is_stationary(mf)):
        raise InputError(
            "the mean field is not converged. Converge it (max_cycle, level_shift, newton()), "
            "or pass allow_unconverged_scf=True to use its orbitals as they are."
        )


def _is_stationary(mf: Any) -> bool:
    orbitals = checked_orbitals(mf, mf.mo_coeff)
    return _gradient(mf, orbitals, fock_and_energy(mf, orbitals)[0]) < _gradient_tolerance(mf)


def _gradient(mf: Any, orbitals: np.ndarray, fock: np.ndarray) -> float:
    return float(np.linalg.norm(scf.hf.get_grad(orbitals, np.asarray(mf.mo_occ), fock)))


def _gradient_tolerance(mf: Any) -> float:
    """That of PySCF's last check, but no tighter than at its default settings."""
    return 3 * max(mf.conv_tol_grad or mf.conv_tol**0.5, 1e-9**0.5)


def orthonormality_error(mf: Any, orbitals: np.ndarray) -> float:
    if np.ndim(orbitals) != 2 or len(orbitals) != mf.mol.nao:
        return np.inf
    return float(abs(np.conj(orbitals).T @ mf.get_ovlp() @ orbitals - np.eye(np.shape(orbitals)[1])).max())


def checked_orbitals(mf: Any, mo_coeff: Any) -> np.ndarray:
    if np.iscomplexobj(mo_coeff):
        raise InputError("the orbitals are complex, and MPCC needs real ones. Use a real RHF solution.")
    orbitals = np.asarray(mo_coeff, dtype=float)
    shape = mf.mol.nao, len(mf.mo_occ)
    if orbitals.shape != shape:
        raise InputError(f"mo_coeff has shape {orbitals.shape}, but the mean field's orbitals have {shape}")
    if not (error := orthonormality_error(mf, orbitals)) < ORTHONORMAL:
        raise InputError(f"mo_coeff is not orthonormal (off by {error:.1e}). {RESET}")
    return orbitals


def hamiltonian_of(mf: Any) -> Any:
    """The object whose equations were solved. A second-order solver may wrap it in a cheaper Hessian."""
    return mf._scf if hasattr(mf, "undo_soscf") else mf


def fock_and_energy(mf: Any, orbitals: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean field's own Fock matrix and total energy, for the determinant of these orbitals.

    `mo_energy` and `e_tot` are no substitutes: they can hold a level shift, or be those of another method.
    """
    solved = hamiltonian_of(mf).copy().set(scf_summary={})
    if hasattr(solved, "with_solvent"):
        solved.with_solvent = independent_copy(solved.with_solvent)
    density = mf.make_rdm1(orbitals, np.asarray(mf.mo_occ))
    if getattr(solved, "with_df", None) and density.ndim == 2:
        occupations = np.asarray(mf.mo_occ)
        occupied = orbitals[:, occupations > 0] * np.sqrt(occupations[occupations > 0])
        solved.with_df = on_our_products(solved.with_df, occupied, density)
    with room_for_scf(solved):
        core, potential = solved.get_hcore(solved.mol), solved.get_veff(solved.mol, density)
    fock = np.asarray(solved.get_fock(h1e=core, vhf=potential, dm=density))
    energy = float(solved.energy_tot(density, core, potential))
    return fock, float(mf.e_tot) if abs(energy - mf.e_tot) < 1e-10 else energy


def verified_fock_and_energy(mf: Any, orbitals: np.ndarray, warn: Callable[[str], None]) -> tuple[np.ndarray, float]:
    """The same, after making sure that they come from this molecule's integrals."""
    check_integrals(hamiltonian_of(mf), mf.make_rdm1(orbitals, np.asarray(mf.mo_occ)), warn)
    fock, energy = fock_and_energy(mf, orbitals)
    is_its_own = mf.converged and np.array_equal(orbitals, mf.mo_coeff)
    if is_its_own and (gradient := _gradient(mf, orbitals, fock)) > 100 * _gradient_tolerance(mf):
        warn(
            f"the mean field is marked as converged, but its orbital gradient is {gradient:.1e}: it has changed since "
            "it was run. Its orbitals are used as they are; mf.run() converges them again."
        )
    return fock, energy


def outside_window(mf: Any, window: tuple[float, float], allow_unconverged: bool) -> list[int]:
    ensure_solved(mf, allow_unconverged)
    energies = (mf.mo_coeff * (fock_and_energy(mf, mf.mo_coeff)[0] @ mf.mo_coeff)).sum(axis=0)
    return np.flatnonzero((energies < window[0]) | (energies > window[1])).tolist()


def warn_of_overrides(mf: Any, warn: Callable[[str], None]) -> None:
    """A function that was assigned to the object may hold on to the old geometry."""
    names = "get_hcore", "get_ovlp", "get_veff", "get_jk", "energy_nuc"
    if assigned := [name for name in names if name in vars(hamiltonian_of(mf))]:
        warn(f"mf.{assigned[0]} was replaced by hand, and is used as it is at the new geometry. It must follow `mol`.")


def move(mf: Any, mol: Any) -> None:
    """Reset a mean field to a molecule. Orbitals of another geometry are dropped, so that it is run again."""
    mf.reset(mol)
    if hamiltonian_of(mf) is not mf:
        scf.hf.SCF.reset(mf, mol)  # a second-order solver resets only the object that it wraps
    orbitals = mf.mo_coeff
    if orbitals is not None and len(orbitals) == mol.nao and sum(mf.mo_occ) == mol.nelectron:
        unchanged = orthonormality_error(mf, orbitals) < 1e-10
        if unchanged and abs(fock_and_energy(mf, orbitals)[1] - mf.e_tot) < 1e-9:
            return
    mf.mo_coeff = mf.mo_occ = mf.mo_energy = None
    mf.converged = False
