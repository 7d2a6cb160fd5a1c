"""The linear equations of the multipliers and of the orbitals' response."""

from __future__ import annotations

from collections.abc import Callable
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ..errors import ConvergenceError
from ..executor.threads import one_pool
from ..methods.amplitudes import Amplitudes

MOST_VECTORS = 25
"""Then the solver starts again from where it is, so that it needs no more memory than the amplitudes' solvers did."""


class LinearSolver(NamedTuple):
    """An iterative solver for the linear equations of the multipliers and of the response."""

    tolerance: float
    """A solve ends when the norm of its step is below this."""
    most_steps: int
    report: Callable[[str], None]

    def root(self, what: str, constant: Amplitudes, linear: Callable[[Amplitudes], Amplitudes]) -> Amplitudes:
        """Return the x with constant + linear(x) = 0.

        Both are preconditioned, so that the map is nearly the identity.
        """
        right_side = -constant.flat()
        norms = [constant.norm()]

        def mapped(vector: np.ndarray) -> np.ndarray:
            return linear(constant.unflattened(vector)).flat()

        def note(relative: float) -> None:
            norms.append(relative * norms[0])
            self.report(f"{what}: step {len(norms) - 1}  norm(step) = {norms[-1]:.2e}")

        if norms[0] < self.tolerance:
            return -constant
        cycles = max(ceil(self.most_steps / MOST_VECTORS), 1)
        limits = {"rtol": 0, "atol": self.tolerance, "restart": max(self.most_steps // cycles, 1), "maxiter": cycles}
        operator = LinearOperator((right_side.size,) * 2, mapped, dtype=float)
        with one_pool():
            solution, failed = gmres(operator, right_side, callback=note, callback_type="pr_norm", **limits)
        if failed or not np.isfinite(solution).all():
            raise ConvergenceError(
                f"{what} did not converge: the step norm is {norms[-1]:.1e} after {len(norms) - 1} steps, and must be "
                f"below {self.tolerance:.1e}. Raise max_cycle, and check that the mean field is stable."
            )
        return constant.unflattened(solution)
