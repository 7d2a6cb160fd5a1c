"""The self-consistent loop over environment, downfolding and fragments."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import Diverged
from ..executor.threads import one_pool
from ..methods.amplitudes import Amplitudes
from ..stages.plans.schemes import SINGLE_STEPS
from ..stages.policy import FIRST_STEP, LAST_PASSES, Accuracy, CycleAccuracy, Policy
from ..stages.system import System
from .diis import DIIS
from .downfolding import Downfolding, OwnProblem
from .highlevel import HighLevelSolver
from .local import LocalEnergy, local_energy
from .lowlevel import Environment, LowLevelSolver
from .plain import doubles_array, from_arrays, singles_array
from .records.history import HIGH_LEVEL, LOW_LEVEL, MACRO, History, Iteration, Report
from .updates import checked_norm

LARGE_DOUBLE = 0.3
"""In the ground state, the doubles above this lower the energy. If they raise it, the solution is an excited one."""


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
        e_corr (float): The correlation energy in Eh. None after a divergence.
        converged (bool): Whether both tolerances were met.
        reason (str): Why they were not met, or None.
        cycles (int): The number of macro-iterations in the last solve.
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
        self.conv_tol = conv_tol
        self.conv_tol_normt = conv_tol_normt
        self.max_cycle = max_cycle
        self.level_shift = level_shift
        self.track_energy = track_energy
        self.observer = observer
        self._reset(Amplitudes(), ())

    def _reset(self, start: Amplitudes, history: Iterable[Iteration]) -> None:
        self.amplitudes = self.system.zero_singles() | self.system.with_doubles_on_device(start)
        self.history = History(history)
        self.cycles = 0
        self.converged = False
        self.reason: str | None = None
        self.e_corr: float | None = None
        self.local: LocalEnergy | None = None
        self.environment: Environment | None = None
        """The energy was taken from this last evaluation of the environment."""
        self._has_large_doubles = False
        self.policy = Policy(
            self.conv_tol,
            self.conv_tol_normt,
            self.max_cycle,
            resumed=len(self.history.macro),
            is_warm=bool(self._doubles_of(start)),
        )
        self._adapt_to_system()

    @property
    def t1(self) -> np.ndarray:
        return singles_array(self.system, self.amplitudes)

    @property
    def t2_fragment(self) -> np.ndarray | None:
        return doubles_array(self.system, self.amplitudes) if self._doubles_of(self.amplitudes) else None

    @property
    def largest_double(self) -> float:
        """The largest absolute value among the fragments' doubles."""
        return self._doubles_of(self.amplitudes).largest()

    def solve(
        self, t1: np.ndarray | None = None, t2_fragment: np.ndarray | None = None, history: Iterable[Iteration] = ()
    ) -> MacroSolver:
        """Iterate, and return this object with the result in its attributes.

        Args:
            t1: The singles to start from. The default is zero.
            t2_fragment: The fragment's doubles to start from. The default is MP2's.
            history: The history of an interrupted run which led to these amplitudes.
        """
        return self.solve_from(from_arrays(self.system, t1, t2_fragment), history)

    def solve_from(self, start: Amplitudes, history: Iterable[Iteration] = ()) -> MacroSolver:
        """Iterate as `solve` does, from amplitudes by name. Blocks that the start lacks begin as in MP2."""
        self._reset(start, history)
        try:
            with one_pool():
                self._low_level.solve_baseline(self.policy)
                self.reason = self._iterate()
                self._finish()
        except (Diverged, np.linalg.LinAlgError) as error:
            self.reason = str(error)
        if self.reason and self._has_large_doubles and len(self.system.method.channels) == 1:
            self.reason += ". For a broken bond, start from a UHF singlet (--reference uhf)"
        self.converged = self.reason is None
        return self

    def _iterate(self) -> str | None:
        """Run the paper's algorithm, and return the reason for stopping, unless that was convergence."""
        while not (reason := self.policy.reason_to_give_up(self.history.macro)):
            accuracy = self.policy.next(self.history.macro)
            self._prepare(accuracy)
            environment = self._solve_environment(accuracy.low_level)
            problems = Downfolding(self.system).for_each(environment, accuracy.precision)
            advance = self._step_fragments if accuracy.is_single_step else self._solve_fragments
            self._extrapolate(environment, advance(environment, problems, accuracy.high_level))
            is_exact = not (accuracy.is_provisional or self._is_correction_due(environment.amplitudes))
            if is_exact and self.policy.has_converged(self.history.macro):
                return None
        return reason

    def _solve_environment(self, accuracy: Accuracy) -> Environment:
        environment = self._low_level.solve_from(self.amplitudes, accuracy, partial(self._report, LOW_LEVEL, 0.0))
        self._has_large_doubles |= self._doubles_of(environment.amplitudes).largest() > LARGE_DOUBLE
        return environment

    def _solve_fragments(
        self, environment: Environment, problems: Sequence[OwnProblem | None], accuracy: Accuracy
    ) -> Amplitudes:
        """Return all amplitudes after each fragment has solved its problem."""
        runaways = self._high_level.runaways
        amplitudes = self._high_level.solve_each(environment, problems, accuracy, self._high_level_report)
        if self._high_level.runaways > runaways:
            self._diis = DIIS(self.system.method)  # The earlier steps were those of another iteration.
        return amplitudes

    def _step_fragments(
        self, environment: Environment, problems: Sequence[OwnProblem], accuracy: Accuracy
    ) -> Amplitudes:
        """Return the amplitudes after one step of the fragments and the environment together, in place of solves."""
        residuals = [problem.residual for problem in problems]
        step = self._low_level.step_together(environment, residuals, accuracy.precision)
        for solver, problem in zip(self._high_level.solvers, problems, strict=True):
            own = self.system.fragments.part(step, solver.number)
            report = self._high_level_report()
            report(1, checked_norm(own, "fragment"), partial(solver.energy, own, problem.hamiltonian))
        return environment.amplitudes + step

    def _extrapolate(self, environment: Environment, solved: Amplitudes) -> None:
        """End a macro-iteration, with the amplitudes that DIIS makes of the solved ones."""
        # With baths the solves are so good that what the environment has just done is no measure of the error.
        start = environment.amplitudes if self.system.baths else environment.amplitudes | self.amplitudes
        step = solved - start
        norm = checked_norm(step, "coupled")
        self._diis.record(start, step)
        self.amplitudes = self._diis.extrapolate()
        self.cycles += 1
        fragment_energy = float(sum(self._high_level.energies(self.amplitudes)))
        self._record(Iteration(MACRO, self._cycle, self._cycle, norm, self.history[-1].energy, fragment_energy))

    def _prepare(self, accuracy: CycleAccuracy) -> None:
        """Bring the integrals, the start and the factors' correction up to what the next iteration needs."""
        system = self.system
        if accuracy.precision > system.precision:
            self._high_level.solvers.clear()  # They hold their baths' integrals.
            system.reload(accuracy.precision)
            self._adapt_to_system()
        if system.baths and not self._doubles_of(self.amplitudes):
            # The baths' own solutions are a better start than MP2's, and take no downfolding.
            environment = self._solve_environment(accuracy.low_level._replace(tolerance=FIRST_STEP))
            in_bath = self.policy.start_in_bath(accuracy.high_level, self._doubles_of(environment.amplitudes).largest())
            self.amplitudes = self._solve_fragments(environment, [None] * len(system.baths), in_bath)
        if system.correction and not self.amplitudes.only(system.method.singles).largest():
            # A pass at zero singles would correct nothing.
            self.amplitudes |= self._solve_environment(accuracy.low_level).singles
        if self._is_correction_due(self.amplitudes):
            system.correct_at(self.amplitudes)
            self._diis.next_equation()

    def _finish(self) -> None:
        """Solve the environment for the fragments' last amplitudes, and take its energy."""
        environment = self._solve_environment(self.policy.last())
        for _ in range(LAST_PASSES):
            if self.reason or not self._is_correction_due(environment.amplitudes):
                break
            self.amplitudes = environment.amplitudes
            self.system.correct_at(self.amplitudes)
            environment = self._solve_environment(self.policy.last())
        if not self.reason and environment.steps.norm() >= self.conv_tol_normt:
            self.reason = "the environment's singles did not converge"
        self.amplitudes = environment.amplitudes
        if not self.reason:
            self._refuse_excited_root()
        self.environment = environment
        self.system.release()
        self.local = local_energy(self.system, environment) if self.system.plans.model.is_local else None
        self.e_corr = self.local.total if self.local else self._low_level.energy(environment)

    def _refuse_excited_root(self) -> None:
        if self.largest_double < LARGE_DOUBLE:
            return
        singles = self.system.zero_singles()
        large_doubles = self._doubles_of(self.amplitudes).map(lambda x: x * (abs(x) >= LARGE_DOUBLE))
        if max(self._high_level.energies(singles | large_doubles)) > 0:
            raise Diverged(
                f"the amplitudes have settled on an excited state, with doubles of {self.largest_double:.2f} that "
                "raise the energy"
            )

    def _adapt_to_system(self) -> None:
        """Make new inner solvers, and tell the policy what the system's plans are like."""
        system = self.system
        self._low_level = LowLevelSolver(system, level_shift=self.level_shift)
        self._high_level = HighLevelSolver(system, level_shift=self.level_shift)
        self._diis = DIIS(system.method)
        self.policy = replace(
            self.policy,
            stored=system.precision,
            downfolding_seconds=system.plans["downfolding"].seconds,
            has_fragment=bool(system.fragments),
            has_bath=bool(system.baths),
            takes_single_steps=system.plans.scheme is SINGLE_STEPS,
        )

    def _doubles_of(self, amplitudes: Amplitudes) -> Amplitudes:
        return amplitudes.only(self.system.method.doubles)

    def _is_correction_due(self, amplitudes: Amplitudes) -> bool:
        return self.system.is_correction_due(amplitudes, self.policy)

    @property
    def _cycle(self) -> int:
        return len(self.history.macro) + 1

    def _high_level_report(self) -> Report:
        """Return the report of a fragment's solve, whose changes in energy count from the last energy so far."""
        return partial(self._report, HIGH_LEVEL, self.history[-1].energy or 0.0)

    def _report(self, level: str, offset: float, number: int, norm: float, energy: Callable[[], float]) -> None:
        self._record(Iteration(level, self._cycle, number, norm, offset + energy() if self.track_energy else None))

    def _record(self, iteration: Iteration) -> None:
        self.history.append(iteration)
        if self.observer:
            self.observer(iteration)
