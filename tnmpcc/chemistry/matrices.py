"""Small matrices that remember how they were made, so that slopes can be passed back to the ones they came from.

A function of a symmetric matrix is differentiated by the divided differences of its eigenvalues. That holds where some
are equal, unlike the derivative of an eigenvector.

>>> square = (leaf := Matrix(np.diag([1.0, 1.0, 4.0]))).power(2)
>>> pass_back({square: np.eye(3)})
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
"""An operand, with the function that turns the slope by the result into that by the operand."""


class Matrix:
    def __init__(self, value: np.ndarray, *sources: Source):
        self.value, self.sources, self.serial = value, sources, next(_serials)
        self.slope = np.zeros(value.shape)
        """All that was passed back to it, made symmetric. Only a matrix without sources keeps that."""

    def __add__(self, other: Matrix) -> Matrix:
        return Matrix(self.value + other.value, (self, np.positive), (other, np.positive))

    def __sub__(self, other: Matrix) -> Matrix:
        return Matrix(self.value - other.value, (self, np.positive), (other, np.negative))

    def __matmul__(self, other: Matrix) -> Matrix:
        left, right = self.value, other.value
        return Matrix(left @ right, (self, lambda slope: slope @ right.T), (other, lambda slope: left.T @ slope))

    def between(self, outer: Matrix) -> Matrix:
        return outer @ self @ outer

    @cached_property
    def eigen(self) -> tuple[np.ndarray, np.ndarray]:
        """The largest value first."""
        values, vectors = np.linalg.eigh(self.value)
        return values[::-1], vectors[:, ::-1]

    def power(self, exponent: float, chosen: np.ndarray | None = None) -> Matrix:
        """Of the chosen eigenvalues, and zero on the others. With the exponent zero, it projects on their vectors."""
        values, vectors = self.eigen
        chosen = values > NULL if chosen is None else chosen
        safe = np.where(chosen, values, 1.0)
        results, slopes = chosen * safe**exponent, chosen * exponent * safe ** (exponent - 1 if exponent else 0)
        gaps = values[:, None] - values
        divided = (slopes[:, None] + slopes) / 2
        are_apart = (abs(gaps) > EQUAL * abs(values)) | (chosen[:, None] != chosen)
        np.divide(results[:, None] - results, gaps, out=divided, where=are_apart)

        def back(slope: np.ndarray) -> np.ndarray:
            return vectors @ (vectors.T @ slope @ vectors * divided) @ vectors.T

        return Matrix(vectors * results @ vectors.T, (self, back))


def pass_back(slopes: Mapping[Matrix, np.ndarray]) -> None:
    """From the slopes by some results, adds to the `slope` of each matrix that has no sources."""
    pending = dict(slopes)
    while pending:
        slope = pending.pop(latest := max(pending, key=lambda matrix: matrix.serial))
        for source, back in latest.sources:
            pending[source] = pending.get(source, 0.0) + back(slope)
        if not latest.sources:
            latest.slope += (slope + slope.T) / 2
