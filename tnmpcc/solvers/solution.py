"""What a finished run keeps, so that it can give its doubles on request."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import warn_caller
from ..executor import Executor
from ..factorizations import Factorization
from ..reports import ProfileReport
from ..stages.construction import Construction
from ..stages.formulations import to_occupied, to_virtual
from ..stages.options import NAMES, Options
from ..stages.preparation import Preparation
from ..stages.system import System
from .lowlevel import Environment, LowLevelSolver


class Solution:
    """A pickled one holds the amplitudes alone, and computes the integrals again if it is asked for doubles."""

    def __init__(
        self,
        preparation: Preparation,
        system: System,
        environment: Environment | None,
        fitted_factors: Mapping[str, Factorization],
    ):
        self.preparation, self.profile = preparation, ProfileReport(system.profiles)
        self._amplitudes = (environment.t1, environment.t2_fragment) if environment else None
        self._state = (system, environment) if environment else None
        self._fitted_factors = fitted_factors

    @property
    def is_complete(self) -> bool:
        """A run that diverged has no doubles."""
        return self._amplitudes is not None

    @property
    def state(self) -> tuple[System, Environment]:
        assert self._amplitudes is not None
        if self._state is None:
            system = Construction(self.preparation, lambda status: None).system()
            self._state = system, LowLevelSolver(system).evaluate(*self._amplitudes)
        if cluster := self._state[0].cluster:
            cluster.check_open()
        return self._state

    def doubles(self) -> np.ndarray:
        system, environment = self.state
        rotations = dict(zip((to_occupied, to_virtual), self.preparation.rotations, strict=True))
        return Executor(system.plans.plan_doubles(), system.arrays, check=False).run(environment.arrays | rotations)[0]

    def __getstate__(self) -> dict[str, Any]:
        preparation, options = copy.copy(self.preparation), Options()
        vars(options).update({name: getattr(preparation.options, name) for name in NAMES}, client=None, callback=None)
        preparation.options, preparation.cluster, preparation.warn = options, None, warn_caller
        preparation.factorizations = {**preparation.factorizations, **self._fitted_factors}
        return {**vars(self), "preparation": preparation, "_state": None}
