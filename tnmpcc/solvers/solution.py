"""The amplitudes of a finished run, with what it takes to give the doubles, (T) or a derivative on request."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from math import inf
from typing import Any

import numpy as np

from ..algebra import Space
from ..derivatives.lagrangian import Converged
from ..factorizations import Factorization
from ..factorizations.selection import is_auto
from ..methods.amplitudes import Amplitudes
from ..methods.factored import DoublesFactors
from ..stages.journal import Journal
from ..stages.mean_field import budget_of, whole_integrals
from ..stages.policy import Accuracy
from ..stages.runner import Runner
from ..stages.setup import Setup, in_domain
from ..stages.system import System, build_system
from .lowlevel import Environment, LowLevelSolver


class Solution:
    """A solution can drop its integrals, as it does when it is pickled. It computes them again when they are needed."""

    def __init__(self, environment: Environment, fitted: Mapping[str, Factorization]):
        system = environment.system
        setup = system.setup
        self.amplitudes = environment.amplitudes.on_host()
        self.orbitals = setup.orbitals
        self.derived: dict[str, Any] = {}
        """The derivatives keep here what they have found."""
        self._options = (
            replace(setup.options, factors=dict(fitted)) if is_auto(setup.options.factors) else setup.options
        )
        self._fitted = fitted
        self._densities = setup.densities
        self._mp2 = setup.mp2
        self._baseline = system.baseline
        self._runner: Runner | None = setup.runner
        self._environment: Environment | None = environment

    def drop_integrals(self) -> None:
        self._environment = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_environment": None, "_runner": None}

    @property
    def environment(self) -> Environment:
        """The environment at the last amplitudes."""
        if self._runner and self._runner.cluster:
            self._runner.cluster.check_open()
        if self._environment is None:
            self._environment = self._restored()
        return self._environment

    @property
    def system(self) -> System:
        return self.environment.system

    @property
    def setup(self) -> Setup:
        return self.system.setup

    def _restored(self) -> Environment:
        options = self._options
        budget = budget_of(
            self.orbitals.reference, self.orbitals.partition, options, self._runner and self._runner.cluster
        )
        runner = replace(self._runner or Runner(), backend=budget.backend)
        integrals = in_domain(whole_integrals(self.orbitals.reference, budget, runner), self.orbitals, options, runner)
        setup = Setup(options, self.orbitals, integrals, budget, runner, self._densities, self._mp2)
        system = build_system(setup, Journal.silent(), fitted=self._fitted)
        system.baseline = self._baseline
        if system.correction:
            system.correct_at(self.amplitudes)
        amplitudes = system.with_doubles_on_device(self.amplitudes)
        return LowLevelSolver(system).evaluate_at(amplitudes, Accuracy(inf, holding=1e-10))

    def converged(self) -> Converged:
        """Return the solution as the derivatives take it."""
        environment = self.environment
        singles = self.amplitudes.only(environment.system.method.singles)
        return Converged(environment.system, singles, environment.multipliers.on_host(), environment.spectrum)

    def doubles(self, rotations: Mapping[Space, np.ndarray], max_bytes: float = inf) -> Amplitudes:
        """Return the whole molecule's doubles, which stay on any workers. A rotation has the new orbitals as rows."""
        sides = self.system.method.sides.items()
        arrays = {side.rotation: rotations[space] for space, side in sides}
        return self._evaluate("doubles", max_bytes, arrays, {side.other: len(rotations[x]) for x, side in sides})

    def doubles_as_in_pyscf(self) -> Any:
        """Return t2 in the correlated columns of `mo_coeff`, or its three blocks for an open shell."""
        return self.system.method.packed(map(np.asarray, self.doubles(self.setup.rotations).values()))

    def doubles_factors(self) -> DoublesFactors:
        environment = self.environment
        model = self.system.plans.model.with_points(environment.points)
        arrays = self.system.arrays | Amplitudes(environment.arrays).on_host()
        return DoublesFactors(model, model.fragments, model.sizes, arrays, self.setup.rotations)

    @cached_property
    def opposite_spin_energy(self) -> float | None:
        """The energy of the pairs with opposite spins. It is None for an expression whose parts are not known."""
        plans = self.system.plans
        stage = self.system.method.stage.get("opposite_spins")
        if not (stage and stage.outputs(plans.model)):
            return None
        return float(self._evaluate(stage.name, plans.max_bytes - plans.resident_bytes, {}, {})["energy"])

    def _evaluate(self, name: str, max_bytes: float, more_arrays: Mapping, more_sizes: Mapping) -> Amplitudes:
        """Plan and run a stage that is evaluated only on request."""
        environment = self.environment
        system = environment.system
        planned = system.plans.on_request(name, {system.method.quadrature: environment.points, **more_sizes}, max_bytes)
        try:
            return system.runner.bind(planned, system.arrays).run({**environment.arrays, **more_arrays})[0]
        finally:
            system.release()
