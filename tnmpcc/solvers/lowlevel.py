"""The environment: its singles by iteration, its doubles in closed form."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .. import networks
from ..errors import Diverged
from ..methods.doubles import Spectrum, multipliers
from ..optimizer.plan import SINGLE
from ..stages.system import System
from .diis import DIIS
from .records.history import Report
from .updates import SMALLEST_GAP, checked_norm, doubles_gaps, singles_gaps

HOLDING_TOLERANCE = 0.005
"""How closely Λ holds the fragment's doubles, relative to the singles' tolerance. The energy feels the doubles more."""


@dataclass(frozen=True)
class Environment:
    """The environment's equations evaluated at one set of amplitudes.

    Attributes:
        t1 (ndarray): All singles.
        t2_fragment (ndarray): The fragment's doubles.
        residual (ndarray): Of the environment's singles; zero for the fragment's.
        step (ndarray): The change in t1 that the residual calls for. Its norm says whether a solve has converged.
    """

    t1: np.ndarray
    t2_fragment: np.ndarray
    residual: np.ndarray
    step: np.ndarray
    spectrum: Spectrum
    arrays: dict[Any, np.ndarray]
    """What a plan needs in order to make any block of the doubles."""


class LowLevelSolver:
    """Solves for the environment at fixed fragment amplitudes.

    Args:
        system: From `MPCC.build`.
        max_cycle: The most iterations of one solve.
        level_shift: Added to the gaps that precondition the updates, in Eh.
    """

    def __init__(self, system: System, *, max_cycle: int = 30, level_shift: float = 0.0):
        self.system = system
        self.max_cycle = max_cycle
        self.level_shift = level_shift
        self.quadrature_error = 0.0
        """A relative error that will do for now, which saves points. Zero gives the full quadrature."""
        self._diis = DIIS()
        self._multipliers = np.zeros(system.fragment_doubles.shape)

    def solve(
        self,
        t1: np.ndarray | None = None,
        t2_fragment: np.ndarray | None = None,
        tolerance: float = 1e-7,
        report: Report | None = None,
        *,
        rough: bool = False,
    ) -> Environment:
        """Iterate the environment's singles.

        Args:
            t1: The start, with the fragment's singles. The default is zero.
            t2_fragment: The fragment's doubles. Without them, they obey the environment's equation too.
            tolerance: On the norm of a step.
            report: Called in each iteration with its number, its step norm, and a function that gives its energy.
            rough: Allow single precision. The iteration then also ends when it makes no more progress.

        Raises:
            ArithmeticError: The amplitudes have diverged, or the gap has closed.
        """
        t1 = np.zeros(self.system.environment_singles.shape) if t1 is None else t1
        self._diis.next_equation()
        number, previous = 0, np.inf
        while True:
            number += 1
            environment = self.evaluate(t1, t2_fragment, HOLDING_TOLERANCE * tolerance, rough=rough)
            norm = checked_norm(environment.step, "environment")
            if report:
                report(number, norm, partial(self.energy, environment))
            self._diis.record(t1, environment.step)
            if norm < tolerance or number >= self.max_cycle or (rough and norm > previous):
                return environment
            t1, previous = self._diis.extrapolate(), norm

    def evaluate(
        self, t1: np.ndarray, t2_fragment: np.ndarray | None = None, tolerance: float = 1e-10, *, rough: bool = False
    ) -> Environment:
        """One evaluation, with arguments as for `solve`. The doubles meet `t2_fragment` to within the `tolerance`."""
        system = self.system
        points = system.points(self.quadrature_error)
        evaluation = system.start("environment", len(points), rough=rough)
        fock_oo, fock_vv = evaluation.advance({networks.t1: t1})
        spectrum = Spectrum(fock_oo, fock_vv)
        if system.cover(spectrum):
            return self.evaluate(t1, t2_fragment, tolerance, rough=rough)
        is_single = system.plans.model.entry_bytes == SINGLE
        eigensystem = spectrum.single_precision_eigensystem if is_single else spectrum.eigensystem
        arrays = {networks.t1: t1, **eigensystem, **spectrum.exponentials(points)}
        (free,) = evaluation.advance(arrays)
        free *= system.fragment_doubles
        t2_fragment = free if t2_fragment is None else t2_fragment
        gaps = singles_gaps(fock_oo, fock_vv)
        arrays[multipliers] = self._hold(t2_fragment - free, arrays, gaps[system.fragment_block], tolerance)
        (residual,) = evaluation.advance(arrays)
        residual *= system.environment_singles
        step = -spectrum.divided_by_gaps(residual, SMALLEST_GAP, self.level_shift) * system.environment_singles
        return Environment(t1, t2_fragment, residual, step, spectrum, arrays)

    def energy(self, environment: Environment) -> float:
        """The correlation energy of all amplitudes, in Eh. It costs about as much as DF-MP2."""
        return float(self.system.run("energy", environment.arrays)[0])

    def _hold(self, shift: np.ndarray, arrays: dict, gaps: np.ndarray, tolerance: float) -> np.ndarray:
        """The Λ that moves the fragment block of the doubles by `shift`."""
        if not shift.any():
            return np.zeros(shift.shape)
        mask = self.system.fragment_doubles
        diagonal = doubles_gaps(gaps).ravel()

        def response(vector: np.ndarray) -> np.ndarray:
            return (
                self.system.run("multipliers", {**arrays, multipliers: vector.reshape(mask.shape)})[0] * mask
            ).ravel()

        operator = partial(LinearOperator, (shift.size, shift.size), dtype=float)
        solution, failed = cg(
            operator(response),
            (shift * mask).ravel(),
            self._multipliers.ravel(),
            rtol=1e-12,
            atol=tolerance,
            maxiter=200,
            M=operator(lambda vector: diagonal * vector),
        )
        if failed:
            raise Diverged("the doubles could not be held at the fragment's values")
        self._multipliers = solution.reshape(mask.shape)
        return self._multipliers
