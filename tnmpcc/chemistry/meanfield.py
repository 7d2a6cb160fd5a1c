"""Which mean-field objects MPCC can start from, and what it takes from them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import lib, scf

from ..errors import ConvergenceError, InputError
from . import scf_integrals
from .consistency import RESET, check_integrals
from .copying import independent_copy
from .exchange import density_factors, faster_attributes

ORTHONORMAL = 1e-6
_WAY_OUT = "Start from pyscf.scf.RHF, UHF or ROHF on a molecule."


def check_kind(mf: Any) -> None:
    """Refuse all but RHF, UHF and ROHF. Several others are subclasses of those in PySCF."""
    if not isinstance(mf, scf.hf.SCF):
        raise InputError(f"MPCC needs a PySCF mean field, not {type(mf).__name__}. {_WAY_OUT}")
    name = type(mf).__name__
    if hasattr(mf.mol, "lattice_vectors"):
        raise InputError(f"{name} is periodic, and MPCC is for molecules. {_WAY_OUT}")
    if isinstance(mf, scf.hf.KohnShamDFT):
        raise InputError(f"{name} is a Kohn-Sham (DFT) mean field, not Hartree-Fock. {_WAY_OUT}")
    if not isinstance(mf, scf.hf.RHF | scf.uhf.UHF):
        raise InputError(f"{name} is not a mean field whose orbitals each have one spin. {_WAY_OUT}")
    if mf.mol.spin and not is_open(mf):
        raise InputError(f"{name} is a closed-shell mean field, but the molecule has spin={mf.mol.spin}. {_WAY_OUT}")
    if mf._eri is not None and not mf.mol.natm:
        raise InputError(f"{name} is a model Hamiltonian (mf._eri with no atoms). {_WAY_OUT}")
    if getattr(mf, "sigma", None):
        raise InputError(f"{name} uses smearing, and MPCC needs whole occupations. {_WAY_OUT}")


def is_open(mf: Any) -> bool:
    """Return whether each spin has orbitals of its own in the correlation, whatever the molecule's spin."""
    return isinstance(mf, scf.uhf.UHF | scf.rohf.ROHF)


def reference_name(mf: Any) -> str:
    return "UHF" if isinstance(mf, scf.uhf.UHF) else "ROHF" if is_open(mf) else "RHF"


def occupations(mf: Any) -> np.ndarray:
    """Return the occupations with a row for each channel: the one of a closed shell, or the two spins."""
    given = np.asarray(mf.mo_occ)
    if isinstance(mf, scf.rohf.ROHF):
        return _majority_first(mf, np.array([given > 0, given > 1], dtype=float))
    return np.atleast_2d(given)


def _majority_first(mf: Any, spins: np.ndarray) -> np.ndarray:
    """Return the two spins with the majority first, or back again. With a negative spin, ROHF's majority is beta."""
    return spins[::-1] if mf.mol.spin < 0 else spins


def by_channel(mf: Any, mo_coeff: Any) -> np.ndarray:
    """Return orbitals as a matrix for each channel. A single matrix serves both spins."""
    try:
        orbitals = np.asarray(mo_coeff)
    except ValueError:
        raise InputError("the alpha and the beta orbitals of mo_coeff must have the same shape") from None
    if not is_open(mf):
        return np.array([orbitals])
    return np.array([orbitals, orbitals]) if orbitals.ndim == 2 else orbitals


def check_solution(mf: Any, allow_unconverged: bool) -> None:
    """Refuse a solution that cannot be used."""
    whole = (0, 1) if isinstance(mf, scf.uhf.UHF) else (0, 1, 2) if is_open(mf) else (0, 2)
    if not np.isin(mf.mo_occ, whole).all():
        kind = "fractional" if is_open(mf) else "fractional or single"
        raise InputError(f"the mean field has {kind} occupations. {_WAY_OUT}")
    if not (allow_unconverged or is_solved(mf)):
        raise ConvergenceError(
            "the mean field is not converged. Converge it (max_cycle, level_shift, newton()), "
            "or pass allow_unconverged_scf=True to use its orbitals as they are."
        )


def is_solved(mf: Any) -> bool:
    """Return whether the mean field has converged. A solution that was loaded from a chkfile comes without its flag."""
    if mf.converged:
        return True
    return _gradient(mf, fock_and_energy(mf, checked_orbitals(mf, mf.mo_coeff))[0]) < _gradient_tolerance(mf)


def _gradient(mf: Any, fock: np.ndarray) -> float:
    """Return the norm of the orbital gradient at the mean field's own orbitals."""
    orbitals = np.asarray(mf.mo_coeff)
    filled = np.asarray(mf.mo_occ)
    if isinstance(mf, scf.rohf.ROHF):
        return float(np.linalg.norm(scf.rohf.get_grad(orbitals, filled, _majority_first(mf, fock))))
    gradient = scf.uhf.get_grad(orbitals, filled, fock) if is_open(mf) else scf.hf.get_grad(orbitals, filled, fock[0])
    return float(np.linalg.norm(gradient))


def _gradient_tolerance(mf: Any) -> float:
    """Return the gradient that PySCF's last check allows, but no less than at its default settings."""
    return 3 * max(mf.conv_tol_grad or mf.conv_tol**0.5, 1e-9**0.5)


def orthonormality_error(mf: Any, orbitals: Any) -> float:
    """Return how far orbitals are from orthonormal. They are one matrix, or one for each channel."""
    if np.ndim(orbitals) not in (2, 3) or np.shape(orbitals)[-2] != mf.mol.nao:
        return np.inf
    return float(abs(np.conj(orbitals).mT @ mf.get_ovlp() @ orbitals - np.eye(np.shape(orbitals)[-1])).max())


def checked_orbitals(mf: Any, mo_coeff: Any) -> np.ndarray:
    """Return orbitals as a matrix for each channel, and refuse them unless they are real and orthonormal."""
    orbitals = by_channel(mf, mo_coeff)
    if np.iscomplexobj(orbitals):
        raise InputError("the orbitals are complex, and MPCC needs real ones. Use a real Hartree-Fock solution.")
    orbitals = orbitals.astype(float)
    (channels, count) = occupations(mf).shape
    if orbitals.shape != (channels, mf.mol.nao, count):
        shape = (mf.mol.nao, count) if channels == 1 else (channels, mf.mol.nao, count)
        raise InputError(f"mo_coeff has shape {np.shape(mo_coeff)}, but the mean field's orbitals have {shape}")
    if not (error := orthonormality_error(mf, orbitals)) < ORTHONORMAL:
        raise InputError(f"mo_coeff is not orthonormal (off by {error:.1e}). {RESET}")
    return orbitals


def hamiltonian_of(mf: Any) -> Any:
    """Return the object whose equations were solved. A second-order solver may wrap it in a cheaper Hessian."""
    return mf._scf if hasattr(mf, "undo_soscf") else mf


def core_fingerprint(mf: Any) -> float:
    """Return a number that changes with the one-electron Hamiltonian, such as in a field, and not with the orbitals."""
    return fingerprint(np.asarray(hamiltonian_of(mf).get_hcore(mf.mol)))


def fingerprint(array: np.ndarray) -> float:
    """Return a number that changes with any entry of an array."""
    return float(np.vdot(array, np.sin(np.arange(1, array.size + 1) ** 1.5)).real)


def _densities(mf: Any, orbitals: np.ndarray) -> np.ndarray:
    """Return each channel's density, for the determinant of these orbitals."""
    return np.array([x @ x.T for x in density_factors(orbitals, occupations(mf))])


def fock_and_energy(mf: Any, orbitals: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the mean field's Fock matrix for each channel, and its energy, for the determinant of these orbitals.

    `mo_energy` and `e_tot` are no substitutes: they can hold a level shift, or be those of another method.
    """
    scf_integrals.prepare(hamiltonian_of(mf))
    solved = hamiltonian_of(mf).copy().set(scf_summary={})
    if hasattr(solved, "with_solvent"):
        solved.with_solvent = independent_copy(solved.with_solvent)
    density = _densities(mf, orbitals)
    density = lib.tag_array(density if is_open(mf) else density[0], mo_coeff=orbitals, mo_occ=occupations(mf))
    solved.set(**faster_attributes(solved))
    core = solved.get_hcore(solved.mol)
    potential = solved.get_veff(solved.mol, density)
    fock = solved.get_fock(h1e=core, vhf=potential, dm=density)
    # ROHF's own matrix is Roothaan's mixture of the two.
    fock = np.array([fock.focka, fock.fockb] if hasattr(fock, "focka") else fock, ndmin=3)
    energy = float(solved.energy_tot(density, core, potential))
    return fock, float(mf.e_tot) if abs(energy - mf.e_tot) < 1e-10 else energy


def verified_fock_and_energy(
    mf: Any, orbitals: np.ndarray, allow_unconverged: bool, warn: Callable[[str], None]
) -> tuple[np.ndarray, float]:
    """Return `fock_and_energy`, after making sure that the mean field is of this molecule and this Hamiltonian."""
    check_integrals(hamiltonian_of(mf), _densities(mf, orbitals).sum(axis=0), warn)
    fock, energy = fock_and_energy(mf, orbitals)
    is_its_own = mf.converged and np.array_equal(orbitals, by_channel(mf, mf.mo_coeff))
    if is_its_own and not allow_unconverged and (gradient := _gradient(mf, fock)) > 100 * _gradient_tolerance(mf):
        raise ConvergenceError(
            f"the mean field is marked as converged, but its orbital gradient is {gradient:.1e}: it has changed since "
            "it was run. Call mf.run() again, or pass allow_unconverged_scf=True to use its orbitals as they are."
        )
    return fock, energy


def outside_window(mf: Any, window: tuple[float, float]) -> list:
    """Return the orbitals of a solved mean field whose energies lie outside the window, as a value for `frozen`."""
    orbitals = by_channel(mf, mf.mo_coeff)
    energies = (orbitals * (fock_and_energy(mf, orbitals)[0] @ orbitals)).sum(axis=1)
    outside = [np.flatnonzero((x < window[0]) | (x > window[1])).tolist() for x in energies]
    return outside if is_open(mf) else outside[0]


def check_overrides(mf: Any, mol: Any, warn: Callable[[str], None]) -> None:
    """Refuse to move a mean field to `mol` if a function that was assigned to it holds on to the old geometry."""
    solved = hamiltonian_of(mf)
    assigned = [name for name in ("get_hcore", "get_ovlp", "energy_nuc", "get_veff", "get_jk") if name in vars(solved)]
    if assigned and abs(mol.energy_nuc() - solved.mol.energy_nuc()) > 1e-9:
        for name in {"get_hcore", "get_ovlp", "energy_nuc"}.intersection(assigned):
            if np.array_equal(_evaluated(solved, name, solved.mol), _evaluated(solved, name, mol)):
                raise InputError(
                    f"mf.{name} was replaced by hand, and gives the same result at the new geometry as at the old one. "
                    "Let it compute that from the molecule, or make a new mean field for each geometry."
                )
    if assigned:
        warn(f"mf.{assigned[0]} was replaced by hand, and is used as it is at the new geometry. It must follow `mol`.")


def _evaluated(mf: Any, name: str, mol: Any) -> Any:
    with lib.temporary_env(mf, mol=mol):
        return mf.energy_nuc() if name == "energy_nuc" else getattr(mf, name)(mol)


def move(mf: Any, mol: Any) -> None:
    """Reset a mean field to a molecule. Orbitals of another geometry are dropped, so that it is run again."""
    mf.reset(mol)
    if hamiltonian_of(mf) is not mf:
        scf.hf.SCF.reset(mf, mol)  # a second-order solver resets only the object that it wraps
    electrons = sorted(mf.nelec) if is_open(mf) else [mol.nelectron]
    if mf.mo_coeff is not None and sorted(occupations(mf).sum(axis=1)) == electrons:
        unchanged = orthonormality_error(mf, mf.mo_coeff) < 1e-10
        if unchanged and abs(fock_and_energy(mf, by_channel(mf, mf.mo_coeff))[1] - mf.e_tot) < 1e-9:
            return
    mf.mo_coeff = mf.mo_occ = mf.mo_energy = None
    mf.converged = False
