"""The high-level solve inside a small MPCC problem, which already holds most of the environment's response.

With r the residuals of MPCC on the bath's orbitals and R the molecule's, it solves r(x) - r(x₀) + R = 0. That moves no
fixed point, whatever r is. Its unknowns are the bath's singles and Λ in place of the fragment's doubles: the residual
is Λ plus smaller terms, so it needs no preconditioner, and no linear solve holds the doubles.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import networks
from ..errors import Diverged
from ..methods.doubles import Spectrum, multipliers
from ..stages.system import System
from .diis import DIIS, pack, unpack
from .downfolding import FragmentProblem
from .lowlevel import Environment
from .updates import SMALLEST_GAP, checked_norm, doubles_gaps, singles_gaps


class _Point(NamedTuple):
    singles_residual: np.ndarray
    doubles_residual: np.ndarray
    t2: np.ndarray
    spectrum: Spectrum


class BathSolver:
    def __init__(self, system: System, *, max_cycle: int = 30, level_shift: float = 0.0):
        assert system.bath
        self.system, self.max_cycle, self.level_shift = system, max_cycle, level_shift
        self.damping = 0.0
        """As in `HighLevelSolver`."""
        self._occupied, self._virtual = system.bath.orbitals
        gaps = singles_gaps(system.bath.arrays[networks.f_oo], system.bath.arrays[networks.f_vv])
        self._gaps = doubles_gaps(gaps[system.fragment_block])
        self._diis = DIIS()

    def damp(self, damping: float) -> None:
        self.damping, self._diis = damping, DIIS()

    def solve(
        self,
        environment: Environment,
        problem: FragmentProblem | None,
        reduction: float,
        report: Callable[[int, float, np.ndarray, np.ndarray], None] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """All new singles, and the fragment's new doubles. Without a `problem`, r = 0 is solved, which gives a start.

        It stops once its step has fallen to `reduction` times the first.
        """
        first_singles, held = self._in_bath(environment.t1), environment.arrays[multipliers]
        singles, point = first_singles, self._evaluate(first_singles, held)
        first_t2, shift = point.t2, self._shift(point, environment, problem)
        outside = environment.t1 + environment.step - self._in_molecule(self._in_bath(environment.step))
        self._diis.next_equation()
        for number in range(1, self.max_cycle + 1):
            singles_step, doubles_step = self._steps(point, shift, singles - first_singles, point.t2 - first_t2)
            norm = checked_norm(pack(singles_step, doubles_step), "bath's")
            if number == 1:
                tolerance = max(reduction * norm, self._noise)
            # Divided by the gaps, Λ changes as the doubles do, so DIIS weighs it like the singles.
            self._diis.record(pack(singles, held / self._gaps), pack(singles_step, doubles_step))
            next_singles, scaled = unpack(self._diis.extrapolate(), singles, held)
            t1 = outside + self._in_molecule(next_singles - first_singles)
            t2 = environment.t2_fragment + point.t2 - first_t2 + scaled - held / self._gaps
            if report:
                report(number, norm, t1, t2)
            if norm < tolerance:
                break
            singles, held = next_singles, scaled * self._gaps
            point = self._evaluate(singles, held)
        if not self.damping and (norm > tolerance or abs(t2).max() > 1):
            raise Diverged("the bath's amplitudes did not settle")
        return t1, t2

    @property
    def _noise(self) -> float:
        return 3e-7 if self.system.plans.model.entry_bytes < 8 else 1e-13

    def _evaluate(self, singles: np.ndarray, held: np.ndarray) -> _Point:
        system, evaluation = self.system, self.system.executor("bath").start()
        spectrum = Spectrum(*evaluation.advance({networks.t1: singles}))
        spectrum.check_gap()
        residual, in_fragment, doubles, t2 = evaluation.advance({**spectrum.eigensystem, multipliers: held})
        residual = self._with_fragment(residual, in_fragment)
        return _Point(residual, doubles * system.fragment_doubles, t2 * system.fragment_doubles, spectrum)

    def _shift(self, point: _Point, environment: Environment, problem: FragmentProblem | None) -> tuple:
        if problem is None:
            return 0.0, 0.0
        exact = self._with_fragment(self._in_bath(environment.residual), problem.singles_residual)
        doubles = problem.doubles_residual * self.system.fragment_doubles
        return exact - point.singles_residual, doubles - point.doubles_residual

    def _steps(self, point: _Point, shift: tuple, singles_change: np.ndarray, doubles_change: np.ndarray) -> tuple:
        singles = point.singles_residual + shift[0] + self.damping * singles_change
        doubles = point.doubles_residual + shift[1] + self.damping * doubles_change
        softening = self.level_shift + self.damping
        return -point.spectrum.divided_by_gaps(singles, SMALLEST_GAP, softening), -doubles / (
            self._gaps + 2 * softening
        )

    def _with_fragment(self, singles: np.ndarray, in_fragment: np.ndarray) -> np.ndarray:
        block = self.system.fragment_block
        singles[block] = np.where(self.system.fragment_singles, in_fragment, singles[block])
        return singles

    def _in_bath(self, singles: np.ndarray) -> np.ndarray:
        return self._occupied.T @ singles @ self._virtual

    def _in_molecule(self, singles: np.ndarray) -> np.ndarray:
        return self._occupied @ singles @ self._virtual.T
