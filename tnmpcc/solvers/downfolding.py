"""The environment folded into a problem of the fragment's size."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..algebra import Tensor
from ..networks.fragment import HAMILTONIAN
from ..stages.system import System
from .lowlevel import Environment


@dataclass(frozen=True)
class FragmentProblem:
    """What a downfolding leaves for `HighLevelSolver`.

    Attributes:
        hamiltonian (dict): The fragment blocks of the dressed f and J.
        singles_residual (ndarray): The fragment block of the whole molecule's CCSD residual.
        doubles_residual (ndarray): The same for the doubles.
        t2 (ndarray): The fragment's doubles at which that was evaluated.
    """

    hamiltonian: dict[Tensor, np.ndarray]
    singles_residual: np.ndarray
    doubles_residual: np.ndarray
    t2: np.ndarray


class Downfolding:
    """Evaluates the fragment's block of the whole molecule's CCSD residual, which is the expensive step.

    Args:
        system: From `MPCC.build`.
    """

    def __init__(self, system: System):
        self.system = system

    def evaluate(self, environment: Environment, *, rough: bool = False) -> FragmentProblem:
        """The fragment problem at the amplitudes of an `environment`. `rough` allows single precision."""
        singles, doubles, *blocks = self.system.run("downfolding", environment.arrays, rough=rough)
        hamiltonian = dict(zip(HAMILTONIAN.values(), blocks, strict=True))
        return FragmentProblem(hamiltonian, singles, doubles, environment.t2_fragment)
