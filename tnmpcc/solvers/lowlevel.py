"""The environment: its singles by iteration, its doubles in closed form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ..errors import Diverged
from ..methods.amplitudes import Amplitudes
from ..methods.spectrum import Spectrum
from ..optimizer.plan import DOUBLE, SINGLE
from ..stages.policy import Accuracy
from ..stages.system import System
from .diis import DIIS
from .local import local_energy
from .records.history import Report
from .updates import checked_norm, gaps


@dataclass(frozen=True)
class State:
    """The environment's equations evaluated at one set of amplitudes."""

    amplitudes: Amplitudes
    """All singles, and each fragment's doubles."""
    residual: Amplitudes
    step: Amplitudes
    """The environment's singles have this step and the residual above. Both are zero for the fragments' own singles."""
    spectrum: Spectrum
    arrays: dict[Any, Any]
    """What a plan needs in order to make any block of the doubles."""

    @property
    def multipliers(self) -> Amplitudes:
        """Λ, which holds the fragments' doubles at their values."""
        return Amplitudes((name, self.arrays[tensor]) for name, tensor in self.spectrum.method.multipliers.items())

    @property
    def points(self) -> int:
        return len(self.arrays[self.spectrum.method.channels[0].occupied.exponentials])


class LowLevel:
    """Solves for the environment at fixed amplitudes of the fragments. Any of their doubles that are not given obey the
    environment's equation too. So do their singles if it is to `ignore_fragments`, which gives MP2.
    """

    def __init__(self, system: System, level_shift: float = 0.0, *, ignore_fragments: bool = False):
        self.system, self.level_shift = system, level_shift
        self._clear = (lambda singles: singles) if ignore_fragments else system.fragments.clear
        self._diis = DIIS(system.method)
        self._multipliers: np.ndarray | None = None

    def solve(self, amplitudes: Amplitudes, accuracy: Accuracy, report: Report | None = None) -> State:
        self._diis.next_equation()
        number, previous = 0, np.inf
        while True:
            number += 1
            state = self.evaluate(amplitudes, accuracy)
            norm = checked_norm(state.step, "environment")
            if report:
                report(number, norm, partial(self.energy, state))
            self._diis.record(amplitudes.only(state.step), state.step)
            is_at_its_noise = accuracy.is_provisional and norm > previous
            if norm < accuracy.tolerance or number >= accuracy.most_steps or is_at_its_noise:
                return state
            amplitudes, previous = amplitudes | self._diis.extrapolate(), norm

    def evaluate(self, amplitudes: Amplitudes, accuracy: Accuracy) -> State:
        system, method = self.system, self.system.method
        points = system.points(accuracy.quadrature_error)
        advance = system.stage("environment").start(accuracy.precision, len(points))
        arrays = amplitudes.only(method.singles).keyed(method.tensors)
        (fock,) = advance(arrays)
        spectrum = Spectrum(method, fock)
        spectrum.check_gap()
        if system.cover(*spectrum.denominator_range):
            return self.evaluate(amplitudes, accuracy)
        arrays |= spectrum.eigensystem(for_single_precision=system.precision == SINGLE) | spectrum.exponentials(points)
        (free,) = advance(arrays)
        amplitudes = free | amplitudes
        respond = partial(self._response, arrays, len(points))
        multipliers = self._hold(method.symmetrized(amplitudes.only(free) - free), respond, spectrum, accuracy)
        arrays |= multipliers.keyed(method.multipliers)
        residual = self._clear(advance(arrays)[0])
        step = self._clear(-spectrum.divided_by_gaps(residual, self.level_shift))
        return State(amplitudes, residual, step, spectrum, arrays)

    def step(self, state: State, parts: Sequence[Amplitudes], precision: int) -> Amplitudes:
        """One step in all amplitudes, from the environment's residual and each fragment's part of the high level's.

        It divides by the gaps of the whole molecule, since the environment follows the fragments' amplitudes. A
        fragment's own gaps are too large where the Fock matrix couples the two, as it does for natural orbitals.
        """
        fragments, residual = self.system.fragments, state.residual
        for number, part in enumerate(parts):
            residual += fragments.placed(part, number, residual)
        doubles = self._response(state.arrays, state.points, fragments.gathered(parts), precision)
        if self.level_shift:
            doubles *= self._gaps(state.spectrum) / self._gaps(state.spectrum, self.level_shift)
        return -(state.spectrum.divided_by_gaps(residual, self.level_shift) | doubles)

    def energy(self, state: State) -> float:
        """The correlation energy, as the calculation counts it."""
        if self.system.plans.model.is_local:
            return local_energy(self.system, state).total
        return float(self.system.stage("energy").run(state.arrays, points=state.points)[0]["energy"])

    def _response(self, arrays: dict[Any, Any], points: int, multipliers: Amplitudes, precision: int) -> Amplitudes:
        inputs = arrays | multipliers.keyed(self.system.method.multipliers)
        return self.system.stage("multipliers").run(inputs, precision, points)[0]

    def _gaps(self, spectrum: Spectrum, level_shift: float = 0.0) -> Amplitudes:
        """Return the denominators of each fragment's doubles, from the diagonals of the Fock matrices."""
        fragments, diagonals = self.system.fragments, spectrum.diagonals.items()
        energies = ({x: y[fragments.where(n, [x])] for x, y in diagonals} for n in range(len(fragments)))
        return fragments.gathered([gaps(self.system.method, own, level_shift) for own in energies])

    def _hold(self, shift: Amplitudes, respond: Any, spectrum: Spectrum, accuracy: Accuracy) -> Amplitudes:
        """The Λ that moves the fragments' doubles by `shift`, by conjugate gradients for the change since the last one.

        That change needs few digits. Only what the last Λ leaves to be done is computed in double precision. The plans
        rely on the doubles' symmetry, so no Λ could make up for rounding that breaks it, in the shift or in a response.
        """
        if not shift.largest():
            return shift
        wanted, diagonal = shift.flat(), self._gaps(spectrum).flat()
        operator = partial(LinearOperator, (wanted.size, wanted.size), dtype=float)

        def response(vector: np.ndarray, precision: int = DOUBLE) -> np.ndarray:
            return self.system.method.symmetrized(respond(shift.unflattened(vector), precision)).flat()

        start = np.zeros_like(wanted) if self._multipliers is None else self._multipliers
        left = wanted - response(start) if start.any() else wanted
        tolerance = max(accuracy.holding_tolerance, 1e-12 * float(np.linalg.norm(wanted)))
        rough = partial(response, precision=accuracy.precision_to_hold(float(np.linalg.norm(left))))
        change, failed = cg(operator(rough), left, rtol=0, atol=tolerance, maxiter=200, M=operator(diagonal.__mul__))
        if failed:
            raise Diverged("the doubles could not be held at the fragment's values")
        self._multipliers = start + change
        return shift.unflattened(self._multipliers)
