"""The solver of the environment, whose singles are iterated and whose doubles follow from a formula."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from math import inf
from typing import Any

import numpy as np

from ..errors import Diverged
from ..executor.threads import one_pool
from ..methods.amplitudes import Amplitudes
from ..methods.spectrum import Spectrum
from ..optimizer.plan import DOUBLE, SINGLE
from ..stages.policy import LAST_PASSES, Accuracy, Policy
from ..stages.system import System
from .diis import DIIS
from .local import baseline_of, local_energy
from .plain import doubles_array, from_arrays, singles_array
from .records.history import Report
from .updates import checked_norm, conjugate_gradients, gaps


@dataclass(frozen=True)
class Environment:
    """The environment's equations evaluated at one set of amplitudes.

    Attributes:
        t1 (ndarray): All singles.
        t2_fragment (ndarray): The fragment's doubles.
        residual (ndarray): The residual of the environment's singles. It is zero for the fragment's.
        step (ndarray): The change in t1 that the residual calls for. Its norm says whether a solve has converged.
    """

    system: System = field(repr=False)
    amplitudes: Amplitudes
    """These are all singles, and each fragment's doubles."""
    residuals: Amplitudes
    steps: Amplitudes
    """`residuals` and `steps` hold the arrays of `residual` and `step` under the names of their blocks."""
    spectrum: Spectrum
    arrays: dict[Any, Any]
    """A plan can make any block of the doubles from these arrays."""

    @cached_property
    def t1(self) -> Any:
        return singles_array(self.system, self.amplitudes)

    @cached_property
    def t2_fragment(self) -> Any:
        return doubles_array(self.system, self.amplitudes)

    @property
    def residual(self) -> Any:
        return singles_array(self.system, self.residuals)

    @property
    def step(self) -> Any:
        return singles_array(self.system, self.steps)

    @property
    def singles(self) -> Amplitudes:
        return self.amplitudes.only(self.system.method.singles)

    @property
    def multipliers(self) -> Amplitudes:
        """Λ, which holds the fragments' doubles at their values."""
        return Amplitudes((name, self.arrays[tensor]) for name, tensor in self.system.method.multipliers.items())

    @property
    def points(self) -> int:
        """The number of points in the quadrature that this evaluation took."""
        return len(self.arrays[self.system.method.channels[0].occupied.exponentials])


class LowLevelSolver:
    """Solves for the environment at fixed fragment amplitudes.

    Args:
        system: From `MPCC.build`.
        max_cycle: The most iterations of one solve.
        level_shift: Added to the gaps that precondition the updates, in Eh.
        ignore_fragments: Let the fragments' singles obey the environment's equation too, which gives MP2.
    """

    def __init__(
        self, system: System, *, max_cycle: int = 30, level_shift: float = 0.0, ignore_fragments: bool = False
    ):
        self.system = system
        self.max_cycle = max_cycle
        self.level_shift = level_shift
        self._ignores_fragments = ignore_fragments
        self._diis = DIIS(system.method)
        self._multipliers: Amplitudes | None = None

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
        precision = SINGLE if rough else DOUBLE
        accuracy = Accuracy(tolerance, most_steps=self.max_cycle, precision=precision, is_provisional=rough)
        return self.solve_from(from_arrays(self.system, t1, t2_fragment), accuracy, report)

    def evaluate(
        self, t1: np.ndarray, t2_fragment: np.ndarray | None = None, tolerance: float = 1e-10, *, rough: bool = False
    ) -> Environment:
        """Evaluate the equations once, with the arguments of `solve`. The doubles meet `t2_fragment` to `tolerance`."""
        accuracy = Accuracy(inf, precision=SINGLE if rough else DOUBLE, holding=tolerance)
        return self.evaluate_at(from_arrays(self.system, t1, t2_fragment), accuracy)

    def energy(self, environment: Environment) -> float:
        """Return the correlation energy in Eh, whole or local as the calculation has it. It costs about one DF-MP2."""
        system = self.system
        if system.plans.model.is_local:
            self.solve_baseline(Policy(stored=system.precision))
            return local_energy(system, environment).total
        (outputs,) = system.stage("energy").run(environment.arrays, points=environment.points)
        return float(outputs["energy"])

    def solve_from(self, amplitudes: Amplitudes, accuracy: Accuracy, report: Report | None = None) -> Environment:
        """Iterate the environment's singles. Fragments' doubles that are not given obey its equation too."""
        self._diis.next_equation()
        last_norm = inf
        for number in itertools.count(1):
            environment = self.evaluate_at(amplitudes, accuracy)
            norm = checked_norm(environment.steps, "environment")
            if report:
                report(number, norm, partial(self.energy, environment))
            self._diis.record(amplitudes.only(environment.steps), environment.steps)
            is_at_its_noise = accuracy.is_provisional and norm > last_norm
            if norm < accuracy.tolerance or number >= accuracy.most_steps or is_at_its_noise:
                break
            amplitudes = amplitudes | self._diis.extrapolate()
            last_norm = norm
        return environment

    def evaluate_at(self, amplitudes: Amplitudes, accuracy: Accuracy) -> Environment:
        """Run the environment's three phases: the Fock matrices, the fragments' doubles, and the singles' residual."""
        system = self.system
        method = system.method
        points = system.points(accuracy.quadrature_error)
        advance = system.stage("environment").start(accuracy.precision, len(points))

        arrays = amplitudes.only(method.singles).keyed(method.tensors)
        (fock,) = advance(arrays)
        spectrum = Spectrum(method, fock)
        spectrum.check_gap()
        if system.cover(*spectrum.denominator_range):
            return self.evaluate_at(amplitudes, accuracy)
        arrays |= spectrum.eigensystem(for_single_precision=system.precision == SINGLE)
        arrays |= spectrum.exponentials(points)

        if method.held:
            arrays |= (system.zero_doubles() | amplitudes).keyed(method.held)
        (free_doubles,) = advance(arrays)
        amplitudes = free_doubles | amplitudes
        shift = method.symmetrized(amplitudes.only(free_doubles) - free_doubles)
        multipliers = self._hold(shift, partial(self._response, arrays, len(points)), spectrum, accuracy)
        arrays |= multipliers.keyed(method.multipliers)

        residuals = self._outside_fragments(advance(arrays)[0])
        steps = self._outside_fragments(-spectrum.divided_by_gaps(residuals, self.level_shift))
        return Environment(system, amplitudes, residuals, steps, spectrum, arrays)

    def solve_baseline(self, policy: Policy) -> None:
        """Give the system the solution without fragments, which a local energy counts from, unless it has that."""
        system = self.system
        if not system.plans.model.is_local or system.baseline:
            return
        solver = LowLevelSolver(system, level_shift=self.level_shift, ignore_fragments=True)
        with one_pool():
            environment = solver.solve_from(system.zero_singles(), policy.last())
            for _ in range(LAST_PASSES):
                if system.is_correction_due(environment.singles, policy):
                    system.correct_at(environment.singles)
                    environment = solver.solve_from(environment.singles, policy.last())
            if environment.steps.norm() >= policy.conv_tol_normt:
                raise Diverged("the singles without fragments, which the local energy counts from, did not converge")
            system.baseline = baseline_of(system, environment)

    def step_together(self, environment: Environment, parts: Sequence[Amplitudes], precision: int) -> Amplitudes:
        """Return one step in all amplitudes, from the environment's residual and each fragment's high-level one.

        It divides by the gaps of the whole molecule, since the environment follows the fragments' amplitudes. A
        fragment's own gaps are too large where the Fock matrix couples the two, as it does for natural orbitals.
        """
        fragments = self.system.fragments
        spectrum = environment.spectrum
        residuals = environment.residuals
        for number, part in enumerate(parts):
            residuals += fragments.placed(part, number, residuals)
        doubles = self._response(environment.arrays, environment.points, fragments.gathered(parts), precision)
        if self.level_shift:
            doubles *= self._gaps(spectrum) / self._gaps(spectrum, self.level_shift)
        return -(spectrum.divided_by_gaps(residuals, self.level_shift) | doubles)

    def _outside_fragments(self, singles: Amplitudes) -> Amplitudes:
        return singles if self._ignores_fragments else self.system.fragments.clear(singles)

    def _response(self, arrays: dict[Any, Any], points: int, multipliers: Amplitudes, precision: int) -> Amplitudes:
        """Return how far some Λ moves the fragments' doubles."""
        inputs = arrays | multipliers.keyed(self.system.method.multipliers)
        return self.system.stage("multipliers").run(inputs, precision, points)[0]

    def _gaps(self, spectrum: Spectrum, level_shift: float = 0.0) -> Amplitudes:
        """Return the denominators of each fragment's doubles, from the diagonals of the Fock matrices."""
        fragments = self.system.fragments
        parts = []
        for number in range(len(fragments)):
            energies = {space: x[fragments.where(number, [space])] for space, x in spectrum.diagonals.items()}
            parts.append(gaps(self.system, energies, level_shift))
        return fragments.gathered(parts)

    def _hold(
        self,
        shift: Amplitudes,
        respond: Callable[[Amplitudes, int], Amplitudes],
        spectrum: Spectrum,
        accuracy: Accuracy,
    ) -> Amplitudes:
        """Return the Λ that moves the fragments' doubles by `shift`, by conjugate gradients from the last Λ.

        Each response is in single precision if that resolves the tolerance, as it mostly does for the change. The plans
        rely on the doubles' symmetry, so no Λ could make up for rounding that breaks it, in the shift or in a response.
        """
        if not shift.largest():
            return shift

        def response(multipliers: Amplitudes, precision: int) -> Amplitudes:
            return self.system.method.symmetrized(respond(multipliers, precision))

        start = self._multipliers
        left = shift if start is None else shift - response(start, accuracy.precision_to_hold(shift.norm()))
        tolerance = max(accuracy.holding_tolerance, 1e-12 * shift.norm())
        rough = partial(response, precision=accuracy.precision_to_hold(left.norm()))
        change = conjugate_gradients(rough, left, self._gaps(spectrum), tolerance)
        if change is None:
            raise Diverged("the doubles could not be held at the fragment's values")
        self._multipliers = change if start is None else start + change
        return self._multipliers
