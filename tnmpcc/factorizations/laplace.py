"""Sums of exponentials that stand in for 1/x."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from math import ceil, log2

import numpy as np
from scipy.optimize import least_squares

from ..sides import into_channels

FINEST = 2e-11
"""A fit in double precision reaches no smaller relative error than this reliably."""
MOST_POINTS = 64
SMALLEST_DENOMINATOR = 1e-4


@dataclass(frozen=True)
class Quadrature:
    """`1/x ≈ Σ weights · exp(-exponents · x)` between `lower` and `upper`, to a relative `error`."""

    exponents: np.ndarray
    weights: np.ndarray
    lower: float
    ratio: float
    error: float

    @property
    def upper(self) -> float:
        return self.lower * self.ratio

    def __len__(self) -> int:
        return len(self.weights)

    def covers(self, lower: float, upper: float) -> bool:
        return self.lower <= lower and upper <= self.upper

    def shortened(self, tolerance: float) -> Quadrature:
        """Return a quadrature on the same range, with fewer points if this error allows it."""
        return min(self, _fewest_points(self.lower, self.ratio, tolerance, 1), key=len)

    def decays(self, distances: np.ndarray) -> np.ndarray:
        """w^¼ exp(-τ x), for all points. The floor keeps products clear of subnormal numbers, which are very slow."""
        return self.weights[:, None] ** 0.25 * np.exp(np.maximum(-np.outer(self.exponents, distances), -80.0))


def denominator_range(*energies: np.ndarray) -> tuple[float, float]:
    """Return the smallest and the largest denominator of the doubles.

    The arguments are the occupied and then the virtual energies of each spin. A spin that lacks either has no
    amplitudes.
    """
    spins = [sides for sides in into_channels(energies) if len(sides.occupied) and len(sides.virtual)]
    smallest_gap = min(sides.virtual.min() - sides.occupied.max() for sides in spins)
    largest_gap = max(sides.virtual.max() - sides.occupied.min() for sides in spins)
    return 2 * float(smallest_gap), 2 * float(largest_gap)


def quadrature_for(energies: Iterable[np.ndarray], tolerance: float) -> Quadrature:
    """Return a quadrature for the denominators of the doubles, from energies as `denominator_range` takes them."""
    lower, upper = denominator_range(*map(np.nan_to_num, energies))
    lower = max(lower, SMALLEST_DENOMINATOR)
    return fit_quadrature(lower, max(upper, lower), tolerance)


def fit_quadrature(lower: float, upper: float, tolerance: float, at_least: int = 1) -> Quadrature:
    """Return the quadrature with the fewest points that reaches a relative tolerance on a slightly wider range."""
    lower *= 0.8
    ratio = 2 ** (max(ceil(4 * log2(1.05 * upper / lower)), 8) / 4)  # on a ladder, so that fits are reused
    return _fewest_points(lower, ratio, tolerance, at_least)


def _fewest_points(lower: float, ratio: float, tolerance: float, at_least: int) -> Quadrature:
    for count in range(at_least, MOST_POINTS + 1):
        parameters, error = _fit(ratio, count)
        if error <= max(tolerance, FINEST):
            exponents, weights = np.exp(parameters) / lower
            return Quadrature(exponents, weights, lower, ratio, error)
    raise ArithmeticError(
        f"no quadrature reaches {tolerance:.0e} for denominators from {lower:.2g} to {lower * ratio:.2g}"
    )


@cache
def _fit(ratio: float, count: int) -> tuple[np.ndarray, float]:
    """Return the logarithms of the exponents and weights on [1, ratio], and the largest relative error."""
    x = ratio ** ((1 - np.cos(np.linspace(0, np.pi, 6 * count + 6))) / 2)[:, None]

    def parts(flat: np.ndarray, x: np.ndarray) -> np.ndarray:
        return x * np.exp(flat[count:] - x * np.exp(flat[:count]))

    def jacobian(flat: np.ndarray) -> np.ndarray:
        return np.hstack([-x * np.exp(flat[:count]) * parts(flat, x), parts(flat, x)])

    with np.errstate(over="ignore", invalid="ignore"):
        start = _start(ratio, count).ravel()
        fit = least_squares(
            lambda flat: parts(flat, x).sum(axis=1) - 1, start, jacobian, method="lm", ftol=1e-3, xtol=1e-15, gtol=1e-15
        )
    error = abs(parts(fit.x, np.geomspace(1, ratio, 60 * count)[:, None]).sum(axis=1) - 1).max()
    parameters = fit.x.reshape(2, count)
    return parameters[:, np.argsort(parameters[0])], float(error)


def _start(ratio: float, count: int) -> np.ndarray:
    """Return the start of a fit. That is ill-conditioned, so it starts from the shape of the fit with fewer points."""
    if count <= 3:
        spacing = np.log(4 * ratio) / count
        exponents = np.log(0.5 / ratio) + spacing * (np.arange(count) + 0.5)
        return np.array([exponents, exponents + np.log(spacing)])
    return _stretched(_fit(ratio, count - 1)[0], count)


def _stretched(parameters: np.ndarray, count: int) -> np.ndarray:
    old = parameters.shape[1]
    grid = np.linspace(0, 1, count), np.linspace(0, 1, old)
    exponents, weights = (np.interp(*grid, row) for row in parameters)
    return np.array([exponents, weights + np.log((old - 1) / (count - 1))])
