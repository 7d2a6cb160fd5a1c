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
    hamiltonian: dict[Tensor, np.ndarray]
    """The fragment blocks of the dressed f and J."""
    singles_residual: np.ndarray
    doubles_residual: np.ndarray
    """The fragment blocks of the whole molecule's CCSD residual."""
    t2: np.ndarray
    """The fragment doubles at which that was evaluated."""


class Downfolding:
    def __init__(self, system: System):
        self.system = system

    def evaluate(self, environment: Environment, *, rough: bool = False) -> FragmentProblem:
        """If `rough`, the result may be good to single precision only."""
        singles, doubles, *blocks = self.system.executor("downfolding").run(environment.arrays, rough=rough)
        hamiltonian = dict(zip(HAMILTONIAN.values(), blocks, strict=True))
        return FragmentProblem(hamiltonian, singles, doubles, environment.t2_fragment)
