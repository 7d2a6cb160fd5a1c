"""The steps of a macro-iteration on plain arrays, for a loop of your own.

The fragments lie side by side in those arrays, with zeros between their blocks. An open shell has tuples of arrays, as
in PySCF.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from ..algebra import Tensor
from ..methods.amplitudes import Amplitudes
from ..methods.spectrum import Spectrum
from ..optimizer.plan import DOUBLE, SINGLE
from ..stages.policy import Accuracy
from ..stages.system import System
from .highlevel import FragmentSolver, Problem, downfold
from .lowlevel import LowLevel, State
from .macro import MacroLoop
from .records.history import Iteration, Report


def _from_arrays(system: System, t1: Any, t2: Any) -> Amplitudes:
    method, amplitudes = system.method, system.zero_singles()
    amplitudes.update(zip(method.singles, method.unpacked(t1), strict=False))
    for name, array in zip(method.doubles, method.unpacked(t2), strict=False):
        amplitudes[name] = system.fragments.separated(array, method.tensors[name].spaces)
    return amplitudes


def _singles(system: System, amplitudes: Amplitudes) -> Any:
    return system.method.packed(system.method.singles_arrays(amplitudes, system.plans.model.sizes))


def _doubles(system: System, amplitudes: Amplitudes) -> Any:
    blocks = system.method.doubles.items()
    return system.method.packed(system.fragments.side_by_side(amplitudes[x], y.tensor.spaces) for x, y in blocks)


def _joined(system: System, parts: list[Amplitudes]) -> tuple[Any, Any]:
    """The singles and the doubles of all fragments, from the part of each."""
    method, singles = system.method, system.zero_singles()
    for number, part in enumerate(parts):
        singles += system.fragments.placed(part, number, singles)
    cut = map(np.ndarray.__getitem__, *map(method.unpacked, (_singles(system, singles), system.fragment_block)))
    return method.packed(cut), _doubles(system, system.fragments.gathered(parts))


@dataclass(frozen=True)
class Environment:
    """The environment's equations evaluated at one set of amplitudes.

    Attributes:
        t1 (ndarray): All singles.
        t2_fragment (ndarray): The fragment's doubles.
        residual (ndarray): Of the environment's singles; zero for the fragment's.
        step (ndarray): The change in t1 that the residual calls for. Its norm says whether a solve has converged.
    """

    t1: np.ndarray
    t2_fragment: np.ndarray
    residual: np.ndarray
    step: np.ndarray
    spectrum: Spectrum
    arrays: dict[Any, Any]


def _state(system: System, environment: Environment) -> State:
    amplitudes = _from_arrays(system, environment.t1, environment.t2_fragment)
    residual, step = (_from_arrays(system, x, None) for x in (environment.residual, environment.step))
    return State(amplitudes, residual, step, environment.spectrum, environment.arrays)


class LowLevelSolver:
    """Solves for the environment at fixed fragment amplitudes.

    Args:
        system: From `MPCC.build`.
        max_cycle: The most iterations of one solve.
        level_shift: Added to the gaps that precondition the updates, in Eh.
    """

    def __init__(self, system: System, *, max_cycle: int = 30, level_shift: float = 0.0):
        self.system, self.max_cycle, self.level_shift = system, max_cycle, level_shift
        self._solver = LowLevel(system, level_shift)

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
        amplitudes = _from_arrays(self.system, t1, t2_fragment)
        return self._environment(self._solver.solve(amplitudes, self._accuracy(tolerance, rough), report))

    def evaluate(
        self, t1: np.ndarray, t2_fragment: np.ndarray | None = None, tolerance: float = 1e-10, *, rough: bool = False
    ) -> Environment:
        """One evaluation, with arguments as for `solve`. The doubles meet `t2_fragment` to within the `tolerance`."""
        accuracy = self._accuracy(inf, rough)._replace(holding=tolerance)
        return self._environment(self._solver.evaluate(_from_arrays(self.system, t1, t2_fragment), accuracy))

    def energy(self, environment: Environment) -> float:
        """The correlation energy in Eh, whole or local as the calculation has it. It costs about as much as DF-MP2."""
        MacroLoop(self.system, level_shift=self.level_shift).solve_mp2()
        return self._solver.energy(_state(self.system, environment))

    def _accuracy(self, tolerance: float, rough: bool) -> Accuracy:
        self._solver.level_shift = self.level_shift
        return Accuracy(tolerance, 0.0, self.max_cycle, SINGLE if rough else DOUBLE, is_provisional=rough)

    def _environment(self, state: State) -> Environment:
        t1, residual, step = (_singles(self.system, x) for x in (state.amplitudes, state.residual, state.step))
        return Environment(t1, _doubles(self.system, state.amplitudes), residual, step, state.spectrum, state.arrays)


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
        system = self.system
        problems = downfold(system, _state(system, environment), SINGLE if rough else DOUBLE)
        blocks = {
            x: Amplitudes(enumerate(y.hamiltonian[x] for y in problems)) for x in system.method.hamiltonian.values()
        }
        hamiltonian = {tensor: system.fragments.side_by_side(x, tensor.spaces) for tensor, x in blocks.items()}
        return FragmentProblem(hamiltonian, *_joined(system, [x.residual for x in problems]), environment.t2_fragment)


class HighLevelSolver:
    """Solves CCSD in each fragment, shifted by what the environment adds to its residual.

    Args:
        system: From `MPCC.build`.
        max_cycle: The most iterations of one solve.
        level_shift: Added to the gaps that precondition the updates, in Eh.
        damping: This times the change in the amplitudes is added to the residual, in Eh.
    """

    def __init__(self, system: System, *, max_cycle: int = 30, level_shift: float = 0.0, damping: float = 0.0):
        self.system, self.max_cycle, self.level_shift, self.damping = system, max_cycle, level_shift, damping
        self._solvers = [FragmentSolver(system, number) for number in range(len(system.fragments))]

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
        system, fragments, solved = self.system, self.system.fragments, []
        residual = _from_arrays(system, problem.singles_residual, problem.doubles_residual)
        doubles = _from_arrays(system, None, problem.t2).only(system.method.doubles)
        hamiltonian = Amplitudes((x, fragments.separated(array, x.spaces)) for x, array in problem.hamiltonian.items())
        accuracy = Accuracy(tolerance, reduction, self.max_cycle, damping=self.damping)
        for solver in self._solvers:
            own = Problem(*(fragments.part(x, solver.number) for x in (hamiltonian, residual, doubles)))
            solver.level_shift = self.level_shift
            solved.append(solver.change(own, accuracy, report) + own.doubles)
        return _joined(system, solved)


class MacroSolver(MacroLoop):
    """The self-consistent loop over environment, downfolding and fragment.

    Args:
        system: From `MPCC.build`.
        conv_tol: As for `MPCC`.
        conv_tol_normt: As for `MPCC`.
        max_cycle: As for `MPCC`.
        level_shift: As for `MPCC`.
        track_energy: As for `MPCC`.
        observer: Called with each `Iteration`.

    Attributes:
        e_corr (float): In Eh. None after a divergence.
        converged (bool): Whether both tolerances were met.
        reason (str): Why not.
        cycles (int): The macro-iterations of the last solve.
        t1 (ndarray): All singles, in the working orbitals.
        t2_fragment (ndarray): The fragment's doubles.
        history (History): All iterations.
    """

    @property
    def t1(self) -> np.ndarray:
        return _singles(self.system, self.amplitudes)

    @property
    def t2_fragment(self) -> np.ndarray | None:
        return _doubles(self.system, self.amplitudes) if self.amplitudes.only(self.system.method.doubles) else None

    def solve(
        self, t1: np.ndarray | None = None, t2_fragment: np.ndarray | None = None, history: Iterable[Iteration] = ()
    ) -> MacroSolver:
        """Iterate, and return this object with the result in its attributes.

        Args:
            t1: The singles to start from. The default is zero.
            t2_fragment: The fragment's doubles to start from. The default is MP2's.
            history: That of an interrupted run which led to these amplitudes.
        """
        self.run(_from_arrays(self.system, t1, t2_fragment), history)
        return self
