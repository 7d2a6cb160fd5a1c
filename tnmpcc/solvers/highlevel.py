"""CCSD in the fragment, shifted by what the environment adds to its residual."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from ..methods.iterations import FRAGMENT_ROWS
from ..networks import J_oo, J_ov, J_vo, J_vv, f_oo, f_ov, f_vo, f_vv
from ..networks.fragment import HAMILTONIAN, s1, s2
from ..stages.system import System
from .diis import DIIS, pack, unpack
from .downfolding import FragmentProblem
from .records.history import Report
from .updates import checked_norm, doubles_gaps, singles_gaps


class HighLevelSolver:
    """Solves CCSD in the fragment, shifted by what the environment adds to its residual.

    Args:
        system: From `MPCC.build`.
        max_cycle: The most iterations of one solve.
        level_shift: Added to the gaps that precondition the updates, in Eh.
        damping: This times the change in the amplitudes is added to the residual, in Eh.
    """

    def __init__(self, system: System, *, max_cycle: int = 30, level_shift: float = 0.0, damping: float = 0.0):
        self.damping = damping
        self.system = system
        self.max_cycle = max_cycle
        self.level_shift = level_shift
        self._diis = DIIS()

    def solve(
        self, problem: FragmentProblem, tolerance: float = 1e-8, report: Report | None = None, *, reduction: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Iterate the fragment's amplitudes.

        Args:
            problem: From `Downfolding.evaluate`.
            tolerance: On the norm of a step.
            report: Called in each iteration with its number, its step norm, and a function that gives its change in
                energy.
            reduction: Also stop once the step has fallen to this part of the first.

        Returns:
            The change in the fragment's singles, and its new doubles.

        Raises:
            ArithmeticError: The amplitudes have diverged.
        """
        system = self.system
        fock_oo, fock_vv = (problem.hamiltonian[HAMILTONIAN[fock]] for fock in (f_oo, f_vv))
        gaps = singles_gaps(fock_oo, fock_vv, self.level_shift)
        scale = pack(system.fragment_singles / gaps, system.fragment_doubles / doubles_gaps(gaps))
        singles, doubles = np.zeros(gaps.shape), problem.t2
        residual = pack(problem.singles_residual, problem.doubles_residual)
        self._diis.next_equation()
        number = 0
        while True:
            number += 1
            step = -residual * scale
            norm = checked_norm(step, "fragment")
            tolerance = max(tolerance, reduction * norm) if number == 1 else tolerance
            self._diis.record(pack(singles, doubles), step)
            singles, doubles = unpack(self._diis.extrapolate(), singles, doubles)
            if report:
                report(number, norm, partial(self.energy_change, problem, singles, doubles))
            if norm < tolerance or number >= self.max_cycle:
                return singles, doubles
            if number == 1:
                executor = system.new_executor("fragment", system.inputs | problem.hamiltonian)
                shift = residual - pack(*executor.run({s1: np.zeros(gaps.shape), s2: problem.t2}))
            residual = pack(*executor.run({s1: singles, s2: doubles})) + shift
            residual += self.damping * pack(singles, doubles - problem.t2)

    def energy_change(self, problem: FragmentProblem, singles: np.ndarray, doubles: np.ndarray) -> float:
        """What these amplitudes add to the correlation energy, with the environment's held fixed."""
        return self._energy(problem.hamiltonian, singles, doubles - problem.t2)

    def energy_share(self, t1: np.ndarray, doubles: np.ndarray) -> float:
        """The part of the correlation energy that has all its indices in the fragment block."""
        return self._energy(self._bare_hamiltonian, t1[self.system.fragment_block], doubles)

    @cached_property
    def _bare_hamiltonian(self) -> dict:
        """The fragment blocks of f and J that the energy's formula reads."""
        arrays, (occ, vir) = self.system.arrays, self.system.fragment_block
        blocks = {
            f_oo: lambda: arrays[f_oo][occ, occ],
            f_ov: lambda: arrays[f_ov][occ, vir],
            f_vo: lambda: arrays[f_ov][occ, vir].T,
            f_vv: lambda: arrays[f_vv][vir, vir],
            J_oo: lambda: arrays[J_oo][:, occ, occ],
            J_ov: lambda: arrays[J_ov][:, occ, vir],
            J_vo: lambda: arrays[J_ov][:, occ, vir].mT,
            J_vv: lambda: arrays[FRAGMENT_ROWS][:, vir, vir],
        }
        needed = self.system.plans["fragment_energy"].inputs
        return {HAMILTONIAN[bare]: block() for bare, block in blocks.items() if HAMILTONIAN[bare] in needed}

    def _energy(self, hamiltonian: dict, singles: np.ndarray, doubles: np.ndarray) -> float:
        return float(self.system.executor("fragment_energy").run({**hamiltonian, s1: singles, s2: doubles})[0])
