"""A fragment's solve inside a small MPCC problem, which already holds most of the environment's response.

With r the residuals of MPCC on the bath's orbitals and R the molecule's, it solves r(x) - r(x₀) + R = 0. That moves no
fixed point, whatever r is. Its unknowns are the bath's singles and Λ in place of the fragment's doubles: the residual
is Λ plus smaller terms, so it needs no preconditioner, and no linear solve holds the doubles.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from ..algebra import Space
from ..errors import Diverged
from ..factorizations.covariance import rotated
from ..methods.amplitudes import Amplitudes
from ..methods.spectrum import Spectrum
from ..stages.policy import DAMPING, Accuracy
from ..stages.system import System
from .diis import DIIS
from .downfolding import OwnProblem
from .fragment import FragmentSolver
from .lowlevel import Environment
from .records.history import Report
from .updates import checked_norm, gaps


class _Point(NamedTuple):
    """The bath's equations evaluated at one value of its unknowns."""

    residual: Amplitudes
    doubles: Amplitudes
    spectrum: Spectrum


class BathSolver(FragmentSolver):
    """The solver of one fragment within its bath."""

    def __init__(self, system: System, number: int, level_shift: float = 0.0):
        super().__init__(system, number, level_shift)
        method = system.method
        self._damping = 0.0
        self._bath = system.baths[number]
        sizes = system.fragments.sizes_of(number).items()
        energies = {x.whole: self._bath.arrays[method.bare_fock[x.whole]].diagonal()[:size] for x, size in sizes}
        self._gaps = gaps(system, energies).only(method.doubles)

    def solve(
        self, environment: Environment, problem: OwnProblem | None, accuracy: Accuracy, report: Report | None = None
    ) -> Amplitudes:
        """Return the change in the molecule's amplitudes, beyond the environment's own step.

        Without a `problem`, r = 0 is solved, which gives a start. Once the solver has needed damping, it keeps that.
        """
        if accuracy.damping > self._damping:
            self._damping = accuracy.damping
            self._diis = DIIS(self.system.method)
        try:
            change = self._iterate(environment, problem, accuracy, report) - self._in_bath(environment.steps)
        except Diverged:
            if self._damping:
                raise
            return self.solve(environment, problem, accuracy._replace(damping=DAMPING), report)
        singles = self._rotated(change, {space: columns.T for space, columns in self._bath.orbitals.items()})
        fragments = self.system.fragments
        return fragments.placed(change.only(self._gaps), self.number) | fragments.clear(singles, apart_from=self.number)

    def _iterate(
        self, environment: Environment, problem: OwnProblem | None, accuracy: Accuracy, report: Report | None
    ) -> Amplitudes:
        """Return the change in the bath's singles and in the fragment's doubles."""
        part = self.system.fragments.part
        own = part(environment.amplitudes, self.number)
        start = self._in_bath(environment.amplitudes) | part(environment.multipliers, self.number)
        first = self._evaluate(start)
        shift = Amplitudes()
        if problem:
            shift = _with_fragment(self._in_bath(environment.residuals), problem.residual) - first.residual
        unknowns = start
        point = first
        self._diis.next_equation()
        for number in range(1, accuracy.most_steps + 1):
            moved = (unknowns - start) | (point.doubles - first.doubles)
            step = self._step(point.residual + shift + moved * self._damping, point)
            norm = checked_norm(step, "bath's")
            if number == 1:
                tolerance = max(accuracy.reduction * norm, accuracy.tolerance)
            # Divided by the gaps, Λ changes as the doubles do, so DIIS weighs it like the singles.
            scaled = unknowns / self._gaps
            self._diis.record(scaled, step)
            extrapolated = self._diis.extrapolate()
            change = moved + extrapolated - scaled
            if report:
                report(number, norm, partial(self._energy_change, own, change))
            if norm < tolerance:
                break
            unknowns = extrapolated * self._gaps
            point = self._evaluate(unknowns)
        if not self._damping and (norm > tolerance or (own.only(self._gaps) + change).largest() > 1):
            raise Diverged("the bath's amplitudes did not settle")
        return change

    def _evaluate(self, unknowns: Amplitudes) -> _Point:
        method = self.system.method
        advance = self.system.stage("bath", self.number, self._bath.arrays).start()
        spectrum = Spectrum(method, *advance(unknowns.only(method.singles).keyed(method.tensors)))
        spectrum.check_gap()
        low_level, high_level, doubles = advance(spectrum.eigensystem() | unknowns.keyed(method.multipliers))
        return _Point(_with_fragment(low_level, high_level), doubles, spectrum)

    def _step(self, residual: Amplitudes, point: _Point) -> Amplitudes:
        softening = self.level_shift + self._damping
        doubles = residual.only(self._gaps) / (self._gaps + 2 * softening)
        return -(point.spectrum.divided_by_gaps(residual, softening) | doubles)

    def _energy_change(self, own: Amplitudes, change: Amplitudes) -> float:
        in_fragment = Amplitudes((name, block[_leading(own[name])]) for name, block in change.items())
        return self.energy(own + in_fragment) - self.energy(own)

    def _in_bath(self, amplitudes: Amplitudes) -> Amplitudes:
        return self._rotated(amplitudes, self._bath.orbitals)

    def _rotated(self, amplitudes: Amplitudes, rotations: Mapping[Space, np.ndarray]) -> Amplitudes:
        """Return the singles among some amplitudes in other orbitals."""
        singles = self.system.method.singles.items()
        return Amplitudes((name, rotated(amplitudes[name], x.tensor.spaces, rotations)) for name, x in singles)


def _leading(block: np.ndarray) -> tuple[slice, ...]:
    """Return where a fragment's block lies in its bath."""
    return tuple(map(slice, block.shape))


def _with_fragment(low_level: Amplitudes, high_level: Amplitudes) -> Amplitudes:
    """Return all residuals in a bath. The fragment's singles take theirs from the high level, in place."""
    for name, block in low_level.items():
        block[_leading(high_level[name])] = high_level[name]
    return high_level | low_level
