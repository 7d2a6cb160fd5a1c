"""What a run leaves on the `MPCC` object, and what it keeps in order to give the doubles on request."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from math import inf
from typing import Any, Generic, TypeVar

import numpy as np

from ..algebra import Sizes
from ..chemistry import diagnostics
from ..chemistry.orbitals.working import WorkingOrbitals
from ..errors import InputError, warn_caller
from ..executor import Executor
from ..factorizations import Factorization
from ..factorizations.selection import is_auto
from ..methods.factored import DoublesFactors
from ..methods.iterations import to_occupied, to_virtual
from ..networks import correlation_energy
from ..networks.spaces import quadrature
from ..reports import ProfileReport
from ..stages.options import NAMES, Options
from ..stages.setup import build_system, sizes_of
from ..stages.system import System
from .lowlevel import Environment, LowLevelSolver
from .macro import MacroSolver
from .records.history import History

Value = TypeVar("Value")


class derived(Generic[Value]):
    """Like a `property`, but a user's subclass may still keep an attribute of its own under the name."""

    def __init__(self, compute: Callable[[Any], Value]):
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, kind: type | None = None) -> Value:
        return self if instance is None else self._compute(instance)  # type: ignore[return-value]


class Results:
    """The attributes are described in `MPCC`."""

    e_hf: float | None
    e_corr: float | None
    converged: bool
    reason: str | None
    cycles: int
    t1: np.ndarray | None
    history: History
    sizes: dict[str, int]
    fragment_sizes: list[tuple[int, int]]
    timings: dict[str, float]
    predicted_memory: float
    fits: dict[str, dict[str, float]]
    fitted_factors: dict[str, Factorization]
    _t2: np.ndarray | None

    @property
    def e_tot(self) -> float | None:
        """The total energy, in Eh."""
        return None if self.e_hf is None or self.e_corr is None else self.e_hf + self.e_corr

    @derived
    def e_corr_os(self) -> float | None:
        """The part of `e_corr` from pairs of electrons with opposite spins, in Eh. It is computed on first use."""
        return self._solution.opposite_spin_energy if self._solution else self.e_corr

    @derived
    def e_corr_ss(self) -> float | None:
        """The rest of `e_corr`, from electrons with the same spin, in Eh."""
        return None if self.e_corr is None or self.e_corr_os is None else self.e_corr - self.e_corr_os

    @property
    def t2(self) -> np.ndarray | None:
        """All doubles, t2[i,j,a,b]. They are built on first use and take 8 O²V² bytes."""
        if self._t2 is None and self._solution:
            self._t2 = self._solution.doubles()
        return self._t2

    def get_t1_diagnostic(self, t1: np.ndarray | None = None) -> float:
        """The norm of the singles over the root of the number of correlated electrons. Above 0.02 a run warns.

        Args:
            t1: Other singles than those of the last run.
        """
        return diagnostics.t1_diagnostic(self._singles(t1))

    def get_d1_diagnostic(self, t1: np.ndarray | None = None) -> float:
        """The largest singular value of the singles, which does not fall in a larger molecule. Above 0.1 a run warns.

        Args:
            t1: Other singles than those of the last run.
        """
        return diagnostics.d1_diagnostic(self._singles(t1))

    def _singles(self, given: np.ndarray | None) -> np.ndarray:
        if given is None and self.t1 is None:
            raise InputError("there are no singles to judge: run the calculation first")
        return np.asarray(self.t1 if given is None else given)

    def doubles_factors(self) -> DoublesFactors:
        """The doubles of the last run as the paper's factor Y, and the term that holds the fragment's.

        Returns:
            An object with the arrays `occupied`, `virtual` and `multipliers`, and with `blocks(size=64)`, which
            gives ranges of Q with their blocks of Y[Q,α,a,i].

        Raises:
            InputError: There was no run, or the source of the doubles was replaced or has a correction.
        """
        if not self._solution:
            raise InputError("there are no doubles to factor: run the calculation first")
        return DoublesFactors(*self._solution.state, self._solution.orbitals.rotations)

    def profile(self) -> ProfileReport:
        """The time, flops and bytes that each step of the last run took."""
        return self._profile

    def _forget_results(self) -> None:
        self.e_hf = self.e_corr = self.reason = self.t1 = None
        self.converged, self.cycles, self.history, self.fragment_sizes = False, 0, History(), []
        self.sizes, self.timings, self.fits, self.fitted_factors = {}, {}, {}, {}
        self.predicted_memory, self._profile = 0.0, ProfileReport({})
        self._solution: Solution | None = None
        self._t2, self._choice, self._held_fragments = None, "", dict[Any, Any]()

    def _take_orbitals(self, orbitals: WorkingOrbitals, choice: str) -> None:
        self._forget_results()
        self._choice, self._held_fragments = choice, orbitals.held_fragments
        self.sizes = {space.symbol: size for space, size in sizes_of(orbitals).items()}
        self.fragment_sizes, self.e_hf = orbitals.partition.fragment_sizes, orbitals.fock_and_energy[1]
        if orbitals.is_empty:
            occ, vir = self.sizes["O"], self.sizes["V"]
            self.e_corr, self.converged = 0.0, True
            self.t1, self._t2 = np.zeros((occ, vir)), np.zeros((occ, occ, vir, vir))

    def _take_system(self, system: System) -> None:
        self.timings, self.predicted_memory = dict(system.timings), system.plans.peak_bytes / 1e6
        self.fits = {name: dict(fit.summary) for name, fit in system.fits.items() if fit.summary}
        for name in self.fits.keys() & system.energy_errors:
            self.fits[name]["energy_error"] = system.energy_errors[name]
        self.fitted_factors = {
            name: fit.reusable for names, fit in system.fits.items() if fit.reusable for name in names.split("+")
        }

    def _take_singles(self, solver: MacroSolver, orbitals: WorkingOrbitals) -> None:
        self.t1 = orbitals.rotations[0] @ solver.t1 @ orbitals.rotations[1].T

    def _take_solution(self, solver: MacroSolver, orbitals: WorkingOrbitals, options: Options) -> None:
        self._take_singles(solver, orbitals)
        self.e_corr, self.converged, self.reason = solver.e_corr, solver.converged, solver.reason
        self.sizes = Sizes(
            {**solver.system.plans.model.without_bath().sizes, quadrature: len(solver.system.points())}
        ).by_symbol()
        self.timings |= solver.system.timings
        if correction := solver.system.correction:
            self.fits.setdefault("vv", {})["passes"] = correction.passes
            if solver.system.energy_errors:
                self.fits["vv"]["energy_error"] = correction.energy_error(solver.t1)
        self._profile = ProfileReport(solver.system.profiles)
        if solver.environment:
            self._solution = Solution(orbitals, options, solver.system, solver.environment, self.fitted_factors)


class Solution:
    """A pickled one holds the amplitudes alone, and computes the integrals again if it is asked for doubles."""

    def __init__(
        self,
        orbitals: WorkingOrbitals,
        options: Options,
        system: System,
        environment: Environment,
        fitted: Mapping[str, Factorization],
    ):
        self.orbitals, self.options, self._fitted = copy.copy(orbitals), Options(), fitted
        self.orbitals.warn = warn_caller
        vars(self.options).update({name: getattr(options, name) for name in NAMES}, client=None, callback=None)
        if is_auto(options.factors):
            self.options.factors = dict(fitted)
        self._amplitudes = environment.t1, environment.t2_fragment
        self._state: tuple[System, Environment] | None = system, environment

    @property
    def state(self) -> tuple[System, Environment]:
        if self._state is None:
            system = build_system(self.orbitals, self.options, fitted=self._fitted)
            if system.correction:
                system.correct_at(self._amplitudes[0])
            self._state = system, LowLevelSolver(system).evaluate(*self._amplitudes)
        if cluster := self._state[0].cluster:
            cluster.check_open()
        return self._state

    def doubles(self, rotations: Sequence[np.ndarray] | None = None, max_bytes: float = inf) -> np.ndarray:
        """In the orbitals of `mo_coeff`, unless other `rotations` from the working ones are given."""
        matrices = dict(zip((to_occupied, to_virtual), rotations or self.orbitals.rotations, strict=True))
        return self._evaluate("doubles", matrices, max_bytes)

    @cached_property
    def opposite_spin_energy(self) -> float | None:
        """None for an energy expression of the user's own, whose parts are not known."""
        plans = self.state[0].plans
        if plans.model.equations[correlation_energy] is not correlation_energy:
            return None
        return float(self._evaluate("opposite_spins", {}, plans.max_bytes - plans.resident_bytes))

    def _evaluate(self, stage: str, more_arrays: Mapping[Any, np.ndarray], max_bytes: float) -> np.ndarray:
        system, environment = self.state
        plan = system.plans.plan_on_request(stage, len(system.points()), max_bytes)
        return Executor(plan, system.arrays, check=False).run({**environment.arrays, **more_arrays})[0]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_state": None}
