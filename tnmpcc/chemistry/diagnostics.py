"""Whether the singles are small enough for one determinant to be a good reference."""

from __future__ import annotations

import numpy as np

DOUBTFUL_T1 = 0.02
"""The usual limit for closed shells."""
DOUBTFUL_D1 = 0.1
"""T1 is an average, in which a large molecule hides one bad bond. D1 is not, but its usual limit of 0.05 is passed by
molecules as plain as formamide and formic acid."""


def t1_diagnostic(t1: np.ndarray) -> float:
    return float(np.linalg.norm(t1) / np.sqrt(2 * len(t1))) if t1.size else 0.0


def d1_diagnostic(t1: np.ndarray) -> float:
    return float(np.linalg.norm(t1, 2)) if t1.size else 0.0


def doubt(t1: np.ndarray) -> str | None:
    """A warning, if the singles call for one."""
    average, largest = t1_diagnostic(t1), d1_diagnostic(t1)
    if average <= DOUBTFUL_T1 and largest <= DOUBTFUL_D1:
        return None
    return (
        f"a single reference is doubtful here: the T1 diagnostic is {average:.3f} and D1 is {largest:.3f}, where up to "
        f"{DOUBTFUL_T1} and {DOUBTFUL_D1} are usual. Check that the mean field is stable, and compare with a larger "
        "fragment or a multireference method."
    )
