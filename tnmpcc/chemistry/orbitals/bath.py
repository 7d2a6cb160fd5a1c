"""The orbitals that respond most to a fragment, on its occupied or its virtual side."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh, solve, svd

SHIFT = 1.0
"""The resolvent is taken so many Eh beyond the spectrum."""


def bath_orbitals(fock: np.ndarray, fragment: slice, size: int, density: np.ndarray | None) -> np.ndarray:
    """Return the fragment, then what the resolvent reaches from it, then the natural orbitals with most weight.

    `fock` is the virtual block, or minus the occupied one.
    """
    identity = np.eye(len(fock))
    inside = identity[:, fragment]
    others = np.delete(np.arange(len(fock)), fragment)
    if size == (count := inside.shape[1]):
        return inside
    resolvent = fock + (SHIFT - eigh(fock, eigvals_only=True)[0]) * identity
    outside = identity[:, others] @ svd(solve(resolvent, inside)[others])[0]
    if density is not None and 2 * count < size:
        rest = outside[:, count:]
        outside[:, count:] = rest @ eigh(-rest.T @ density @ rest)[1]
    return np.hstack([inside, outside[:, : size - count]])
