"""What a run leaves on the `MPCC` object, and what it keeps in order to give the doubles on request."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from math import inf
from typing import Any

import numpy as np

from ..algebra import Sizes, Space
from ..chemistry import diagnostics
from ..errors import InputError, warn_caller
from ..factorizations import Factorization
from ..factorizations.covariance import rotated
from ..factorizations.selection import is_auto
from ..factorizations.storage import with_beta_blocks
from ..methods.amplitudes import Amplitudes
from ..methods.factored import DoublesFactors
from ..reports import ProfileReport
from ..stages.policy import Accuracy
from ..stages.setup import Setup
from ..stages.system import System
from .held import HeldSizes
from .local import LocalEnergy
from .lowlevel import Environment, LowLevelSolver
from .macro import MacroSolver
from .records.history import History


class Results:
    """The attributes are described in `MPCC`."""

    e_hf: float | None
    e_corr: float | None
    e_mp2: float | None
    fragment_gains: list[float]
    converged: bool
    reason: str | None
    cycles: int
    t1: Any
    history: History
    sizes: dict[str, int]
    fragment_sizes: list[Any]
    timings: dict[str, float]
    predicted_memory: float
    fits: dict[str, dict[str, float]]
    fitted_factors: dict[str, Factorization]
    _t2: Any

    @property
    def e_tot(self) -> float | None:
        """The total energy, in Eh."""
        return None if self.e_hf is None or self.e_corr is None else self.e_hf + self.e_corr

    @property
    def e_corr_os(self) -> float | None:
        """The part of `e_corr` from pairs of electrons with opposite spins, in Eh. It is computed on first use."""
        if self._local:
            return self._local.opposite_spins
        return self._solution.opposite_spin_energy if self._solution else self.e_corr

    @property
    def e_corr_ss(self) -> float | None:
        """The rest of `e_corr`, from electrons with the same spin, in Eh."""
        return None if self.e_corr is None or self.e_corr_os is None else self.e_corr - self.e_corr_os

    @property
    def t2(self) -> Any:
        """All doubles, t2[i,j,a,b], or (aa, ab, bb). They are built on first use, and each takes 8 O²V² bytes."""
        if self._t2 is None and self._solution:
            setup = self._solution.setup
            self._t2 = setup.method.packed(map(np.asarray, self._solution.doubles(setup.rotations).values()))
        return self._t2

    def get_t1_diagnostic(self, t1: Any = None) -> float:
        """The norm of the singles over the root of the number of correlated electrons. Above 0.02 a run warns.

        For an open shell the limit is 0.045.

        Args:
            t1: Other singles than those of the last run.
        """
        return diagnostics.t1_diagnostic(self._singles(t1))

    def get_d1_diagnostic(self, t1: Any = None) -> float:
        """The largest singular value of the singles, which does not fall in a larger molecule. Above 0.1 a run warns.

        For an open shell the limit is 0.15.

        Args:
            t1: Other singles than those of the last run.
        """
        return diagnostics.d1_diagnostic(self._singles(t1))

    def _singles(self, given: Any) -> Any:
        if given is None and self.t1 is None:
            raise InputError("there are no singles to judge: run the calculation first")
        return self.t1 if given is None else given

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
        system, state = self._solution.system, self._solution.state
        model, rotations = system.plans.model.with_points(state.points), self._solution.setup.rotations
        return DoublesFactors(model, model.fragments, model.sizes, system.arrays | state.arrays, rotations)

    def profile(self) -> ProfileReport:
        """The time, flops and bytes that each step of the last run took, and of any (T) after it."""
        return self._profile

    def _forget_results(self) -> None:
        self.e_hf = self.e_corr = self.reason = self.t1 = None
        self.converged, self.cycles, self.history, self.fragment_sizes = False, 0, History(), []
        self.sizes, self.timings, self.fits, self.fitted_factors = {}, {}, {}, {}
        self.predicted_memory, self._profile = 0.0, ProfileReport({})
        self._solution: Solution | None = None
        self._sizes_to_hold: HeldSizes | None = None
        self._largest_double = 0.0
        self._advice: list[str] = []
        self._take_local_energy(None)
        self._t2 = None
        self._choice = ""

    def _tell_of_failure(self: Any) -> None:
        self._journal.warn(f"MPCC did not converge: {self.reason}")

    def _take_local_energy(self, local: LocalEnergy | None) -> None:
        self._local = local
        self.e_mp2, self.fragment_gains = (local.mp2, local.gains) if local else (None, [])

    def _take_orbitals(self, setup: Setup) -> None:
        self._forget_results()
        orbitals = setup.orbitals
        self._sizes_to_hold = HeldSizes.of(setup)
        self._choice, self.sizes = setup.choice.reason, Sizes(setup.sizes).by_symbol()
        self.fragment_sizes, self.e_hf = orbitals.partition.fragment_sizes, orbitals.fock_and_energy[1]
        if orbitals.is_empty:
            method, shape = setup.method, Sizes(setup.whole_sizes).shape
            mp2 = setup.mp2 or {"energy": 0.0, "opposite_spins": 0.0}
            self.e_corr, self.converged = mp2["energy"], True
            self.t1 = method.packed(np.zeros(shape(channel.pairs)) for channel in method.channels)
            self._t2 = method.packed(np.zeros(shape(block.tensor.spaces)) for block in method.doubles.values())
            if setup.options.energy == "local":
                self._take_local_energy(LocalEnergy(mp2["energy"], [], mp2["opposite_spins"]))

    def _take_system(self, system: System) -> None:
        self.timings, self.predicted_memory = dict(system.runner.timings), system.plans.peak_bytes / 1e6
        self.fits = {name: dict(fit.summary) for name, fit in system.fits.items() if fit.summary}
        for name in self.fits.keys() & system.energy_errors:
            self.fits[name]["energy_error"] = system.energy_errors[name]
        fitted = {name: fit.reusable for names, fit in system.fits.items() if fit.reusable for name in names.split("+")}
        self.fitted_factors = with_beta_blocks(fitted) if len(system.method.channels) > 1 else fitted

    def _take_singles(self, amplitudes: Amplitudes, setup: Setup) -> None:
        back = {space: rotation.T for space, rotation in setup.rotations.items()}
        blocks = zip(setup.method.singles_arrays(amplitudes, setup.sizes), setup.method.channels, strict=True)
        self.t1 = setup.method.packed(rotated(block, channel.pairs, back) for block, channel in blocks)

    def _take_solution(self, loop: MacroSolver, setup: Setup) -> None:
        system = loop.system
        self._take_system(system)
        self._take_singles(loop.amplitudes, setup)
        self.e_corr, self.converged, self.reason = loop.e_corr, loop.converged, loop.reason
        self._take_local_energy(loop.local)
        self._largest_double = loop.largest_double
        self.sizes = Sizes(system.plans.model.with_baths(None).with_points(len(system.quadrature)).sizes).by_symbol()
        if correction := system.correction:
            left = correction.energy_error(loop.amplitudes.only(system.method.singles)) / len(correction.blocks)
            for figures in (self.fits.setdefault(name, {}) for name in correction.blocks):
                figures |= {"passes": correction.passes, **({"energy_error": left} if system.energy_errors else {})}
        self._profile = ProfileReport(system.runner.profiles)
        if loop.environment:
            self._solution = Solution(setup, system, loop.environment, self.fitted_factors)


class Solution:
    """A pickled one holds the amplitudes alone, and computes the integrals again if it is asked for doubles."""

    def __init__(self, setup: Setup, system: System, state: Environment, fitted: Mapping[str, Factorization]):
        self.setup, self.amplitudes, self._fitted = setup, state.amplitudes, fitted
        setup.orbitals.warn, self.mp2_singles, self.derived = (
            warn_caller,
            system.baseline and system.baseline.singles,
            dict[str, Any](),
        )
        if is_auto(setup.options.factors):
            setup.options.factors = dict(fitted)
        self._solved: tuple[System, Environment] | None = system, state

    @property
    def system(self) -> System:
        return self._restored()[0]

    @property
    def state(self) -> Environment:
        return self._restored()[1]

    def _restored(self) -> tuple[System, Environment]:
        if self._solved is None:
            system = self.setup.system(fitted=self._fitted)
            if system.correction:
                system.correct_at(self.amplitudes)
            self._solved = system, LowLevelSolver(system).evaluate_at(self.amplitudes, Accuracy(inf, holding=1e-10))
        if cluster := self.setup.runner.cluster:
            cluster.check_open()
        return self._solved

    def doubles(self, rotations: Mapping[Space, np.ndarray], max_bytes: float = inf) -> Amplitudes:
        """Return the whole molecule's doubles, which stay on any workers. A rotation has the new orbitals as rows."""
        sides = self.system.method.sides.items()
        arrays = {side.rotation: rotations[space] for space, side in sides}
        return self._evaluate("doubles", max_bytes, arrays, {side.other: len(rotations[x]) for x, side in sides})

    @cached_property
    def opposite_spin_energy(self) -> float | None:
        """None for an energy expression of the user's own, whose parts are not known."""
        plans, stage = self.system.plans, self.system.method.stage.get("opposite_spins")
        if not (stage and stage.outputs(plans.model)):
            return None
        return float(self._evaluate(stage.name, plans.max_bytes - plans.resident_bytes, {}, {})["energy"])

    def _evaluate(self, name: str, max_bytes: float, more_arrays: Mapping, more_sizes: Mapping) -> Amplitudes:
        system, state = self._restored()
        planned = system.plans.on_request(name, {system.method.quadrature: state.points, **more_sizes}, max_bytes)
        try:
            return system.runner.bind(planned, system.arrays).run({**state.arrays, **more_arrays})[0]
        finally:
            system.release()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_solved": None}
