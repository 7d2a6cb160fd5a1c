"""The solver of one fragment's own problem."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..algebra import Definition, Tensor
from ..methods.amplitudes import Amplitudes
from ..stages.policy import Accuracy
from ..stages.system import System
from .diis import DIIS
from .downfolding import OwnProblem
from .lowlevel import Environment
from .records.history import Report
from .updates import checked_norm, gaps


class FragmentSolver:
    """The solver of one fragment's amplitudes x, which start at x₀.

    With r the residual inside the fragment and R the molecule's, it solves r(x) - r(x₀) + R = 0.
    """

    def __init__(self, system: System, number: int, level_shift: float = 0.0):
        self.system = system
        self.number = number
        self.level_shift = level_shift
        self.has_run_away = False
        """Once a solve has run away, the solver takes one step for each downfolding, and leaves the rest to those."""
        self._diis = DIIS(system.method)

    def solve(
        self, environment: Environment, problem: Any, accuracy: Accuracy, report: Report | None = None
    ) -> Amplitudes:
        """Return the change in the molecule's amplitudes."""
        return self.system.fragments.placed(self.change(problem, accuracy, report), self.number, environment.steps)

    def change(self, problem: OwnProblem, accuracy: Accuracy, report: Report | None = None) -> Amplitudes:
        """Return the change in the fragment's own amplitudes. A `report` gets the change in energy."""
        method = self.system.method
        energies = {x: problem.hamiltonian[method.hamiltonian[fock]].diagonal() for x, fock in method.bare_fock.items()}
        diagonal = gaps(self.system, energies, self.level_shift)
        start = problem.residual.only(method.singles).map(np.zeros_like) | problem.doubles
        first_step = -problem.residual / diagonal
        tolerance = max(accuracy.tolerance, accuracy.reduction * first_step.norm())
        amplitudes = start
        step = first_step
        self._diis.next_equation()
        for number in itertools.count(1):
            norm = checked_norm(step, "fragment")
            self.has_run_away |= norm > accuracy.runaway * first_step.norm()
            if self.has_run_away:
                return first_step
            self._diis.record(amplitudes, step)
            amplitudes = self._diis.extrapolate()
            if report:
                report(number, norm, partial(self.energy, amplitudes - start, problem.hamiltonian))
            if norm < tolerance or number >= accuracy.most_steps:
                break
            if number == 1:
                stage = self.system.bind("fragment", self.number, {**self._constants, **problem.hamiltonian})
                shift = problem.residual - stage.run(start.keyed(method.unknowns))[0]
            residual = stage.run(amplitudes.keyed(method.unknowns))[0] + shift + (amplitudes - start) * accuracy.damping
            step = -residual / diagonal
        return amplitudes - start

    def energy(self, amplitudes: Amplitudes, hamiltonian: Mapping[Tensor, np.ndarray] | None = None) -> float:
        """Return the energy of the fragment's own amplitudes, by default with its blocks of the bare Hamiltonian."""
        inputs = {**(hamiltonian or self._bare_hamiltonian), **amplitudes.keyed(self.system.method.unknowns)}
        return float(self.system.stage("fragment_energy", self.number).run(inputs)[0]["energy"])

    @property
    def _constants(self) -> dict[Tensor, np.ndarray]:
        """The user's inputs and the factors that the fragment's stage reads, with this fragment's orbitals first."""
        system = self.system
        wanted = system.plans["fragment"].inputs
        constants = {}
        for tensor in (x for x in (*system.method.inputs, *system.plans.model.factors) if x in wanted):
            array = system.arrays[tensor]
            for axis, cut in enumerate(system.fragments.where(self.number, tensor.spaces)):
                if cut.start:
                    array = np.roll(array, -cut.start, axis)
            constants[tensor] = array
        return constants

    @cached_property
    def _bare_hamiltonian(self) -> dict[Tensor, np.ndarray]:
        """The fragment's blocks of the bare Hamiltonian that the energy's formula reads."""
        system = self.system
        method = system.method
        rows = dict(zip(method.virtual_pairs, method.fragment_rows, strict=True))

        def block(tensor: Tensor) -> np.ndarray:
            stored = tensor.operands[0] if isinstance(tensor, Definition) else tensor
            array = system.arrays[rows.get(stored, stored)][system.fragments.where(self.number, stored.spaces)]
            return array if stored is tensor else array.mT

        return {own: block(x) for x, own in method.hamiltonian.items() if own in system.plans["fragment_energy"].inputs}
