"""The downfolding, which leaves a problem of its own size for each fragment, and the solver of such a problem."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..algebra import Definition, Tensor
from ..methods.amplitudes import Amplitudes
from ..stages.policy import Accuracy
from ..stages.system import System
from .diis import DIIS
from .lowlevel import State
from .records.history import Report
from .updates import checked_norm, gaps


class Problem(NamedTuple):
    """One fragment's blocks of the dressed Hamiltonian and of the whole molecule's residual, at these doubles."""

    hamiltonian: Mapping[Tensor, np.ndarray]
    residual: Amplitudes
    doubles: Amplitudes


def downfold(system: System, state: State, precision: int) -> list[Problem]:
    """This is the expensive step."""
    if not (fragments := system.fragments):
        return []
    doubles = state.amplitudes.only(system.method.doubles)
    residual, hamiltonian = system.stage("downfolding").run(state.arrays, precision, state.points)
    return [Problem(*(fragments.part(x, n) for x in (hamiltonian, residual, doubles))) for n in range(len(fragments))]


class FragmentSolver:
    """The solver of one fragment's amplitudes x, which start at x₀.

    With r the residual inside the fragment and R the molecule's, it solves r(x) - r(x₀) + R = 0.
    """

    def __init__(self, system: System, number: int, level_shift: float = 0.0):
        self.system, self.number, self.level_shift = system, number, level_shift
        self._diis = DIIS(system.method)
        self.has_run_away = False
        """Once a solve has run away, the solver takes one step for each downfolding, and the macro-iterations do the
        rest.
        """

    def solve(self, state: State, problem: Any, accuracy: Accuracy, report: Report | None = None) -> Amplitudes:
        """The change in the molecule's amplitudes."""
        return self.system.fragments.placed(self.change(problem, accuracy, report), self.number, state.step)

    def change(self, problem: Problem, accuracy: Accuracy, report: Report | None = None) -> Amplitudes:
        """Return the change in the fragment's own amplitudes. A `report` gets the change in energy."""
        system, method, tolerance = self.system, self.system.method, accuracy.tolerance
        energies = {x: problem.hamiltonian[method.hamiltonian[fock]].diagonal() for x, fock in method.bare_fock.items()}
        diagonal = gaps(method, energies, self.level_shift)
        amplitudes = start = problem.residual.map(np.zeros_like) | problem.doubles
        residual, number = problem.residual, 0
        self._diis.next_equation()
        while True:
            number += 1
            norm = checked_norm(step := -residual / diagonal, "fragment")
            if number == 1:
                tolerance, first = max(tolerance, accuracy.reduction * norm), step
            self.has_run_away |= norm > accuracy.runaway * first.norm()
            if self.has_run_away:
                return first
            self._diis.record(amplitudes, step)
            amplitudes = self._diis.extrapolate()
            if report:
                report(number, norm, partial(self.energy, amplitudes - start, problem.hamiltonian))
            if norm < tolerance or number >= accuracy.most_steps:
                return amplitudes - start
            if number == 1:
                constants = {**{tensor: system.arrays[tensor] for tensor in method.inputs}, **problem.hamiltonian}
                stage = system.bind("fragment", self.number, constants)
                shift = residual - stage.run(start.keyed(method.unknowns))[0]
            residual = stage.run(amplitudes.keyed(method.unknowns))[0] + shift + (amplitudes - start) * accuracy.damping

    def energy(self, amplitudes: Amplitudes, hamiltonian: Mapping[Tensor, np.ndarray] | None = None) -> float:
        """Return the energy of the fragment's own amplitudes, by default with its blocks of the bare Hamiltonian."""
        inputs = {**(hamiltonian or self._bare_hamiltonian), **amplitudes.keyed(self.system.method.unknowns)}
        return float(self.system.stage("fragment_energy", self.number).run(inputs)[0]["energy"])

    @cached_property
    def _bare_hamiltonian(self) -> dict[Tensor, np.ndarray]:
        """The fragment's blocks of the bare Hamiltonian that the energy's formula reads."""
        system, method = self.system, self.system.method
        rows = dict(zip(method.virtual_pairs, method.fragment_rows, strict=True))

        def block(tensor: Tensor) -> np.ndarray:
            stored = tensor.operands[0] if isinstance(tensor, Definition) else tensor
            array = system.arrays[rows.get(stored, stored)][system.fragments.where(self.number, stored.spaces)]
            return array if stored is tensor else array.mT

        return {own: block(x) for x, own in method.hamiltonian.items() if own in system.plans["fragment_energy"].inputs}
