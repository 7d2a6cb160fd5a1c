"""Small matrices that remember how they were made, so that slopes can be passed back to the ones they came from.

A function of a symmetric matrix is differentiated by the divided differences of its eigenvalues. That holds where some
are equal, unlike the derivative of an eigenvector.

>>> leaf = Matrix(np.diag([1.0, 1.0, 4.0]))
>>> pass_back({leaf.power(2): np.eye(3)})
>>> leaf.slope.diagonal()
array([2., 2., 8.])
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

NULL = 1e-6
"""Smaller eigenvalues count as zero in a power, unless it is told which to take."""
EQUAL = 1e-7
"""Between eigenvalues that differ by less than this part of themselves, the slope serves as the divided difference."""

_serials = itertools.count()
Source = tuple["Matrix", Callable[[np.ndarray], np.ndarray]]
"""A source is an operand, with the function that turns the slope by the result into that by the operand."""


class Matrix:
    """An array with the operands that it was made from. A matrix without any is a leaf."""

    def __init__(self, value: np.ndarray, *sources: Source):
        self.value = value
        self.sources = sources
        self.serial = next(_serials)
        self.slope = np.zeros(value.shape)
        """A leaf collects here all the slopes that were passed back to it."""

    @property
    def symmetric_slope(self) -> np.ndarray:
        """The slope by a leaf that can only change in a symmetric way."""
        return (self.slope + self.slope.T) / 2

    @property
    def T(self) -> Matrix:
        return Matrix(self.value.T, (self, np.transpose))

    def __add__(self, other: Matrix) -> Matrix:
        return Matrix(self.value + other.value, (self, np.positive), (other, np.positive))

    def __sub__(self, other: Matrix) -> Matrix:
        return Matrix(self.value - other.value, (self, np.positive), (other, np.negative))

    def __matmul__(self, other: Matrix) -> Matrix:
        left = self.value
        right = other.value
        return Matrix(left @ right, (self, lambda slope: slope @ right.T), (other, lambda slope: left.T @ slope))

    def scaled(self, factors: np.ndarray) -> Matrix:
        """Multiply each column by a constant factor."""
        return Matrix(self.value * factors, (self, lambda slope: slope * factors))

    def between(self, outer: Matrix) -> Matrix:
        return outer @ self @ outer

    @cached_property
    def eigen(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of a symmetric matrix, with the largest value first."""
        values, vectors = np.linalg.eigh(self.value)
        return values[::-1], vectors[:, ::-1]

    def power(self, exponent: float, chosen: np.ndarray | None = None) -> Matrix:
        """Raise the chosen eigenvalues to a power, and set the others to zero. The exponent zero gives a projector."""
        values = self.eigen[0]
        chosen = values > NULL if chosen is None else chosen
        safe = np.where(chosen, values, 1.0)
        slopes = exponent * safe ** (exponent - 1 if exponent else 0)
        return self.function(chosen * safe**exponent, chosen * slopes, chosen)

    def function(self, results: np.ndarray, slopes: np.ndarray, branches: np.ndarray) -> Matrix:
        """Apply a function that has these `results` and `slopes` at the eigenvalues.

        `branches` says for each eigenvalue on which smooth piece of the function it lies.
        """
        values, vectors = self.eigen
        gaps = values[:, None] - values
        divided = (slopes[:, None] + slopes) / 2
        are_apart = (abs(gaps) > EQUAL * abs(values) + 1e-14) | (branches[:, None] != branches)
        np.divide(results[:, None] - results, gaps, out=divided, where=are_apart)

        def back(slope: np.ndarray) -> np.ndarray:
            return vectors @ (vectors.T @ slope @ vectors * divided) @ vectors.T

        return Matrix(vectors * results @ vectors.T, (self, back))


def pass_back(slopes: Mapping[Matrix, np.ndarray]) -> None:
    """Take the slopes by some results, and add what follows from them to the `slope` of each leaf."""
    pending = dict(slopes)
    while pending:
        latest = max(pending, key=lambda matrix: matrix.serial)
        slope = pending.pop(latest)
        for source, back in latest.sources:
            pending[source] = pending.get(source, 0.0) + back(slope)
        if not latest.sources:
            latest.slope += slope
