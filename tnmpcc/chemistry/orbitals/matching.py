"""Whether stored orbitals are those of this calculation, up to signs and rotations among themselves."""

from __future__ import annotations

from typing import Any

import numpy as np

SAME_SPACE = 1e-4
"""An orbital may lean this far out of the stored space, as those of a repeated SCF do."""
SAME_NATURAL_SPACE = 1e-2
"""Spaces of natural orbitals count as the same within this looser bound, since their occupations lie close together."""


def signature(mol: Any, auxmol: Any) -> np.ndarray:
    """Return numbers that tell this geometry and these two basis sets from others: the positions, and all shells."""
    parts = [mol.atom_coords().ravel(), [mol.cart]]
    for basis in (mol, auxmol):
        for shell in range(basis.nbas):
            parts += [[basis.bas_atom(shell), basis.bas_angular(shell)], basis.bas_exp(shell)]
            parts.append(basis.bas_ctr_coeff(shell).ravel())
    return np.concatenate(parts, dtype=float)


def same_signature(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-9, atol=1e-8)


def rotation_between(
    old: np.ndarray, new: np.ndarray, overlap: np.ndarray, lean: float = SAME_SPACE
) -> np.ndarray | None:
    """R with new = old R, or None if the two sets of orbitals span different spaces."""
    if old.shape != new.shape:
        return None
    rotation = old.T @ overlap @ new
    cosines = np.linalg.svd(rotation, compute_uv=False)
    return rotation if (cosines**2 >= 1 - lean**2).all() else None


def lies_within(inner: np.ndarray, outer: np.ndarray, overlap: np.ndarray) -> bool:
    """Return whether the `outer` orbitals span all of the `inner` ones."""
    weights = np.square(outer.T @ overlap @ inner).sum(axis=0)
    return bool((weights >= 1 - SAME_NATURAL_SPACE**2).all())
