"""Whether an optimized geometry is a saddle point that only its symmetry has held in place, as flat ammonia is.

The gradient has no part that breaks a symmetry, so an optimizer never tries such a direction. Here the curvature along
all of them comes from differences of gradients. Each symmetry operation gives one more difference for nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence

import numpy as np
from scipy.linalg import null_space

from ..chemistry.symmetry import operations

SYMMETRIC = 0.02
"""A symmetry may move an atom so many bohr away from its image."""
STEP = 0.01
"""A displacement is so many bohr long."""
DOWNHILL = -5e-4
"""A flatter curvature, in Eh/bohr², is within the error of the differences."""


def downhill(
    positions: np.ndarray,
    kinds: Sequence[Hashable],
    gradient: np.ndarray,
    gradient_at: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray | None:
    """Return a unit displacement that breaks the symmetry and lowers the energy, or None if there is none.

    Only atoms of the same kind are equivalent.
    """
    actions = [operation.matrix for operation in operations(positions, kinds, SYMMETRIC)]
    breaking = null_space(np.vstack([np.mean(actions, axis=0), _rigid_motions(positions)]), rcond=0.05)
    random = np.random.default_rng(0)
    moves = []
    changes = []
    unexplored = breaking
    while unexplored.size:
        move = unexplored @ random.normal(size=unexplored.shape[1])
        move /= np.linalg.norm(move)
        change = (gradient_at(positions + STEP * move.reshape(-1, 3)) - gradient).ravel() / STEP
        moves += [action @ move @ breaking for action in actions]
        changes += [action @ change @ breaking for action in actions]
        unexplored = breaking @ null_space(np.array(moves), rcond=0.1)
    if not moves:
        return None
    hessian = np.linalg.lstsq(np.array(moves), np.array(changes))[0]
    curvatures, modes = np.linalg.eigh((hessian + hessian.T) / 2)
    return (breaking @ modes[:, 0]).reshape(-1, 3) if curvatures[0] < DOWNHILL else None


def _rigid_motions(positions: np.ndarray) -> np.ndarray:
    """Return rows for the translations and the rotations of the whole molecule. The longest have the length one."""
    points = positions - positions.mean(axis=0)
    translations = np.tile(np.eye(3), len(points)) / np.sqrt(len(points))
    rotations = np.array([np.cross(axis, points).ravel() for axis in np.eye(3)])
    return np.vstack([translations, rotations / np.linalg.norm(points)])
