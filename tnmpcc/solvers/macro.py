"""The self-consistent loop over environment, downfolding and fragment."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from math import inf

import numpy as np

from ..errors import Diverged
from ..executor.threads import one_pool
from ..optimizer.plan import DOUBLE
from ..optimizer.prices import FLOPS_PER_SECOND
from ..stages.bath import SINGLE_STEPS
from ..stages.system import System
from .bath import BathSolver
from .diis import DIIS, pack, unpack
from .downfolding import Downfolding, FragmentProblem
from .highlevel import HighLevelSolver
from .lowlevel import HOLDING_TOLERANCE, Environment, LowLevelSolver
from .records.history import HIGH_LEVEL, LOW_LEVEL, MACRO, History, Iteration, Report
from .updates import checked_norm

INNER_TOLERANCE = 0.03
"""Without a bath, the inner solvers converge to this fraction of the last macro step."""
BATH_TOLERANCE = 0.01
"""The same with one."""
FIRST_STEP = 0.05
FIRST_QUADRATURE_ERROR = 1e-4
"""Relative. It does for the first downfolding of a long run, which the later ones correct."""
DAMPING, WEAK_CORRELATION = 0.2, 0.15
"""At a stretched bond the fragment's problem can be singular. Damping cures that and moves no fixed point, but it slows
the easy cases. So a bath starts without it if no double of MP2 is larger than the second figure."""
SINGLE_PRECISION_STEP, SINGLE_PRECISION_PRICE = 1e-5, 0.5 * FLOPS_PER_SECOND
"""For a step longer than this, single precision (noise about 3e-7) is used if the downfolding is dearer than that."""
NOISY_STEP = 1e-4
"""If steps stop falling below this in single precision, rounding is taken to be the cause."""
ENERGY_SLOPE = 0.08
"""A step leaves up to about this error in the energy, times its norm and the root of the fragment's energy in Eh."""
ITERATIONS_SHARE = 0.7
"""Of `conv_tol`. The rest is for rounding, the quadrature and the factors of J_vv."""
LAST_PASSES = 3
"""The most passes of the exact correction after the last macro-iteration."""
STALLED, PATIENCE = 3, 12
"""After so many iterations without a new shortest step, the loop changes its ways, and then gives up."""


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
        self._takes_single_steps = system.plans.bath_size is SINGLE_STEPS
        self.bath = BathSolver(system, level_shift=level_shift) if system.bath else None
        self._reset(None, None, ())

    def _reset(self, t1: np.ndarray | None, t2_fragment: np.ndarray | None, history: Iterable[Iteration]) -> None:
        self.t1 = np.zeros(self.system.environment_singles.shape) if t1 is None else t1
        self.t2_fragment = t2_fragment
        self.environment: Environment | None = None
        self.history = History(history)
        self.cycles = 0
        self.converged = False
        self.is_held_up_by_rounding = False
        """Whether it has stopped because a system in single precision cannot take it further."""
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
            with one_pool():
                self._solve()
        except (Diverged, np.linalg.LinAlgError) as error:
            self.reason = str(error)
        self.converged = self.reason is None
        return self

    def _solve(self) -> None:
        self.reason = self._iterate()
        if self.is_held_up_by_rounding:
            return
        self.low_level.quadrature_error = 0.0
        tolerance = min(self.conv_tol_normt / 5, 20 * self.conv_tol)
        environment = self._solve_environment(len(self.history.macro) + 1, tolerance)
        for _ in range(LAST_PASSES):
            if self.reason or not self._needs_correction(environment.t1):
                break
            self.t1 = environment.t1
            self.system.correct_at(self.t1)
            environment = self._solve_environment(len(self.history.macro) + 1, tolerance)
        if not self.reason and np.linalg.norm(environment.step) >= self.conv_tol_normt:
            self.reason = "the environment's singles did not converge"
        self.t1, self.t2_fragment, self.environment = environment.t1, environment.t2_fragment, environment
        self.system.release()
        self.e_corr = self.low_level.energy(environment)

    def _iterate(self) -> str | None:
        """Returns the reason for stopping, unless that was convergence."""
        diis, shortest, shortest_cycle = DIIS(), inf, 0
        self._may_be_rough = (
            self.system.has_fragment and self.system.plans["downfolding"].price > SINGLE_PRECISION_PRICE
        )
        while self.cycles < self.max_cycle:
            iteration, is_accurate = self._macro_iteration(diis)
            if is_accurate and self._has_converged():
                return None
            if iteration.step_norm < shortest:
                shortest, shortest_cycle = iteration.step_norm, iteration.cycle
            elif self.system.plans.model.entry_bytes < DOUBLE and shortest < NOISY_STEP:
                self.is_held_up_by_rounding = iteration.cycle - shortest_cycle >= STALLED
                if self.is_held_up_by_rounding:
                    return "single precision allows no shorter step"
            else:
                self._take_more_care(is_stalled=iteration.cycle - shortest_cycle >= STALLED)
            if iteration.cycle - shortest_cycle >= PATIENCE:
                return f"the step norm has not fallen below {shortest:.1e} for {PATIENCE} macro-iterations"
        last = f" at a step norm of {self.history.macro[-1].step_norm:.1e}" if self.cycles else ""
        return f"max_cycle={self.max_cycle} was reached{last}"

    def _take_more_care(self, *, is_stalled: bool) -> None:
        """After a step that was no shorter than an earlier one."""
        self._may_be_rough = False  # rounding may be what holds it up
        if self.bath and not self.bath.damping:
            self.bath.damp(DAMPING)
        if is_stalled:
            self._takes_single_steps = False

    def _macro_iteration(self, diis: DIIS) -> tuple[Iteration, bool]:
        """Its record, and whether it had the full accuracy of the run, as the last one must."""
        earlier = self.history.macro
        cycle, is_long = len(earlier) + 1, self._may_be_rough
        rough = is_long and self.system.plans.model.entry_bytes == DOUBLE
        rough = rough and self._expected_step() > max(SINGLE_PRECISION_STEP, self.conv_tol_normt)
        self.low_level.quadrature_error = FIRST_QUADRATURE_ERROR if is_long and not earlier else 0.0
        if self.bath and self.t2_fragment is None:
            self._start_in_bath(cycle, rough)
        if self.system.correction and not self.t1.any():
            self.t1 = self._solve_environment(cycle, self._environment_tolerance()).t1
        if self._needs_correction(self.t1):
            self.system.correct_at(self.t1)
            diis.next_equation()
        environment = self._next_environment(cycle, rough)
        t1, t2 = self._solve_fragment(cycle, environment, rough)
        # With a bath the solves are so good that what the environment has just done is no measure of the error.
        start = pack(environment.t1 if self.bath else self.t1, environment.t2_fragment)
        step = pack(t1, t2) - start
        norm = checked_norm(step, "coupled")
        diis.record(start, step)
        self.t1, self.t2_fragment = unpack(diis.extrapolate(), t1, t2)
        share = self.high_level.energy_share(self.t1, self.t2_fragment)
        self.cycles += 1
        self._record(iteration := Iteration(MACRO, cycle, cycle, norm, self.history[-1].energy, share))
        return iteration, not (rough or self.low_level.quadrature_error or self._needs_correction(environment.t1))

    def _needs_correction(self, t1: np.ndarray) -> bool:
        correction = self.system.correction
        return correction is not None and correction.is_due(t1, self.conv_tol, self.conv_tol_normt)

    def _has_converged(self) -> bool:
        *earlier, last = self.history.macro
        if not (earlier and self.system.has_fragment):
            return last.step_norm < self.conv_tol_normt and not self.system.has_fragment
        energy = last.fragment_energy or 0.0
        # A change in energy can be small by chance, so the step also bounds it.
        change = max(
            abs(energy - (earlier[-1].fragment_energy or 0.0)), ENERGY_SLOPE * abs(energy) ** 0.5 * last.step_norm
        )
        # With a bath the steps fall so fast that the error is a small part of the last change.
        rate = last.step_norm / max(earlier[-1].step_norm, 1e-300) if self.bath else 1.0
        error = change * min(max(3 * rate, 0.1), 1)
        if len(earlier) >= 4:
            # Where the steps fall slowly, those still to come add up to more than the last one.
            slow_rate = min((last.step_norm / max(earlier[-4].step_norm, 1e-300)) ** 0.25, 0.9)
            error *= max(slow_rate / (1 - slow_rate), 1)
        return last.step_norm < self.conv_tol_normt and error < ITERATIONS_SHARE * self.conv_tol

    def _expected_step(self) -> float:
        """The norm of the next macro step, if convergence goes on at its last rate."""
        *_, before, last = FIRST_STEP, FIRST_STEP, *(iteration.step_norm for iteration in self.history.macro)
        return last * last / before if last < before else last

    def _environment_tolerance(self) -> float:
        last = min(self.history.macro[-1].step_norm, FIRST_STEP) if self.history.macro else FIRST_STEP
        if not self.bath:
            return INNER_TOLERANCE * last
        return max(BATH_TOLERANCE * min(last, 0.02), min(self.conv_tol_normt / 5, 20 * self.conv_tol))

    def _next_environment(self, cycle: int, rough: bool) -> Environment:
        tolerance = self._environment_tolerance()
        rough = rough and tolerance > SINGLE_PRECISION_STEP / 3
        if not self._takes_single_steps or cycle == 1:
            return self._solve_environment(cycle, tolerance, rough)
        holding = max(HOLDING_TOLERANCE * tolerance, 1e-14)
        environment = self.low_level.evaluate(self.t1, self.t2_fragment, holding, rough=rough)
        norm = checked_norm(environment.step, "environment")
        self._reporter(LOW_LEVEL, cycle)(1, norm, lambda: self.low_level.energy(environment))
        return environment

    def _solve_environment(self, cycle: int, tolerance: float, rough: bool = False) -> Environment:
        report = self._reporter(LOW_LEVEL, cycle)
        return self.low_level.solve(self.t1, self.t2_fragment, max(tolerance, 1e-13), report, rough=rough)

    def _start_in_bath(self, cycle: int, rough: bool) -> None:
        """The bath's own solution is a better start than MP2's, and takes no downfolding."""
        assert self.bath
        environment = self._solve_environment(cycle, FIRST_STEP, rough)
        if abs(environment.t2_fragment).max() > WEAK_CORRELATION:
            self.bath.damp(DAMPING)
        self.t1, self.t2_fragment = self._solve_bath(cycle, environment, None)

    def _solve_fragment(self, cycle: int, environment: Environment, rough: bool) -> tuple[np.ndarray, np.ndarray]:
        """All singles and the fragment's doubles, after a downfolding and a high-level solve."""
        t1, t2 = environment.t1 + environment.step, environment.t2_fragment
        if not self.system.has_fragment:
            return t1, t2
        problem = self.downfolding.evaluate(environment, rough=rough)
        if self.bath:
            return self._solve_bath(cycle, environment, problem)
        report = self._reporter(HIGH_LEVEL, cycle, self.history[-1].energy or 0.0)
        singles, t2 = self.high_level.solve(
            problem, inf if self._takes_single_steps else 1e-13, report, reduction=INNER_TOLERANCE
        )
        t1[self.system.fragment_block] += singles
        return t1, t2

    def _solve_bath(
        self, cycle: int, environment: Environment, problem: FragmentProblem | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """An undamped solve that diverges is done again with damping."""
        assert self.bath
        record, share = self._reporter(HIGH_LEVEL, cycle, self.history[-1].energy or 0.0), self.high_level.energy_share

        def report(number: int, norm: float, t1: np.ndarray, t2: np.ndarray) -> None:
            record(number, norm, lambda: share(t1, t2) - share(environment.t1, environment.t2_fragment))

        try:
            return self.bath.solve(environment, problem, BATH_TOLERANCE if problem else INNER_TOLERANCE, report)
        except Diverged:
            if self.bath.damping:
                raise
        self.bath.damp(DAMPING)
        return self._solve_bath(cycle, environment, problem)

    def _reporter(self, level: str, cycle: int, offset: float = 0.0) -> Report:
        def report(number: int, norm: float, energy: Callable[[], float]) -> None:
            self._record(Iteration(level, cycle, number, norm, offset + energy() if self.track_energy else None))

        return report

    def _record(self, iteration: Iteration) -> None:
        self.history.append(iteration)
        if self.observer:
            self.observer(iteration)
