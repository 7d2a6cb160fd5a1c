"""The command line's mean field, and what the command says if its SCF fails."""

from __future__ import annotations

import time
from contextlib import suppress
from typing import Any

from ..chemistry.states import FAILURE
from ..errors import ConvergenceError
from .printing import tell

GUESSES = "minao", "atom", "huckel", "1e"


def solve(cc: Any) -> float:
    """Run the mean field of a calculation, and return the seconds. If it fails, `cc.reason` says what to try."""
    started = time.perf_counter()
    with suppress(ConvergenceError):
        remarks = cc._solve_mean_field()
        for remark in [] if cc.verbose else remarks:
            tell(remark)
    if not cc._scf.converged:
        remedies = f"Check the geometry, --unit, --charge and --spin; then try {_untried(cc._scf)}."
        cc.reason = f"the Hartree-Fock calculation {FAILURE} {remedies}"
    return time.perf_counter() - started


def _untried(mf: Any) -> str:
    shift = f"--scf-level-shift {2 * mf.level_shift or 0.3:g}"
    guess = f"--scf-guess {'atom' if mf.init_guess == 'huckel' else 'huckel'}"
    return f"{shift}, {guess} or a larger --scf-max-cycle"
