"""The high level, which solves each fragment's problem on its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..methods.amplitudes import Amplitudes
from ..stages.policy import Accuracy
from ..stages.system import System
from .bath import BathSolver
from .downfolding import FragmentProblem, OwnProblem
from .fragment import FragmentSolver
from .lowlevel import Environment
from .plain import fragment_arrays
from .records.history import Report


class HighLevelSolver:
    """Solves CCSD in each fragment, shifted by what the environment adds to its residual.

    Args:
        system: From `MPCC.build`.
        max_cycle: The most iterations of one solve.
        level_shift: Added to the gaps that precondition the updates, in Eh.
        damping: This times the change in the amplitudes is added to the residual, in Eh.
    """

    def __init__(self, system: System, *, max_cycle: int = 30, level_shift: float = 0.0, damping: float = 0.0):
        self.system = system
        self.max_cycle = max_cycle
        self.level_shift = level_shift
        self.damping = damping
        kind = BathSolver if system.baths else FragmentSolver
        self.solvers = [kind(system, number, level_shift) for number in range(len(system.fragments))]
        """Each fragment has a solver of its own."""

    def solve(
        self, problem: FragmentProblem, tolerance: float = 1e-8, report: Report | None = None, *, reduction: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Iterate the fragment's amplitudes.

        Args:
            problem: From `Downfolding.evaluate`.
            tolerance: On the norm of a step.
            report: Called in each iteration with its number, its step norm, and a function that gives its change in
                energy.
            reduction: Also stop once the step has fallen to this part of the first.

        Returns:
            The change in the fragment's singles, and its new doubles.

        Raises:
            ArithmeticError: The amplitudes have diverged.
        """
        accuracy = Accuracy(tolerance, reduction, self.max_cycle, damping=self.damping)
        solved = []
        for solver, own in zip(self.solvers, problem.of_each(self.system), strict=True):
            solver.level_shift = self.level_shift
            solved.append(solver.change(own, accuracy, report) + own.doubles)
        return fragment_arrays(self.system, solved)

    def solve_each(
        self,
        environment: Environment,
        problems: Sequence[OwnProblem | None],
        accuracy: Accuracy,
        new_report: Callable[[], Report],
    ) -> Amplitudes:
        """Return all amplitudes after each fragment's solve. How they feel each other is left to the next downfolding.

        A fragment with a bath needs no problem: without one it solves the bath's own, which gives a start.
        """
        amplitudes = environment.amplitudes + environment.steps
        for solver, problem in zip(self.solvers, problems, strict=True):
            amplitudes += solver.solve(environment, problem, accuracy, new_report())
        return amplitudes

    @property
    def runaways(self) -> int:
        """The number of fragments whose solves have run away."""
        return sum(solver.has_run_away for solver in self.solvers)

    def energies(self, amplitudes: Amplitudes) -> list[float]:
        """Return the energy of each fragment's own amplitudes."""
        return [solver.energy(self.system.fragments.part(amplitudes, solver.number)) for solver in self.solvers]
