"""The doubles in closed form, t2 = 𝓛⁻¹(Λ - source), with 𝓛⁻¹ as denominators or as a Laplace sum."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh

from .. import networks
from ..algebra import Definition, Expression, Index, Tensor, define, substitute
from ..algebra.definitions import as_rule
from ..errors import Diverged
from ..executor.products import multiply_stacks
from ..factorizations.laplace import Quadrature, fit_quadrature
from ..networks.spaces import a, alpha, b, fragment_occupied, fragment_virtual, i, j, occupied, quadrature, virtual
from ..networks.tensors import PAIR_SYMMETRY, e_o, e_v

SMALLEST_DENOMINATOR = 1e-4
NEGLIGIBLE = 1e-14
"""Smaller entries of the exponentials are dropped, or their products would be subnormal in single precision."""

multipliers = Tensor(
    "Λ",
    [fragment_occupied] * 2 + [fragment_virtual] * 2,
    symmetry=PAIR_SYMMETRY,
    meaning="what holds the fragment's doubles at their values",
)

U_o = Tensor("U_o", [occupied, occupied], meaning="the eigenvectors of Fh_oo")
U_v = Tensor("U_v", [virtual, virtual], meaning="the eigenvectors of Fh_vv")

# Each carries the fourth root of its quadrature weight.
E_o = Tensor("E_o", [quadrature, occupied, occupied], symmetry=[(0, 2, 1)], meaning="the Laplace exponentials of Fh_oo")
E_v = Tensor("E_v", [quadrature, virtual, virtual], symmetry=[(0, 2, 1)], meaning="the Laplace exponentials of Fh_vv")

Matrix = Callable[[Index, Index], Expression]


def _transformed(right_side: Expression, occ: Matrix, vir: Matrix) -> Expression:
    """Each four-index tensor of the right side, taken to [i,j,a,b] by one matrix on each index."""
    total = Expression()
    for coefficient, (tensor,) in right_side.terms:
        p, q, r, s = tensor.indices
        total += coefficient * occ(i, p) * occ(j, q) * vir(a, r) * vir(b, s) * tensor
    return total


def with_denominators(right_side: Expression, formula: Definition = networks.t2_eigen) -> Definition:
    rotated = define(
        "rotated",
        [i, j, a, b],
        _transformed(right_side, lambda new, old: U_o[old, new], lambda new, old: U_v[old, new]),
    )
    (eigen,) = substitute([formula], {networks.right_side: as_rule(rotated)})
    inner = eigen[(*occupied.indices("m n"), *virtual.indices("e f"))]
    back = _transformed(inner, lambda new, old: U_o[new, old], lambda new, old: U_v[new, old])
    return _as_doubles(back)


def with_laplace(right_side: Expression) -> Definition:
    value = _transformed(right_side, lambda p, q: E_o[alpha, p, q], lambda p, q: E_v[alpha, p, q])
    return _as_doubles(value)


def _as_doubles(value: Expression) -> Definition:
    doubles = define("t2", [i, j, a, b], value, symmetry=PAIR_SYMMETRY)
    doubles.meaning = networks.t2.meaning
    return doubles


FORMS: dict[str, Callable[[Expression], Definition]] = {"denominators": with_denominators, "laplace": with_laplace}
"""Each takes a sum of four-index tensors, with indices other than i, j, a and b, and applies 𝓛⁻¹ to it."""


class Spectrum:
    """The eigenvalues and eigenvectors of the two blocks of 𝓛, and the arrays that the forms need."""

    def __init__(self, fock_oo: np.ndarray, fock_vv: np.ndarray):
        if not (np.isfinite(fock_oo).all() and np.isfinite(fock_vv).all()):
            raise Diverged("the Fock matrix is no longer finite")
        self.occupied, self._occupied_vectors = eigh(fock_oo, driver="evd", check_finite=False)
        self.virtual, self._virtual_vectors = eigh(fock_vv, driver="evd", check_finite=False)

    @property
    def denominator_range(self) -> tuple[float, float]:
        return denominator_range(self.occupied, self.virtual)

    def check_gap(self) -> None:
        if not (lower := self.denominator_range[0]) > SMALLEST_DENOMINATOR:
            raise Diverged(f"the gap between the occupied and virtual orbitals has closed ({lower / 2:.2g} Eh)")

    @property
    def eigensystem(self) -> dict[Tensor, np.ndarray]:
        return {U_o: self._occupied_vectors, U_v: self._virtual_vectors, e_o: self.occupied, e_v: self.virtual}

    @property
    def single_precision_eigensystem(self) -> dict[Tensor, np.ndarray]:
        return self.eigensystem | {U_o: _rounded(self._occupied_vectors), U_v: _rounded(self._virtual_vectors)}

    def divided_by_gaps(self, singles: np.ndarray, smallest: float, shift: float) -> np.ndarray:
        """𝓛⁻¹ on singles, with gaps of at least `smallest`, and a shift added to them."""
        occ, vir = self._occupied_vectors, self._virtual_vectors
        gaps = np.maximum(self.virtual - self.occupied[:, None], smallest) + shift
        return occ @ (occ.T @ singles @ vir / gaps) @ vir.T

    def exponentials(self, points: Quadrature) -> dict[Tensor, np.ndarray]:
        middle = (self.occupied[-1] + self.virtual[0]) / 2
        return {
            E_o: _exponentials(middle - self.occupied, self._occupied_vectors, points),
            E_v: _exponentials(self.virtual - middle, self._virtual_vectors, points),
        }


def _rounded(vectors: np.ndarray) -> np.ndarray:
    """Unit columns in single precision, each of which makes up for the length that rounding gave the one before it.

    An error in a column's length scales that orbital's share of the energy. Neighbours have like shares, so the errors
    cancel, where they would otherwise grow with the molecule.
    """
    rounded, missing = np.empty(vectors.shape), 0.0
    for number, column in enumerate(vectors.T):
        rounded[:, number] = kept = (column * np.sqrt(1 + missing)).astype(np.float32).astype(float)
        missing += 1 - kept @ kept
    return rounded


def denominator_range(occupied_energies: np.ndarray, virtual_energies: np.ndarray) -> tuple[float, float]:
    smallest = virtual_energies.min() - occupied_energies.max()
    largest = virtual_energies.max() - occupied_energies.min()
    return 2 * float(smallest), 2 * float(largest)


def quadrature_tolerance(conv_tol: float) -> float:
    return min(10 * conv_tol, 1e-5)


def quadrature_for(occupied_energies: np.ndarray, virtual_energies: np.ndarray, tolerance: float) -> Quadrature:
    lower, upper = denominator_range(np.nan_to_num(occupied_energies), np.nan_to_num(virtual_energies))
    lower = max(lower, SMALLEST_DENOMINATOR)
    return fit_quadrature(lower, max(upper, lower), tolerance)


def decays(distances: np.ndarray, points: Quadrature) -> np.ndarray:
    """w^¼ exp(-τ x), for all points. The floor keeps products clear of subnormal numbers, which are very slow."""
    return points.weights[:, None] ** 0.25 * np.exp(np.maximum(-np.outer(points.exponents, distances), -80.0))


def _exponentials(distances: np.ndarray, vectors: np.ndarray, points: Quadrature) -> np.ndarray:
    """The matrix functions w^¼ exp(-τ x), for all points."""
    matrices = np.empty((len(points), *vectors.shape))
    multiply_stacks(vectors * decays(distances, points)[:, None, :], vectors.T[None], matrices)
    matrices[abs(matrices) < NEGLIGIBLE] = 0.0
    return matrices
