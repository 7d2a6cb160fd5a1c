"""What the solvers' amplitude updates have in common."""

from __future__ import annotations

import numpy as np

from ..errors import Diverged

SMALLEST_GAP = 0.05
LONGEST_STEP = 1e3


def singles_gaps(fock_oo: np.ndarray, fock_vv: np.ndarray, level_shift: float = 0.0) -> np.ndarray:
    """The diagonal of the Jacobian. It only preconditions, so a floor changes no solution."""
    return np.maximum(fock_vv.diagonal() - fock_oo.diagonal()[:, None], SMALLEST_GAP) + level_shift


def doubles_gaps(gaps: np.ndarray) -> np.ndarray:
    return gaps[:, None, :, None] + gaps[None, :, None, :]


def checked_norm(step: np.ndarray, what: str) -> float:
    norm = float(np.linalg.norm(step))
    if not norm < LONGEST_STEP:
        raise Diverged(f"the {what} amplitudes diverged (step norm {norm:.1e})")
    return norm
