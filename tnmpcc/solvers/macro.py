"""The self-consistent loop over environment, downfolding and fragment."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from math import inf

import numpy as np

from ..errors import Diverged
from ..optimizer.prices import FLOPS_PER_SECOND
from ..stages.system import System
from .diis import DIIS, pack, unpack
from .downfolding import Downfolding
from .highlevel import HighLevelSolver
from .history import HIGH_LEVEL, LOW_LEVEL, MACRO, History, Iteration, Report
from .lowlevel import Environment, LowLevelSolver
from .updates import checked_norm

INNER_TOLERANCE = 0.03
"""The inner solvers converge to this fraction of the last macro step."""
FIRST_STEP = 0.05
DAMPING = 0.2
"""At a stretched bond the fragment problem alone can be singular. Damping cures that and moves no fixed point."""
SINGLE_PRECISION_STEP, SINGLE_PRECISION_PRICE = 1e-5, 0.5 * FLOPS_PER_SECOND
"""For a step longer than this, single precision (noise about 3e-7) is used if the downfolding is dearer than that."""
PATIENCE = 12
"""The loop gives up after this many iterations without a new shortest step."""


class MacroSolver:
    """The self-consistent loop over environment, downfolding and fragment.

    Args:
        system: From `MPCC.build`.
        conv_tol: As for `MPCC`.
        conv_tol_normt: As for `MPCC`.
        max_cycle: As for `MPCC`.
        level_shift: As for `MPCC`.
        track_energy: As for `MPCC`.
        observer: Called with each `Iteration`.

    Attributes:
        e_corr (float): In Eh. None after a divergence.
        converged (bool): Whether both tolerances were met.
        reason (str): Why not.
        cycles (int): The macro-iterations of the last solve.
        t1 (ndarray): All singles, in the working orbitals.
        t2_fragment (ndarray): The fragment's doubles.
        history (History): All iterations.
    """

    def __init__(
        self,
        system: System,
        *,
        conv_tol: float = 1e-7,
        conv_tol_normt: float = 1e-5,
        max_cycle: int = 50,
        level_shift: float = 0.0,
        track_energy: bool = False,
        observer: Callable[[Iteration], None] | None = None,
    ):
        self.system = system
        self.conv_tol, self.conv_tol_normt, self.max_cycle = conv_tol, conv_tol_normt, max_cycle
        self.track_energy = track_energy
        self.observer = observer
        self.low_level = LowLevelSolver(system, level_shift=level_shift)
        self.downfolding = Downfolding(system)
        self.high_level = HighLevelSolver(system, level_shift=level_shift, damping=DAMPING)
        self._reset(None, None, ())

    def _reset(self, t1: np.ndarray | None, t2_fragment: np.ndarray | None, history: Iterable[Iteration]) -> None:
        self.t1 = np.zeros(self.system.environment_singles.shape) if t1 is None else t1
        self.t2_fragment = t2_fragment
        self.environment: Environment | None = None
        self.history = History(history)
        self.cycles = 0
        self.converged = False
        self.reason: str | None = None
        self.e_corr: float | None = None

    def solve(
        self, t1: np.ndarray | None = None, t2_fragment: np.ndarray | None = None, history: Iterable[Iteration] = ()
    ) -> MacroSolver:
        """Iterate, and return this object with the result in its attributes.

        Args:
            t1: The singles to start from. The default is zero.
            t2_fragment: The fragment's doubles to start from. The default is MP2's.
            history: That of an interrupted run which led to these amplitudes.
        """
        self._reset(t1, t2_fragment, history)
        try:
            self.reason = self._iterate()
            tolerance = min(self.conv_tol_normt / 5, 20 * self.conv_tol)
            environment = self._solve_environment(len(self.history.macro) + 1, tolerance)
            if not self.reason and np.linalg.norm(environment.step) >= self.conv_tol_normt:
                self.reason = "the environment's singles did not converge"
            self.t1, self.t2_fragment, self.environment = environment.t1, environment.t2_fragment, environment
            self.system.release()
            self.e_corr = self.low_level.energy(environment)
        except (Diverged, np.linalg.LinAlgError) as error:
            self.reason = str(error)
        self.converged = self.reason is None
        return self

    def _iterate(self) -> str | None:
        """Returns the reason for stopping, unless that was convergence."""
        diis = DIIS()
        may_be_single = self.system.has_fragment and self.system.plans["downfolding"].price > SINGLE_PRECISION_PRICE
        norm, share = FIRST_STEP, inf
        if earlier := self.history.macro:
            norm, share = earlier[-1].step_norm, earlier[-1].fragment_energy or 0.0
        shortest, shortest_cycle = inf, 0
        while self.cycles < self.max_cycle:
            cycle = len(self.history.macro) + 1
            single_precision = may_be_single and self._expected_step() > max(SINGLE_PRECISION_STEP, self.conv_tol_normt)
            tolerance = INNER_TOLERANCE * min(norm, FIRST_STEP)
            environment = self._solve_environment(
                cycle, tolerance, single_precision and tolerance > SINGLE_PRECISION_STEP / 3
            )
            t1, t2, energy = self._solve_fragment(cycle, environment, single_precision)
            start = pack(self.t1, environment.t2_fragment)
            step = pack(t1, t2) - start
            norm = checked_norm(step, "coupled")
            diis.record(start, step)
            self.t1, self.t2_fragment = unpack(diis.extrapolate(), t1, t2)
            previous, share = share, self.high_level.energy_share(self.t1, self.t2_fragment)
            self.cycles += 1
            self._record(Iteration(MACRO, cycle, cycle, norm, energy, share))
            settled = abs(share - previous) < self.conv_tol or not self.system.has_fragment
            if norm < self.conv_tol_normt and settled and not single_precision:
                return None
            if norm < shortest:
                shortest, shortest_cycle = norm, cycle
            else:
                may_be_single = False  # rounding may be what holds it up
            if cycle - shortest_cycle >= PATIENCE:
                return f"the step norm has not fallen below {shortest:.1e} for {PATIENCE} macro-iterations"
        return f"max_cycle={self.max_cycle} was reached" + (f" at a step norm of {norm:.1e}" if self.cycles else "")

    def _expected_step(self) -> float:
        """The norm of the next macro step, if convergence goes on at its last rate."""
        *_, before, last = FIRST_STEP, FIRST_STEP, *(iteration.step_norm for iteration in self.history.macro)
        return last * last / before if last < before else last

    def _solve_environment(self, cycle: int, tolerance: float, single_precision: bool = False) -> Environment:
        report = self._reporter(LOW_LEVEL, cycle)
        return self.low_level.solve(self.t1, self.t2_fragment, max(tolerance, 1e-13), report, rough=single_precision)

    def _solve_fragment(
        self, cycle: int, environment: Environment, single_precision: bool
    ) -> tuple[np.ndarray, np.ndarray, float | None]:
        """All singles and the fragment's doubles after one high-level solve, and the energy if it is tracked."""
        t1, t2 = environment.t1 + environment.step, environment.t2_fragment
        if self.system.has_fragment:
            report = self._reporter(HIGH_LEVEL, cycle, self.history[-1].energy or 0.0)
            problem = self.downfolding.evaluate(environment, rough=single_precision)
            singles, t2 = self.high_level.solve(problem, 1e-13, report, reduction=INNER_TOLERANCE)
            t1[self.system.fragment_block] += singles
        return t1, t2, self.history[-1].energy

    def _reporter(self, level: str, cycle: int, offset: float = 0.0) -> Report:
        def report(number: int, norm: float, energy: Callable[[], float]) -> None:
            self._record(Iteration(level, cycle, number, norm, offset + energy() if self.track_energy else None))

        return report

    def _record(self, iteration: Iteration) -> None:
        self.history.append(iteration)
        if self.observer:
            self.observer(iteration)
