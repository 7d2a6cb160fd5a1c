"""The command line's mean field: density-fitted RHF, UHF or ROHF."""

from __future__ import annotations

import time
from contextlib import suppress
from typing import Any

from pyscf import scf

from ..chemistry.auxiliary import default_auxbasis
from ..errors import ConvergenceError
from ..stages.budget import SCF_SHARE
from .printing import tell

GUESSES = "minao", "atom", "huckel", "1e"
REFERENCES = "uhf", "rohf"
FAILURE = "the Hartree-Fock calculation did not converge, with DIIS or with Newton's method."


def mean_field(mol: Any, reference: str | None = None) -> Any:
    """Return a mean field that has not run yet. Its integrals go to disk unless they leave most of the memory free."""
    kind = scf.rohf.ROHF if reference == "rohf" else scf.uhf.UHF if reference or mol.spin else scf.hf.RHF
    plain = kind(mol).set(chkfile=None, _chkfile=None)  # PySCF's own temporary file would outlive a killed run
    mf = plain.density_fit(auxbasis=default_auxbasis(mol, for_correlation=False))
    mf.with_df.max_memory = SCF_SHARE * mol.max_memory
    return mf


def solve(cc: Any) -> float:
    """Run the mean field of a calculation, and return the seconds. If it fails, `cc.reason` says what to try."""
    started = time.perf_counter()
    with suppress(ConvergenceError):
        remarks = cc._solve_mean_field()
        for remark in [] if cc.verbose else remarks:
            tell(remark)
    if not cc._scf.converged:
        cc.reason = f"{FAILURE} Check the geometry, --unit, --charge and --spin; then try {_untried(cc._scf)}."
    return time.perf_counter() - started


def _untried(mf: Any) -> str:
    shift = f"--scf-level-shift {2 * mf.level_shift or 0.3:g}"
    guess = f"--scf-guess {'atom' if mf.init_guess == 'huckel' else 'huckel'}"
    return f"{shift}, {guess} or a larger --scf-max-cycle"
