"""The self-consistent loop over environment, downfolding and fragments."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import Diverged
from ..executor.threads import one_pool
from ..methods.amplitudes import Amplitudes
from ..optimizer.prices import FLOPS_PER_SECOND
from ..stages.plans.schemes import SINGLE_STEPS
from ..stages.policy import FIRST_STEP, Accuracy, CycleAccuracy, Policy
from ..stages.system import System
from .bath import BathSolver
from .diis import DIIS
from .highlevel import FragmentSolver, downfold
from .local import LocalEnergy, local_energy, take_mp2
from .lowlevel import LowLevel, State
from .records.history import HIGH_LEVEL, LOW_LEVEL, MACRO, History, Iteration, Report
from .updates import checked_norm

LAST_PASSES = 3
"""The most passes of the exact correction after the last macro-iteration."""
LARGE_DOUBLE = 0.3
"""In the ground state, the doubles above this lower the energy. If they raise it, the solution is an excited one."""


class MacroLoop:
    """The options are as for `MPCC`. The `observer` is called with each `Iteration`."""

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
        self.system, self.observer, self.track_energy = system, observer, track_energy
        self.conv_tol, self.conv_tol_normt, self.max_cycle = conv_tol, conv_tol_normt, max_cycle
        self.level_shift = level_shift
        self._reset(Amplitudes(), ())

    def _reset(self, start: Amplitudes, history: Iterable[Iteration]) -> None:
        self.amplitudes, self.history, self.cycles = self.system.zero_singles() | start, History(history), 0
        self.converged = False
        self._has_large_doubles = False
        self.state: State | None = None
        self.reason: str | None = None
        self.e_corr: float | None = None
        self.local: LocalEnergy | None = None
        resumed, is_warm = len(self.history.macro), bool(start.only(self.system.method.doubles))
        self.policy = Policy(self.conv_tol, self.conv_tol_normt, self.max_cycle, resumed=resumed, is_warm=is_warm)
        self._adapt_to_system()

    def run(self, start: Amplitudes, history: Iterable[Iteration] = ()) -> None:
        """Blocks that the start lacks begin as in MP2. The `history` is that of an interrupted run which led to it."""
        self._reset(start, history)
        try:
            with one_pool():
                self.solve_mp2()
                self.reason = self._iterate()
                self._finish()
        except (Diverged, np.linalg.LinAlgError) as error:
            self.reason = str(error)
        if self.reason and self._has_large_doubles and len(self.system.method.channels) == 1:
            self.reason += ". For a broken bond, start from a UHF singlet (--reference uhf)"
        self.converged = self.reason is None

    @property
    def largest_double(self) -> float:
        """The largest absolute value among the fragments' doubles."""
        return self.amplitudes.only(self.system.method.doubles).largest()

    def solve_mp2(self) -> None:
        """The local energy counts from the same equations without fragments. Those are solved once for a system."""
        system = self.system
        if not system.plans.model.is_local or system.mp2_shares:
            return
        solver = LowLevel(system, self.level_shift, ignore_fragments=True)
        state = solver.solve(system.zero_singles(), self.policy.last())
        for _ in range(LAST_PASSES):
            if self._is_correction_due(singles := state.amplitudes.only(system.method.singles)):
                system.correct_at(singles)
                state = solver.solve(singles, self.policy.last())
        if state.step.norm() >= self.conv_tol_normt:
            raise Diverged("the singles without fragments, which the local energy counts from, did not converge")
        take_mp2(system, state)

    def _iterate(self) -> str | None:
        """The paper's algorithm. Returns the reason for stopping, unless that was convergence."""
        while not (reason := self.policy.reason_to_give_up(self.history.macro)):
            accuracy = self.policy.next(self.history.macro)
            self._prepare(accuracy)
            environment = self._solve_environment(accuracy.low_level)
            problems = downfold(self.system, environment, accuracy.precision)
            advance = self._step_fragments if accuracy.is_single_step else self._solve_fragments
            self._extrapolate(environment, advance(environment, problems, accuracy.high_level))
            is_exact = not (accuracy.is_provisional or self._is_correction_due(environment.amplitudes))
            if is_exact and self.policy.has_converged(self.history.macro):
                return None
        return reason

    def _solve_environment(self, accuracy: Accuracy) -> State:
        state = self._low_level.solve(self.amplitudes, accuracy, self._reporter(LOW_LEVEL))
        self._has_large_doubles |= state.amplitudes.only(self.system.method.doubles).largest() > LARGE_DOUBLE
        return state

    def _solve_fragments(self, environment: State, problems: Sequence[Any], accuracy: Accuracy) -> Amplitudes:
        """Each on its own. How they feel each other is left to the next downfolding."""
        amplitudes, runaways = environment.amplitudes + environment.step, sum(x.has_run_away for x in self._high_level)
        for solver, problem in zip(self._high_level, problems, strict=True):
            report = self._reporter(HIGH_LEVEL, self.history[-1].energy or 0.0)
            amplitudes += solver.solve(environment, problem, accuracy, report)
        if runaways != sum(x.has_run_away for x in self._high_level):
            self._diis = DIIS(self.system.method)  # the earlier steps were those of another iteration
        return amplitudes

    def _step_fragments(self, environment: State, problems: Sequence[Any], accuracy: Accuracy) -> Amplitudes:
        """Return the amplitudes after one step of the fragments and the environment together, in place of solves."""
        step = self._low_level.step(environment, [x.residual for x in problems], accuracy.precision)
        for solver, problem in zip(self._high_level, problems, strict=True):
            own = self.system.fragments.part(step, solver.number)
            report = self._reporter(HIGH_LEVEL, self.history[-1].energy or 0.0)
            report(1, checked_norm(own, "fragment"), partial(solver.energy, own, problem.hamiltonian))
        return environment.amplitudes + step

    def _extrapolate(self, environment: State, solved: Amplitudes) -> None:
        # With baths the solves are so good that what the environment has just done is no measure of the error.
        start = environment.amplitudes if self.system.baths else environment.amplitudes | self.amplitudes
        norm = checked_norm(step := solved - start, "coupled")
        self._diis.record(start, step)
        self.amplitudes, self.cycles = self._diis.extrapolate(), self.cycles + 1
        share = sum(x.energy(self.system.fragments.part(self.amplitudes, x.number)) for x in self._high_level)
        self._record(Iteration(MACRO, self._cycle, self._cycle, norm, self.history[-1].energy, float(share)))

    def _prepare(self, accuracy: CycleAccuracy) -> None:
        """Brings the integrals, the start and the factors' correction up to what the next iteration needs."""
        system, singles, doubles = self.system, self.system.method.singles, self.system.method.doubles
        if accuracy.precision > system.precision and system.reload:
            self._high_level.clear()  # they hold their baths' integrals
            system.reload(system, accuracy.precision)
            self._adapt_to_system()
        if system.baths and not self.amplitudes.only(doubles):
            # The baths' own solutions are a better start than MP2's, and take no downfolding.
            environment = self._solve_environment(accuracy.low_level._replace(tolerance=FIRST_STEP))
            start = self.policy.start_in_bath(accuracy.high_level, environment.amplitudes.only(doubles).largest())
            self.amplitudes = self._solve_fragments(environment, [None] * len(system.baths), start)
        if system.correction and not self.amplitudes.only(singles).largest():
            # A pass at zero singles would correct nothing.
            self.amplitudes |= self._solve_environment(accuracy.low_level).amplitudes.only(singles)
        if self._is_correction_due(self.amplitudes):
            system.correct_at(self.amplitudes)
            self._diis.next_equation()

    def _finish(self) -> None:
        """The environment for the fragments' last amplitudes, and its energy."""
        state = self._solve_environment(self.policy.last())
        for _ in range(LAST_PASSES):
            if self.reason or not self._is_correction_due(state.amplitudes):
                break
            self.amplitudes = state.amplitudes
            self.system.correct_at(self.amplitudes)
            state = self._solve_environment(self.policy.last())
        if not self.reason and state.step.norm() >= self.conv_tol_normt:
            self.reason = "the environment's singles did not converge"
        self.amplitudes = state.amplitudes
        if not self.reason:
            self._refuse_excited_root()
        self.state = state
        self.system.release()
        self.local = local_energy(self.system, state) if self.system.plans.model.is_local else None
        self.e_corr = self.local.total if self.local else self._low_level.energy(state)

    def _refuse_excited_root(self) -> None:
        if self.largest_double < LARGE_DOUBLE:
            return
        singles = self.amplitudes.only(self.system.method.singles) * 0.0
        doubles = self.amplitudes.only(self.system.method.doubles).map(lambda x: x * (abs(x) >= LARGE_DOUBLE))
        large = singles | doubles
        if any(solver.energy(self.system.fragments.part(large, solver.number)) > 0 for solver in self._high_level):
            raise Diverged(
                f"the amplitudes have settled on an excited state, with doubles of {self.largest_double:.2f} that "
                "raise the energy"
            )

    def _is_correction_due(self, amplitudes: Amplitudes) -> bool:
        correction, singles = self.system.correction, amplitudes.only(self.system.method.singles)
        return correction is not None and self.policy.is_correction_due(*correction.errors(singles))

    def _adapt_to_system(self) -> None:
        system, kind = self.system, BathSolver if self.system.baths else FragmentSolver
        self._low_level, self._diis = LowLevel(system, self.level_shift), DIIS(system.method)
        self._high_level: list[FragmentSolver] = [
            kind(system, number, self.level_shift) for number in range(len(system.fragments))
        ]
        self.policy = replace(
            self.policy,
            stored=system.precision,
            downfolding_seconds=system.plans["downfolding"].price / FLOPS_PER_SECOND,
            has_fragment=bool(system.fragments),
            has_bath=bool(system.baths),
            takes_single_steps=system.plans.scheme is SINGLE_STEPS,
        )

    @property
    def _cycle(self) -> int:
        return len(self.history.macro) + 1

    def _reporter(self, level: str, offset: float = 0.0) -> Report:
        def report(number: int, norm: float, energy: Callable[[], float]) -> None:
            self._record(Iteration(level, self._cycle, number, norm, offset + energy() if self.track_energy else None))

        return report

    def _record(self, iteration: Iteration) -> None:
        self.history.append(iteration)
        if self.observer:
            self.observer(iteration)
