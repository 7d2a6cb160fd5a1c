"""DIIS, in the form that keeps differences of iterates."""

from __future__ import annotations

from collections import deque

import numpy as np

from ..methods.amplitudes import Amplitudes
from ..methods.method import Method
from ..stages.model import DIIS_SPACE

LONG_VECTOR = 10_000


class DIIS:
    """Extrapolates the fixed-point iteration x → x + step.

    The differences describe the Jacobian alone. So unlike PySCF's DIIS, this one can carry them over to
    an equation that has only had its constant changed, as the inner ones have after a macro-iteration.
    """

    def __init__(self, method: Method):
        self._method = method
        self._shapes = Amplitudes()
        self._differences: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=DIIS_SPACE)
        self._gram = np.empty((0, 0))
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def next_equation(self) -> None:
        self._last = None

    def record(self, x: Amplitudes, change_of_x: Amplitudes) -> None:
        step = change_of_x.flat()
        target = x.flat() + step
        self._shapes = x.map(lambda block: np.broadcast_to(0.0, block.shape))
        if self._last is not None and (length := np.linalg.norm(step - self._last[1])) > 0:
            move = (target - self._last[0]) / length
            change = (step - self._last[1]) / length
            # Their rounding errors shrink with the steps, so long vectors can do with half the memory.
            dtype = np.float32 if step.size > LONG_VECTOR else float
            self._differences.append((move.astype(dtype, copy=False), change.astype(dtype, copy=False)))
            dropped = len(self._gram) + 1 - len(self._differences)
            self._gram = np.pad(self._gram[dropped:, dropped:], (0, 1))
            self._gram[-1] = self._gram[:, -1] = self._overlaps(self._differences[-1][1].astype(float))
        self._last = target, step

    def extrapolate(self) -> Amplitudes:
        assert self._last is not None
        result = self._last[0].copy()
        step = self._last[1]
        if self._differences:
            weights = np.linalg.lstsq(self._gram, self._overlaps(step), rcond=1e-10)[0]
            for weight, (move, _) in zip(weights, self._differences, strict=True):
                result -= weight * move
        return self._method.symmetrized(self._shapes.unflattened(result))

    def _overlaps(self, vector: np.ndarray) -> list[float]:
        return [np.vdot(change, vector) for _, change in self._differences]
