"""The rotations and reflections that leave a set of atoms as it is."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.spatial import KDTree


class Operation(NamedTuple):
    """A rotation or reflection that maps a molecule onto itself."""

    rotation: np.ndarray
    """It turns a column vector about the centre of the atoms, and may reflect it."""
    images: np.ndarray
    """Each atom takes the place of the atom that is listed here for it."""

    @property
    def matrix(self) -> np.ndarray:
        """The matrix by which the operation acts on a flat vector of all atoms' displacements."""
        return np.kron(np.eye(len(self.images))[:, self.images], self.rotation)


def operations(positions: np.ndarray, kinds: Sequence[Hashable], tolerance: float) -> list[Operation]:
    """Return all operations that take each atom to within the tolerance of one of its kind.

    A line gets its quarter turns.
    """
    points = positions - positions.mean(axis=0)
    tree = KDTree(points)
    found = []
    for rotation in _candidates(points, tolerance):
        distances, images = tree.query(points @ rotation.T)
        if distances.max() < tolerance and [kinds[image] for image in images] == list(kinds):
            found.append(Operation(rotation, images))
    return found


def _candidates(points: np.ndarray, tolerance: float) -> Iterator[np.ndarray]:
    """Yield the operations that may be symmetries.

    An operation is fixed by its handedness, and by where it takes two points that are not in line.
    """
    radii = np.linalg.norm(points, axis=1)
    first = points[radii.argmax()]
    off_axis = np.linalg.norm(np.cross(points, first), axis=1) / radii.max()
    if off_axis.max() > tolerance:
        second = points[off_axis.argmax()]
        targets = points[abs(radii - np.linalg.norm(second)) < tolerance]
    else:
        across = null_space(first[None]).T
        second = across[0]
        targets = np.vstack([across, -across])
    for new_first in points[abs(radii - radii.max()) < tolerance]:
        for new_second in targets:
            is_at_that_angle = abs(new_first @ new_second - first @ second) < 2 * tolerance * radii.max()
            if is_at_that_angle and np.linalg.norm(np.cross(new_first, new_second)) > tolerance**2:
                for handedness in 1, -1:
                    yield _axes(new_first, new_second, handedness) @ _axes(first, second, 1).T


def _axes(first: np.ndarray, second: np.ndarray, handedness: int) -> np.ndarray:
    normal = np.cross(first, second)
    columns = np.column_stack([first, np.cross(normal, first), handedness * normal])
    return columns / np.linalg.norm(columns, axis=0)
