"""The boundaries between frozen orbitals, fragments and environment, traced again as functions of what drew them.

`chemistry.orbitals` draws them on vectors. Here the same steps are taken on projectors, which have derivatives even
where the vectors have none. The result is compared with the orbitals that the calculation had.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from ..chemistry.matrices import Matrix, pass_back
from ..chemistry.orbitals.fragments import Fragment, is_natural
from ..chemistry.orbitals.natural import territory_floor
from ..chemistry.orbitals.partition import SideOrbitals
from ..chemistry.orbitals.subspaces import DEGENERATE, SHARED, count_above
from ..chemistry.orbitals.weights import LEAST_WEIGHT
from ..errors import InputError

NEAR = 1e-2
"""Eigenvalues nearly meet if they differ by less than this part of themselves."""
MEETING = 1e-8
"""Eigenvalues count as equal if they differ by less than this part of themselves."""
ENERGY_SCALE = 0.2
"""Differences of orbital energies are judged against this many Eh."""
LEAST_OCCUPATION = 1e-11
"""Differences of smaller occupations are judged against this one."""
SAME_PROJECTOR = 0.02
_ENERGIES = "orbital energies"


class Tracer:
    """A tracer follows how subspaces of some orthonormal orbitals were chosen. Messages call those by its `name`."""

    def __init__(self, name: str, size: int, warn: Callable[[str], None]):
        self._name = name
        self._warn = warn
        self.identity = Matrix(np.eye(size))
        self.zero = Matrix(np.zeros((size, size)))

    def total(self, parts: Iterable[Matrix]) -> Matrix:
        return sum(parts, self.zero)

    def eigenspace(self, matrix: Matrix, chosen: np.ndarray, what: str, exponent: float = 0.0) -> Matrix:
        """Return the projector on the chosen eigenvectors, or a power on those. `what` names the eigenvalues."""
        values = matrix.eigen[0]
        for upper in np.flatnonzero(chosen[1:] != chosen[:-1]):
            pair = values[upper : upper + 2]
            scale = ENERGY_SCALE if what == _ENERGIES else max(*abs(pair), LEAST_OCCUPATION)
            closeness = (pair[0] - pair[1]) / scale
            text = f"the {self._name} {what} {pair[0]:.6g} and {pair[1]:.6g}"
            if closeness < MEETING:
                raise InputError(
                    f"{text} are equal, but lie on both sides of a boundary, so the energy has no derivative here. "
                    "Take all orbitals of a degenerate set, or none."
                )
            if closeness < NEAR:
                self._warn(
                    f"{text} nearly meet across a boundary, so the energy's surface is sharp here, and its derivative "
                    "holds only close by. Move the threshold, or take both orbitals."
                )
        return matrix.power(exponent, chosen)

    def largest(self, matrix: Matrix, count: int, what: str, exponent: float = 0.0) -> Matrix:
        return self.eigenspace(matrix, np.arange(len(matrix.value)) < count, what, exponent)

    def above(self, matrix: Matrix, threshold: float, what: str) -> Matrix:
        return self.largest(matrix, int(np.count_nonzero(matrix.eigen[0] > threshold)), what)

    def canonical(self, fock: Matrix, vectors: np.ndarray) -> Matrix:
        """Return the projector on some eigenvectors of the Fock matrix, which these vectors span."""
        chosen = np.square(vectors.T @ fock.eigen[1]).sum(axis=0) > 0.5
        return self.checked(self.eigenspace(fock, chosen, _ENERGIES), vectors)

    def checked(self, projector: Matrix, vectors: np.ndarray) -> Matrix:
        if np.linalg.norm(projector.value - vectors @ vectors.T) > SAME_PROJECTOR:
            raise InputError(
                f"the chosen {self._name} orbitals are no set of eigenvectors, so it is not known how they respond. "
                "Choose among canonical orbitals, and take all of a degenerate set or none."
            )
        return projector

    def orthogonal(self, parts: Mapping[int, Matrix]) -> dict[int, Matrix]:
        """Löwdin's orthogonalization, of vectors that are given by their products with their transposes."""
        inverse_root = self.total(parts.values()).power(-0.5)
        return {number: part.between(inverse_root) for number, part in parts.items()}

    def pass_back(self, projectors: Sequence[Matrix], gradient: np.ndarray) -> None:
        """Pass back the antisymmetric orbital gradient of an energy that depends only on these projectors."""
        rest = (self.identity - self.total(projectors)).value
        pass_back({projector: gradient @ (projector.value - rest) / 2 for projector in projectors})


class Boundaries(Tracer):
    """The boundaries of the fragments on one side, in its working orbitals.

    By the fragment's number, `weights` has the matrix that AVAS cuts, or else `smooth` has the smooth weight.
    """

    def __init__(
        self,
        side: SideOrbitals,
        fragments: Sequence[Fragment],
        rotation: np.ndarray,
        fock: np.ndarray,
        weights: Mapping[int, np.ndarray],
        smooth: Mapping[int, Matrix],
        warn: Callable[[str], None],
    ):
        super().__init__(side.name, len(fock), warn)
        self._own = side.fragments
        self._rotation = rotation
        self._smooth = smooth
        self.fock = Matrix(fock)
        self.weights = {number: Matrix(x) for number, x in weights.items()}
        growing = {n: x.density for n, x in enumerate(self._own) if x.density is not None and is_natural(fragments[n])}
        self.densities = {number: Matrix(rotation.T @ density @ rotation) for number, density in growing.items()}

        self._valence = self._cut_by_avas()
        own_counts = {number: self._own[number].selected for number in smooth}
        self._valence |= self._shared_out(smooth, own_counts, LEAST_WEIGHT, "smooth weights")
        floor = territory_floor(fragments[number] for number in growing) if growing else 0.0
        added_counts = {number: self._own[number].added for number in growing}
        added = self._shared_out(self.densities, added_counts, floor, "natural occupations")
        self.whole = [
            self.checked(self._valence[n] + added.get(n, self.zero), rotation.T @ x.vectors)
            for n, x in enumerate(self._own)
        ]

    def paired(self, number: int) -> Matrix:
        """Return the weight of the occupied orbitals in a fragment's density."""
        return self._weight(number, self._valence[number])

    def counted(self, number: int) -> Matrix:
        """Return the weight of the occupied orbitals in a fragment's local energy."""
        return self._weight(number, self.whole[number])

    def _weight(self, number: int, within: Matrix) -> Matrix:
        return self.total(self._smooth.values()).between(within) if number in self._smooth else self._valence[number]

    def _cut_by_avas(self) -> dict[int, Matrix]:
        """Return the projectors on the orbitals that are listed, and on those that pass AVAS's threshold."""
        numbers = (number for number in range(len(self._own)) if number not in (*self.weights, *self._smooth))
        listed = {n: self.canonical(self.fock, self._rotation.T @ self._own[n].vectors) for n in numbers}
        free = self.identity - self.total(listed.values())
        chosen = {
            n: self.largest(x, self._own[n].selected, "AVAS weights").between(free) for n, x in self.weights.items()
        }
        own = {}
        for number, projected in chosen.items():
            root = projected.power(0.5)
            others = self.total(x for n, x in chosen.items() if n != number)
            own[number] = projected - self.above(others.between(root), SHARED, "overlaps of fragments").between(root)
        return listed | self.orthogonal(own)

    def _shared_out(
        self, matrices: Mapping[int, Matrix], counts: Mapping[int, int], floor: float, what: str
    ) -> dict[int, Matrix]:
        """Return the projectors on so many leading vectors of `subspaces.shared_out`, outside those taken so far."""
        outside = self.identity - self.total(self._valence.values())
        territories = dict.fromkeys(matrices, outside)
        if len(territories) > 1:
            total = self.total(matrices.values()).between(outside)
            scaling = self.largest(total, count_above(total.eigen[0], floor), what, -0.5)
            shares = {number: matrix.between(scaling) for number, matrix in matrices.items()}
            territories = self.orthogonal(
                {n: self.above(x, SHARED + DEGENERATE, "fragments' shares") for n, x in shares.items()}
            )
        # The orbitals outside a territory are shifted below all of its eigenvalues.
        shifted = {n: matrices[n].between(x) - (self.identity - x) for n, x in territories.items()}
        return {number: self.largest(x, counts[number], what) for number, x in shifted.items()}
