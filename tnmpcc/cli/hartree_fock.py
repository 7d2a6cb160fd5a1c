"""The command line's mean field: density-fitted RHF, UHF or ROHF, converged and checked for a lower solution."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf import lib, scf

from ..chemistry.auxiliary import default_auxbasis
from ..chemistry.meanfield import is_open, occupations
from ..errors import warn_caller

GUESSES = "minao", "atom", "huckel", "1e"
REFERENCES = "uhf", "rohf"
STABILITY = "auto", "check", "follow", "skip"
CHEAP_BASIS = 60
SMALL_GAP = 0.35
"""The check costs several SCFs. RHF gets it for so few basis functions, or below this HOMO-LUMO gap in Eh."""
UNSTABLE = -1e-4
"""Eigenvalues of the Hessian nearer to zero belong to rotations that change nothing, as in a linear molecule."""
MOST_DESCENTS = 8
FAILURE = (
    "the Hartree-Fock calculation did not converge, with DIIS or with Newton's method. Check the geometry, --unit, "
    "--charge and --spin; then try --scf-level-shift 0.3, --scf-guess huckel or a larger --scf-max-cycle."
)


def mean_field(mol: Any, reference: str | None = None) -> Any:
    """Not yet run. Its integrals go to disk unless they leave most of the memory free."""
    kind = scf.rohf.ROHF if reference == "rohf" else scf.uhf.UHF if reference or mol.spin else scf.hf.RHF
    mf = kind(mol).density_fit(auxbasis=default_auxbasis(mol, for_correlation=False))
    mf.with_df.max_memory = mol.max_memory / 4
    return mf.set(conv_tol=1e-11, max_cycle=100, chkfile=None)


def solve(mf: Any, stability: str = "skip") -> Any:
    """The mean field after running it, with a second-order solver if DIIS fails."""
    if not mf.run().converged:
        mf = mf.newton().run(mf.mo_coeff, mf.mo_occ)
    if not mf.converged or stability == "skip" or (stability == "auto" and not _is_worth_checking(mf)):
        return mf
    for _ in range(MOST_DESCENTS):
        if (direction := _downhill(mf)) is None:
            return mf
        if stability != "follow":
            warn_caller(
                f"the {_name(mf)} solution at {mf.e_tot:.6f} Eh is unstable: a lower "
                f"{'' if is_open(mf) else 'closed-shell '}one exists. "
                "Pass --stability follow to go on to it."
            )
            return mf
        mf = _descend(mf, direction)
    warn_caller(f"the {_name(mf)} solution is still unstable after {MOST_DESCENTS} descents. Try another --scf-guess.")
    return mf


def _name(mf: Any) -> str:
    return "UHF" if isinstance(mf, scf.uhf.UHF) else "ROHF" if is_open(mf) else "RHF"


def _is_worth_checking(mf: Any) -> bool:
    if is_open(mf):
        return True
    gaps = mf.mo_energy[mf.mo_occ == 0, None] - mf.mo_energy[mf.mo_occ > 0]
    return mf.mol.nao <= CHEAP_BASIS or gaps.min(initial=np.inf) < SMALL_GAP


def _downhill(mf: Any) -> np.ndarray | None:
    """A rotation of the orbitals that lowers the energy, if there is one."""
    from pyscf.soscf import newton_ah

    if all(x.all() or not x.any() for x in occupations(mf)):
        return None
    second_order = getattr(newton_ah, f"gen_g_hop_{_name(mf).lower()}")
    _, hessian, diagonal = second_order(mf, mf.mo_coeff, mf.mo_occ, with_symmetry=False)
    # PySCF's own start can miss a rotation that breaks the symmetry. A random one has a part of every kind.
    start = np.random.default_rng(0).normal(size=len(diagonal)) / (diagonal - diagonal.min() + 0.05) ** 2

    def precondition(residual: np.ndarray, value: float, _: np.ndarray) -> np.ndarray:
        return residual / np.maximum(diagonal - value, 0.05)

    value, vector = lib.davidson(
        hessian, start / np.linalg.norm(start), precondition, tol=1e-6, max_space=30, verbose=0
    )
    return vector if value < UNSTABLE else None


def _descend(mf: Any, direction: np.ndarray) -> Any:
    """Newton's method from the lowest of a few points along the rotation. DIIS might climb back."""
    solver = mf.newton()
    starts = [
        solver.rotate_mo(mf.mo_coeff, solver.update_rotate_matrix(x * direction, mf.mo_occ)) for x in (0.1, 0.3, 0.8)
    ]
    return solver.run(min(starts, key=lambda orbitals: mf.energy_tot(mf.make_rdm1(orbitals, mf.mo_occ))), mf.mo_occ)
