"""How accurately each part of a calculation is done, and when the iterations stop. It sees only numbers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

from ..optimizer.plan import DOUBLE, SINGLE

SINGLE_TOLERANCES = 1e-7, 5e-6
"""The tightest `conv_tol` and `conv_tol_normt` that a whole run in single precision is trusted with."""
LONG_RUN = 1e9
"""With less work than this, single precision saves no time worth having."""
LONG_DOWNFOLDING = 0.5
"""In seconds. Only with a longer one are the early iterations made cheaper than the last."""
SINGLE_NOISE, DOUBLE_NOISE = 3e-7, 1e-13
"""The shortest step that each precision can resolve."""
SINGLE_PRECISION_STEP = 1e-5
"""An iteration whose step will be longer than this can be done in single precision."""
NOISY_STEP = 1e-4
"""If steps stop falling below this in single precision, rounding is taken to be the cause."""
FIRST_STEP = 0.05
"""What is assumed before there is one."""
FIRST_QUADRATURE_ERROR = 1e-4
"""The relative error that is good enough for the first macro-iteration of a long run."""
INNER_TOLERANCE, BATH_TOLERANCE = 0.03, 0.01
"""The inner solvers converge to this fraction of the last macro step, without a bath and with one."""
HOLDING_TOLERANCE = 0.005
"""How closely Λ holds the fragments' doubles, relative to the singles' tolerance. The energy feels the doubles more."""
ONE_STEP_SLACK = 20
"""A solver that takes one step leaves so much more undone than one that converges, and Λ need not do better."""
DAMPING, WEAK_CORRELATION = 0.2, 0.15
"""At a stretched bond the fragment's problem can be singular. Damping cures that and moves no fixed point, but it slows
the easy cases. So a bath starts without it if no double of MP2 is larger than the second figure."""
RUNAWAY = 3
"""Far from the fixed point, a fragment's own problem may have no solution nearby, while the coupled one does."""
ENERGY_SLOPE, LEAST_ENERGY = 0.08, 0.04
"""A step leaves up to about this error in the energy, times its norm and the root of the fragment's energy in Eh. A
fragment with less energy than the second figure may still move its environment's as much."""
ITERATIONS_SHARE = 0.7
"""Of `conv_tol`. The rest is for rounding, the quadrature and the factors."""
STEADY_CYCLES, STEADY_SHARE = 6, 0.5
"""An energy that has stayed within this part of `conv_tol` over so many iterations has settled. The steps may then go
on along a direction that the energy does not feel, such as the orientation of an open-shell atom."""
STALLED, PATIENCE = 3, 12
"""After so many iterations without a new shortest step, the policy takes more care, and then gives up."""


Cycle = Any
"""The record of a macro-iteration, with its `step_norm` and its `fragment_energy`."""


class Accuracy(NamedTuple):
    """For one solve. A precision is the number of bytes in an entry."""

    tolerance: float
    """On the norm of a step."""
    reduction: float = 0.0
    """The solve also ends when its step has fallen to this part of the first."""
    most_steps: int = 30
    precision: int = DOUBLE
    quadrature_error: float = 0.0
    """Zero stands for the full quadrature."""
    damping: float = 0.0
    is_provisional: bool = False
    """Whether it has less precision or fewer points than the run's result must have."""
    holding: float = inf
    """The most that Λ may miss the fragments' doubles by, if that is less than the `tolerance` calls for."""
    runaway: float = inf
    """If a step grows to this multiple of the first, the solve gives up and takes that one alone."""

    @property
    def holding_tolerance(self) -> float:
        return max(min(self.holding, HOLDING_TOLERANCE * self.tolerance), 1e-14)

    def precision_to_hold(self, miss: float) -> int:
        """For the change in Λ, if the last one misses the fragments' doubles by so much."""
        return self.precision if SINGLE_PRECISION_STEP * miss < self.holding_tolerance else DOUBLE


class CycleAccuracy(NamedTuple):
    low_level: Accuracy
    precision: int
    """Of the downfolding."""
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
    """The precision of the integrals."""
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
        """The precision to keep the integrals in, which is the highest that the iterations are expected to ask for."""
        is_loose = self.conv_tol >= SINGLE_TOLERANCES[0] and self.conv_tol_normt >= SINGLE_TOLERANCES[1]
        return SINGLE if is_loose and work > LONG_RUN and not needs_double else DOUBLE

    def for_fit(self, *, is_corrected: bool) -> int:
        """The precision of a block's fit. Exact passes make up for its rounding, as for the rest of its error."""
        return SINGLE if is_corrected else DOUBLE

    def next(self, history: Sequence[Cycle]) -> CycleAccuracy:
        """For the macro-iteration that follows these."""
        real = [x for x in self._setbacks(history) if not self._is_noise(x)]
        is_cheap = self.has_fragment and self.downfolding_seconds > LONG_DOWNFOLDING and not real
        precision = self._precision(history, is_cheap)
        quadrature_error = FIRST_QUADRATURE_ERROR if is_cheap and not (history or self.is_warm) else 0.0
        takes_one_step = self.takes_single_steps and all(x.waited < STALLED for x in real)

        tolerance = self._low_level_tolerance(min(history[-1].step_norm, FIRST_STEP) if history else FIRST_STEP)
        low_precision = precision if tolerance > SINGLE_PRECISION_STEP / 3 else max(precision, self.stored)
        is_one_step = takes_one_step and bool(history)
        low_level = Accuracy(
            max(tolerance * (ONE_STEP_SLACK if is_one_step else 1), DOUBLE_NOISE),
            most_steps=1 if is_one_step else 30,
            precision=low_precision,
            quadrature_error=quadrature_error,
            is_provisional=low_precision < self.stored or quadrature_error > 0,
            holding=self.last().holding_tolerance if self.is_warm and not history else inf,
        )
        if self.has_bath:
            noise = SINGLE_NOISE if max(precision, self.stored) == SINGLE else DOUBLE_NOISE
            high_level = Accuracy(noise, BATH_TOLERANCE, damping=DAMPING if real else 0.0)
        else:
            high_level = Accuracy(DOUBLE_NOISE, INNER_TOLERANCE, damping=DAMPING, runaway=RUNAWAY, precision=precision)
        is_provisional = precision < self.stored or quadrature_error > 0
        return CycleAccuracy(low_level, precision, high_level, is_provisional, takes_one_step)

    def start_in_bath(self, high_level: Accuracy, largest_double: float) -> Accuracy:
        """For the solve of the bath's own problem, from MP2's doubles."""
        return high_level._replace(reduction=INNER_TOLERANCE, damping=DAMPING * (largest_double > WEAK_CORRELATION))

    def last(self) -> Accuracy:
        """For the low-level solve that the energy is taken from."""
        return Accuracy(max(self._last_tolerance, DOUBLE_NOISE), precision=self.stored)

    def is_correction_due(self, singles_error: float, energy_error: float) -> bool:
        """By the errors that the factors leave without another exact pass."""
        return singles_error > self.conv_tol_normt or energy_error > self.conv_tol

    def has_converged(self, history: Sequence[Cycle]) -> bool:
        return self._failed_test(history) is None

    def _failed_test(self, history: Sequence[Cycle]) -> str | None:
        """Says which of the two tolerances is not met, if any."""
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
        """An estimate, in Eh, of what further iterations would still change."""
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

    def _precision(self, history: Sequence[Cycle], is_cheap: bool) -> int:
        """Single, until the steps come near its noise or stop falling."""
        if self.stored == SINGLE:
            is_held_up = any(self._is_noise(x) and x.waited >= STALLED for x in self._setbacks(history))
            return DOUBLE if is_held_up else SINGLE
        *_, before, last = FIRST_STEP, FIRST_STEP, *(cycle.step_norm for cycle in history)
        expected = last * last / before if last < before else last
        return SINGLE if is_cheap and expected > max(SINGLE_PRECISION_STEP, self.conv_tol_normt) else DOUBLE

    def _setbacks(self, history: Sequence[Cycle]) -> Iterator[Setback]:
        shortest, waited = inf, 0
        for cycle in history[self.resumed :]:
            shortest, waited = (cycle.step_norm, 0) if cycle.step_norm < shortest else (shortest, waited + 1)
            if waited:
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
