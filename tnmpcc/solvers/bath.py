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
from .highlevel import FragmentSolver, Problem
from .lowlevel import State
from .records.history import Report
from .updates import checked_norm, gaps


class _Point(NamedTuple):
    residual: Amplitudes
    doubles: Amplitudes
    spectrum: Spectrum


class BathSolver(FragmentSolver):
    def __init__(self, system: System, number: int, level_shift: float = 0.0):
        super().__init__(system, number, level_shift)
        self._damping, self._bath, method = 0.0, system.baths[number], system.method
        sizes = system.fragments.sizes_of(number).items()
        energies = {x.whole: self._bath.arrays[method.bare_fock[x.whole]].diagonal()[:size] for x, size in sizes}
        self._gaps = gaps(method, energies).only(method.doubles)

    def solve(
        self, state: State, problem: Problem | None, accuracy: Accuracy, report: Report | None = None
    ) -> Amplitudes:
        """The change in the molecule's amplitudes, beyond the environment's own step.

        Without a `problem`, r = 0 is solved, which gives a start. Once it has needed damping, it keeps that.
        """
        if accuracy.damping > self._damping:
            self._damping, self._diis = accuracy.damping, DIIS(self.system.method)
        try:
            change = self._iterate(state, problem, accuracy, report) - self._in_bath(state.step)
        except Diverged:
            if self._damping:
                raise
            return self.solve(state, problem, accuracy._replace(damping=DAMPING), report)
        singles = self._rotated(change, {space: columns.T for space, columns in self._bath.orbitals.items()})
        fragments = self.system.fragments
        return fragments.placed(change.only(self._gaps), self.number) | fragments.clear(singles, apart_from=self.number)

    def _iterate(self, state: State, problem: Problem | None, accuracy: Accuracy, report: Report | None) -> Amplitudes:
        """The change in the bath's singles and in the fragment's doubles."""
        own = self.system.fragments.part(state.amplitudes, self.number)
        unknowns = start = self._in_bath(state.amplitudes) | self.system.fragments.part(state.multipliers, self.number)
        point = first = self._evaluate(start)
        shift = _with_fragment(self._in_bath(state.residual), problem.residual) - first.residual if problem else {}
        self._diis.next_equation()
        for number in range(1, accuracy.most_steps + 1):
            moved = (unknowns - start) | (point.doubles - first.doubles)
            norm = checked_norm(step := self._step(point.residual + shift + moved * self._damping, point), "bath's")
            if number == 1:
                tolerance = max(accuracy.reduction * norm, accuracy.tolerance)
            # Divided by the gaps, Λ changes as the doubles do, so DIIS weighs it like the singles.
            self._diis.record(scaled := unknowns / self._gaps, step)
            extrapolated = self._diis.extrapolate()
            change = moved + extrapolated - scaled
            if report:
                report(number, norm, partial(self._energy_change, own, change))
            if norm < tolerance:
                break
            point = self._evaluate(unknowns := extrapolated * self._gaps)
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
        """The singles alone."""
        singles = self.system.method.singles.items()
        return Amplitudes((name, rotated(amplitudes[name], x.tensor.spaces, rotations)) for name, x in singles)


def _leading(block: np.ndarray) -> tuple[slice, ...]:
    """Where a fragment's block lies in its bath."""
    return tuple(map(slice, block.shape))


def _with_fragment(low_level: Amplitudes, high_level: Amplitudes) -> Amplitudes:
    """All residuals in a bath. The fragment's singles take theirs from the high level, in place."""
    for name, block in low_level.items():
        block[_leading(high_level[name])] = high_level[name]
    return high_level | low_level
