"""The policy decides from numbers alone how accurately each part of a run is done, and when the iterations stop."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

from ..optimizer.plan import DOUBLE, SINGLE

SINGLE_CONV_TOL = 1e-7
"""A run with a tighter `conv_tol` than this is not done wholly in single precision."""
SINGLE_CONV_TOL_NORMT = 5e-6
"""A run with a tighter `conv_tol_normt` than this is not done wholly in single precision."""
SINGLE_MP2_CONV_TOL = 1e-5
"""From this `conv_tol` on, MP2's pass is in single precision too. Its energy is that of the whole molecule."""
LONG_RUN = 1e9
"""With less work than this, single precision saves no time worth having."""
LONG_DOWNFOLDING = 0.5
"""Early iterations are made cheaper than the last only if a downfolding takes more seconds than this."""
SINGLE_NOISE = 3e-7
"""Single precision cannot resolve a shorter step than this."""
DOUBLE_NOISE = 1e-13
"""Double precision cannot resolve a shorter step than this."""
SINGLE_PRECISION_STEP = 1e-5
"""An iteration whose step will be longer than this can be done in single precision."""
NOISY_STEP = 1e-4
"""If steps stop falling below this in single precision, rounding is taken to be the cause."""
FIRST_STEP = 0.05
"""A macro step is taken to be this long before the first one is known."""
FIRST_QUADRATURE_ERROR = 1e-4
"""This relative error of the quadrature is good enough for the first macro-iteration of a long run."""
INNER_TOLERANCE = 0.03
"""Without a bath, the inner solvers converge to this fraction of the last macro step."""
BATH_TOLERANCE = 0.01
"""With a bath, the inner solvers converge to this fraction of the last macro step."""
HOLDING_TOLERANCE = 0.005
"""Λ holds the fragments' doubles to this fraction of the singles' tolerance, since the energy feels doubles more."""
ONE_STEP_SLACK = 20
"""A solver that takes one step leaves this many times more undone than one that converges, and Λ need not do better."""
DAMPING = 0.2
"""At a stretched bond the fragment's problem can be singular. This damping, in Eh, cures that and moves no solution."""
WEAK_CORRELATION = 0.15
"""Damping slows the easy cases, so a bath starts without it if no double of MP2 is larger than this."""
RUNAWAY = 3
"""A fragment's solve gives up when its step has grown this many times.

Far from the fixed point, a fragment's own problem may have no solution nearby, while the coupled problem does.
"""
ENERGY_SLOPE = 0.08
"""A step leaves up to about this error in the energy, times its norm and the root of the fragment's energy in Eh."""
LEAST_ENERGY = 0.04
"""That estimate takes a fragment's energy to be at least this, since a small fragment also moves its environment."""
ITERATIONS_SHARE = 0.7
"""The iterations may use up this part of `conv_tol`. The rest is for rounding, the quadrature and the factors."""
STEADY_CYCLES = 6
"""An energy that has stayed put over so many iterations has settled.

The steps may then go on along a direction that the energy does not feel, such as the orientation of an open-shell atom.
"""
STEADY_SHARE = 0.5
"""An energy stays put while it moves by less than this part of `conv_tol`."""
LAST_PASSES = 3
"""The exact correction takes at most so many passes after the last iteration."""
STALLED = 3
"""After so many iterations without a new shortest step, the policy takes more care."""
PATIENCE = 12
"""After so many iterations without a new shortest step, the policy gives up."""


Cycle = Any
"""A cycle is the record of a macro-iteration, with its `step_norm` and its `fragment_energy`."""


class Accuracy(NamedTuple):
    """The accuracy of one solve. A precision is the number of bytes in an entry."""

    tolerance: float
    """The solve ends when the norm of its step is below this."""
    reduction: float = 0.0
    """The solve also ends when its step has fallen to this part of the first."""
    most_steps: int = 30
    precision: int = DOUBLE
    quadrature_error: float = 0.0
    """The quadrature may have this relative error. Zero stands for the full quadrature."""
    damping: float = 0.0
    is_provisional: bool = False
    """Whether the solve has less precision or fewer points than the run's result must have."""
    holding: float = inf
    """Λ may miss the fragments' doubles by this much at most, if that is less than the `tolerance` calls for."""
    runaway: float = inf
    """If a step grows to this multiple of the first, the solve gives up and takes that one alone."""

    @property
    def holding_tolerance(self) -> float:
        return max(min(self.holding, HOLDING_TOLERANCE * self.tolerance), 1e-14)

    def precision_to_hold(self, miss: float) -> int:
        """Return the precision for the change in Λ, if the last Λ misses the fragments' doubles by so much."""
        return self.precision if SINGLE_PRECISION_STEP * miss < self.holding_tolerance else DOUBLE


class CycleAccuracy(NamedTuple):
    """The accuracies of the three parts of one macro-iteration."""

    low_level: Accuracy
    precision: int
    """The downfolding runs in this precision."""
    high_level: Accuracy
    is_provisional: bool
    is_single_step: bool
    """Whether the fragments take one step, in place of a solve."""


class Setback(NamedTuple):
    """A step that was no shorter than the shortest before it, which lies so many iterations back."""

    shortest: float
    waited: int


@dataclass(frozen=True)
class Policy:
    """The user's tolerances, and then what is known of the calculation once it is planned."""

    conv_tol: float = 1e-7
    conv_tol_normt: float = 1e-5
    max_cycle: int = 50
    stored: int = DOUBLE
    """The integrals are stored in this precision."""
    downfolding_seconds: float = 0.0
    has_fragment: bool = True
    has_bath: bool = False
    takes_single_steps: bool = False
    """Whether each inner solver is to take one step for each downfolding."""
    resumed: int = 0
    """The macro-iterations of an earlier run, with which every history starts."""
    is_warm: bool = False
    """Whether the user has given doubles to start from, which a rough first iteration would spoil."""

    @property
    def quadrature_tolerance(self) -> float:
        return min(10 * self.conv_tol, 1e-5)

    def storage(self, work: float, *, needs_double: bool) -> int:
        """Return the precision to keep the integrals in: the highest that the iterations are expected to ask for."""
        is_loose = self.conv_tol >= SINGLE_CONV_TOL and self.conv_tol_normt >= SINGLE_CONV_TOL_NORMT
        return SINGLE if is_loose and work > LONG_RUN and not needs_double else DOUBLE

    def for_mp2(self, work: float, *, needs_double: bool) -> int:
        """Return the precision of the pass that gives MP2's energy and densities."""
        return self.storage(work, needs_double=needs_double or self.conv_tol < SINGLE_MP2_CONV_TOL)

    def for_fit(self, *, is_corrected: bool) -> int:
        """Return the precision of a block's fit. The exact passes of a corrected fit also make up for its rounding."""
        return SINGLE if is_corrected else DOUBLE

    def next(self, history: Sequence[Cycle]) -> CycleAccuracy:
        """Return how accurately to do the macro-iteration that follows those in the history."""
        setbacks = [setback for setback in self._setbacks(history) if not self._is_noise(setback)]
        # Rough early iterations pay only in a long run, and are safe only while it converges smoothly.
        may_be_rough = self.has_fragment and self.downfolding_seconds > LONG_DOWNFOLDING and not setbacks
        precision = self._precision(history, may_be_rough)
        is_cold_start = not history and not self.is_warm
        quadrature_error = FIRST_QUADRATURE_ERROR if may_be_rough and is_cold_start else 0.0
        has_stalled = any(setback.waited >= STALLED for setback in setbacks)
        is_single_step = self.takes_single_steps and not has_stalled
        return CycleAccuracy(
            low_level=self._low_level(history, precision, quadrature_error, is_single_step),
            precision=precision,
            high_level=self._high_level(precision, has_setbacks=bool(setbacks)),
            is_provisional=self._is_provisional(precision, quadrature_error),
            is_single_step=is_single_step,
        )

    def _low_level(
        self, history: Sequence[Cycle], precision: int, quadrature_error: float, is_single_step: bool
    ) -> Accuracy:
        """Return the accuracy of the environment's solve, which follows the length of the last macro step."""
        last_step = min(history[-1].step_norm, FIRST_STEP) if history else FIRST_STEP
        tolerance = self._low_level_tolerance(last_step)
        if tolerance <= SINGLE_PRECISION_STEP / 3:
            precision = max(precision, self.stored)
        accuracy = Accuracy(
            max(tolerance, DOUBLE_NOISE),
            precision=precision,
            quadrature_error=quadrature_error,
            is_provisional=self._is_provisional(precision, quadrature_error),
        )
        if history and is_single_step:
            return accuracy._replace(tolerance=max(ONE_STEP_SLACK * tolerance, DOUBLE_NOISE), most_steps=1)
        if self.is_warm and not history:
            return accuracy._replace(holding=self.last().holding_tolerance)
        return accuracy

    def _high_level(self, precision: int, *, has_setbacks: bool) -> Accuracy:
        """Return the accuracy of the fragments' solve, which ends when its step has fallen to a part of the first."""
        if not self.has_bath:
            return Accuracy(DOUBLE_NOISE, INNER_TOLERANCE, damping=DAMPING, runaway=RUNAWAY, precision=precision)
        noise = SINGLE_NOISE if precision == self.stored == SINGLE else DOUBLE_NOISE
        return Accuracy(noise, BATH_TOLERANCE, damping=DAMPING if has_setbacks else 0.0)

    def _is_provisional(self, precision: int, quadrature_error: float) -> bool:
        """Return whether work at this accuracy is too rough to give the run's result."""
        return precision < self.stored or quadrature_error > 0

    def start_in_bath(self, high_level: Accuracy, largest_double: float) -> Accuracy:
        """Return the accuracy for the first solve of the bath's own problem, which starts from MP2's doubles."""
        damping = DAMPING if largest_double > WEAK_CORRELATION else 0.0
        return high_level._replace(reduction=INNER_TOLERANCE, damping=damping)

    def last(self) -> Accuracy:
        """Return the accuracy of the low-level solve that the energy is taken from."""
        return Accuracy(max(self._last_tolerance, DOUBLE_NOISE), precision=self.stored)

    def is_correction_due(self, singles_error: float, energy_error: float) -> bool:
        """Return whether the errors that the factors leave call for another exact pass."""
        return singles_error > self.conv_tol_normt or energy_error > self.conv_tol

    def has_converged(self, history: Sequence[Cycle]) -> bool:
        return self._failed_test(history) is None

    def _failed_test(self, history: Sequence[Cycle]) -> str | None:
        """Return words on the tolerance that is not met, or None if both are met."""
        if (step := history[-1].step_norm) >= self.conv_tol_normt:
            return f"the step norm is {step:.1e}, and conv_tol_normt is {self.conv_tol_normt:g}"
        if not self.has_fragment or self._is_steady(history):
            return None
        if len(history) < 2:
            return "one macro-iteration does not show whether the energy meets conv_tol"
        if (error := self._energy_error(history) / ITERATIONS_SHARE) >= self.conv_tol:
            return f"the energy may still be off by {error:.1e} Eh, and conv_tol is {self.conv_tol:g}"
        return None

    def _is_steady(self, history: Sequence[Cycle]) -> bool:
        energies = [cycle.fragment_energy or 0.0 for cycle in history[self.resumed :][-STEADY_CYCLES:]]
        return len(energies) == STEADY_CYCLES and max(energies) - min(energies) < STEADY_SHARE * self.conv_tol

    def _energy_error(self, history: Sequence[Cycle]) -> float:
        """Return an estimate, in Eh, of what further iterations would still change."""
        steps = [max(cycle.step_norm, 1e-300) for cycle in history]
        before, energy = (cycle.fragment_energy or 0.0 for cycle in history[-2:])
        # A change in energy can be small by chance, so the step also bounds it.
        error = max(abs(energy - before), ENERGY_SLOPE * max(abs(energy), LEAST_ENERGY) ** 0.5 * steps[-1])
        if self.has_bath:
            # The steps then fall so fast that the error is a small part of the last change.
            error *= min(max(3 * steps[-1] / steps[-2], 0.1), 1)
        if len(steps) > 4:
            # Where they fall slowly, those still to come add up to more than the last one.
            rate = min((steps[-1] / steps[-5]) ** 0.25, 0.9)
            error *= max(rate / (1 - rate), 1)
        return error

    def reason_to_give_up(self, history: Sequence[Cycle]) -> str | None:
        stalled = [setback for setback in self._setbacks(history) if setback.waited >= PATIENCE]
        if stalled:
            cause = f"the step norm has not fallen below {stalled[0].shortest:.1e} for {PATIENCE} macro-iterations"
        elif len(history) - self.resumed >= self.max_cycle:
            cause = f"max_cycle={self.max_cycle} was reached"
        else:
            return None
        failed = self._failed_test(history) if self.max_cycle else None
        return f"{cause}: {failed}" if failed else cause

    def _precision(self, history: Sequence[Cycle], may_be_rough: bool) -> int:
        """Return the precision of the next downfolding: single, until the steps near its noise or stop falling."""
        if self.stored == SINGLE:
            is_held_up = any(self._is_noise(x) and x.waited >= STALLED for x in self._setbacks(history))
            return DOUBLE if is_held_up else SINGLE
        steps = [FIRST_STEP, FIRST_STEP, *(cycle.step_norm for cycle in history)]
        before, last = steps[-2:]
        expected = last * last / before if last < before else last
        return SINGLE if may_be_rough and expected > max(SINGLE_PRECISION_STEP, self.conv_tol_normt) else DOUBLE

    def _setbacks(self, history: Sequence[Cycle]) -> Iterator[Setback]:
        shortest = inf
        waited = 0
        for cycle in history[self.resumed :]:
            if cycle.step_norm < shortest:
                shortest = cycle.step_norm
                waited = 0
            else:
                waited += 1
                yield Setback(shortest, waited)

    def _is_noise(self, setback: Setback) -> bool:
        return self.stored == SINGLE and setback.shortest < NOISY_STEP

    def _low_level_tolerance(self, last_step: float) -> float:
        if self.has_bath:
            return max(BATH_TOLERANCE * min(last_step, 0.02), self._last_tolerance)
        return INNER_TOLERANCE * last_step

    @property
    def _last_tolerance(self) -> float:
        return min(self.conv_tol_normt / 5, 20 * self.conv_tol)
