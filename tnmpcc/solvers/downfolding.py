"""The downfolding, which leaves each fragment a problem of its own size."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..algebra import Tensor
from ..methods.amplitudes import Amplitudes
from ..optimizer.plan import DOUBLE, SINGLE
from ..stages.system import System
from .lowlevel import Environment
from .plain import fragment_arrays, from_arrays


class OwnProblem(NamedTuple):
    """One fragment's blocks of the dressed Hamiltonian and of the whole molecule's residual, at these doubles."""

    hamiltonian: Mapping[Tensor, np.ndarray]
    residual: Amplitudes
    doubles: Amplitudes


@dataclass(frozen=True)
class FragmentProblem:
    """The problem that a downfolding leaves for `HighLevelSolver`.

    Attributes:
        hamiltonian (dict): The fragment blocks of the dressed f and J.
        singles_residual (ndarray): The fragment block of the whole molecule's CCSD residual of the singles.
        doubles_residual (ndarray): The fragment block of its residual of the doubles.
        t2 (ndarray): The fragment's doubles at which those were evaluated.
    """

    hamiltonian: dict[Tensor, np.ndarray]
    singles_residual: np.ndarray
    doubles_residual: np.ndarray
    t2: np.ndarray

    def of_each(self, system: System) -> list[OwnProblem]:
        """Return each fragment's own part of the arrays."""
        separated = system.fragments.separated
        hamiltonian = Amplitudes((tensor, separated(x, tensor.spaces)) for tensor, x in self.hamiltonian.items())
        residual = from_arrays(system, self.singles_residual, self.doubles_residual)
        return _own_problems(system, hamiltonian, residual, from_arrays(system, None, self.t2))


class Downfolding:
    """Evaluates the fragment's block of the whole molecule's CCSD residual, which is the expensive step.

    Args:
        system: From `MPCC.build`.
    """

    def __init__(self, system: System):
        self.system = system

    def evaluate(self, environment: Environment, *, rough: bool = False) -> FragmentProblem:
        """Return the fragment problem at the amplitudes of an `environment`. `rough` allows single precision."""
        system = self.system
        problems = self.for_each(environment, SINGLE if rough else DOUBLE)
        hamiltonian = {}
        for tensor in system.method.hamiltonian.values():
            blocks = Amplitudes(enumerate(problem.hamiltonian[tensor] for problem in problems))
            hamiltonian[tensor] = system.fragments.side_by_side(blocks, tensor.spaces)
        singles, doubles = fragment_arrays(system, [problem.residual for problem in problems])
        return FragmentProblem(hamiltonian, singles, doubles, environment.t2_fragment)

    def for_each(self, environment: Environment, precision: int) -> list[OwnProblem]:
        """Return the problem of each fragment on its own."""
        if not self.system.fragments:
            return []
        residual, hamiltonian = self.system.stage("downfolding").run(environment.arrays, precision, environment.points)
        return _own_problems(self.system, hamiltonian, residual, environment.amplitudes)


def _own_problems(
    system: System, hamiltonian: Amplitudes, residual: Amplitudes, amplitudes: Amplitudes
) -> list[OwnProblem]:
    part = system.fragments.part
    doubles = amplitudes.only(system.method.doubles)
    numbers = range(len(system.fragments))
    return [OwnProblem(part(hamiltonian, n), part(residual, n), part(doubles, n)) for n in numbers]
