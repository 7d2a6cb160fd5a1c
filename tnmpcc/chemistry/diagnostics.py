"""Whether one determinant is a good reference, by its spin and by the amplitudes.

The singles are a matrix, or one for each spin.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .meanfield import is_open

DOUBTFUL_T1 = 0.02, 0.045
"""These are the usual limits of the T1 diagnostic, for closed and for open shells."""
DOUBTFUL_D1 = 0.1, 0.15
"""T1 is an average, in which a large molecule hides one bad bond. D1 is not, but its usual limit of 0.05 is passed by
closed shells as plain as formamide and formic acid."""
DOUBTFUL_DOUBLE = 0.25
"""A larger double gives a second determinant a large share of the state, which the singles need not show."""
CONTAMINATED = 0.1
"""<S²> is far off if it misses S(S+1) by this part of that. A singlet is judged by a doublet's value."""


def _matrices(t1: Any) -> list[np.ndarray]:
    return list(map(np.asarray, t1)) if len(t1) == 2 and np.ndim(t1[0]) == 2 else [np.asarray(t1)]


def t1_diagnostic(t1: Any) -> float:
    """Return the T1 diagnostic. A closed shell has the same value whether or not its spins are kept apart."""
    squares = sum(np.vdot(x, x) for x in _matrices(t1))
    rows = sum(map(len, _matrices(t1)))
    return float(np.sqrt(squares / (2 * rows))) if rows else 0.0


def d1_diagnostic(t1: Any) -> float:
    return max((float(np.linalg.norm(x, 2)) for x in _matrices(t1) if x.size), default=0.0)


def figures(t1: Any, largest_double: float) -> dict[str, float]:
    """Return the three diagnostics by name."""
    return {"t1": t1_diagnostic(t1), "d1": d1_diagnostic(t1), "largest_double": float(largest_double)}


def doubt(t1: Any, largest_double: float) -> str | None:
    """Return a warning, if the singles or the largest of the fragments' doubles call for one."""
    average = t1_diagnostic(t1)
    largest = d1_diagnostic(t1)
    usual_t1, usual_d1 = (limits[len(_matrices(t1)) - 1] for limits in (DOUBTFUL_T1, DOUBTFUL_D1))
    causes = []
    if average > usual_t1 or largest > usual_d1:
        causes.append(
            f"the T1 diagnostic is {average:.3f} and D1 is {largest:.3f}, where up to {usual_t1} and {usual_d1} are "
            "usual"
        )
    if largest_double > DOUBTFUL_DOUBLE:
        causes.append(f"the largest of the doubles is {largest_double:.2f}, where up to {DOUBTFUL_DOUBLE} is usual")
    if not causes:
        return None
    return f"a single reference is doubtful here: {'; '.join(causes)}. Compare with a multireference method."


def checked_spin_square(mf: Any, warn: Callable[[str], None], *, has_natural_orbitals: bool = True) -> float | None:
    """Return the <S²> of a solved open-shell mean field, and warn if it is far off. A closed shell gives None."""
    if not is_open(mf):
        return None
    value = float(mf.spin_square()[0])
    if doubt := contamination(value, mf.mol.spin, has_natural_orbitals=has_natural_orbitals):
        warn(doubt)
    return value


def contamination(spin_square: float, spin: int, *, has_natural_orbitals: bool) -> str | None:
    """Return a warning, if <S²> is far from that of a pure state with this 2S."""
    pure = abs(spin) / 2 * (abs(spin) / 2 + 1)
    if spin_square - pure <= CONTAMINATED * max(pure, 0.75):
        return None
    sentences = [f"the UHF reference is spin-contaminated: <S²> is {spin_square:.3f}, where a pure state has {pure:g}."]
    if not has_natural_orbitals:
        sentences.append("CCSD repairs much of that, but the environment does not. Pass --natural 1e-4.")
    if spin:
        sentences.append("Compare with --reference rohf.")
    return " ".join(sentences)
