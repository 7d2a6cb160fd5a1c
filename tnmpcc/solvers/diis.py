"""DIIS, in the form that keeps differences of iterates."""

from __future__ import annotations

from collections import deque
from math import prod
from typing import NamedTuple

import numpy as np

from ..executor.kinds import in_single
from ..methods.amplitudes import Amplitudes
from ..methods.method import Method
from ..stages.model import DIIS_SPACE

LONG_VECTOR = 10_000
"""The differences of longer vectors are kept in single precision, since their rounding shrinks with the steps."""


class _Iterate(NamedTuple):
    """The two vectors that DIIS keeps of an iteration. The differences between two iterations have the same form."""

    target: Amplitudes
    """The iteration leads to this point, which is x + step."""
    step: Amplitudes


class DIIS:
    """Extrapolates the fixed-point iteration x → x + step.

    The differences describe the Jacobian alone. So unlike PySCF's DIIS, this one can carry them over to
    an equation that has only had its constant changed, as the inner ones have after a macro-iteration.
    """

    def __init__(self, method: Method):
        self._method = method
        self._differences: deque[_Iterate] = deque(maxlen=DIIS_SPACE)
        self._gram = np.empty((0, 0))
        self._last: _Iterate | None = None

    def next_equation(self) -> None:
        """Note that the equation's constant has changed, so that no difference is taken to the last iterate."""
        self._last = None

    def record(self, x: Amplitudes, step: Amplitudes) -> None:
        """Take in a point and its step, whose arrays must then stay as they are."""
        iterate = _Iterate(x + step, step)
        if self._last is not None:
            self._add(_Iterate(iterate.target - self._last.target, step - self._last.step))
        self._last = iterate

    def extrapolate(self) -> Amplitudes:
        """Return the combination of the targets so far whose step is expected to be shortest."""
        assert self._last is not None
        result = self._last.target.copied()
        if self._differences:
            # Each difference counts as if its step had length one.
            lengths = np.sqrt(self._gram.diagonal())
            overlaps = self._overlaps(self._last.step) / lengths
            weights = np.linalg.lstsq(self._gram / np.outer(lengths, lengths), overlaps, rcond=1e-10)[0] / lengths
            for weight, difference in zip(weights.tolist(), self._differences, strict=True):
                result.add_multiple(-weight, difference.target)
        return self._method.symmetrized(result)

    def _add(self, difference: _Iterate) -> None:
        if not difference.step.largest():
            return
        if sum(prod(block.shape) for block in difference.step.arrays()) > LONG_VECTOR:
            difference = _Iterate(*(part.map(in_single) for part in difference))
        self._differences.append(difference)
        dropped = len(self._gram) + 1 - len(self._differences)
        self._gram = np.pad(self._gram[dropped:, dropped:], (0, 1))
        self._gram[-1] = self._gram[:, -1] = self._overlaps(difference.step)

    def _overlaps(self, step: Amplitudes) -> list[float]:
        return [difference.step.dot(step) for difference in self._differences]
