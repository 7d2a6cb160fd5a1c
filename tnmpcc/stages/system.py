"""A calculation made ready for the solvers: its arrays, its plans and their executors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import Diverged
from ..executor import Executor, Workspace
from ..executor.dask.cluster import Cluster
from ..executor.dask.remote import RemoteExecutor
from ..executor.runner import BaseExecutor
from ..factorizations import Fit
from ..factorizations.doubles import SMALLEST_DENOMINATOR, Spectrum
from ..factorizations.laplace import Quadrature, fit_quadrature
from ..networks import f_oo, f_vv
from ..networks.spaces import quadrature
from .planning import WHOLE_MOLECULE, Plans, plan_stages


class System:
    """The arrays and plans that the solvers work on. Get one from `MPCC.build`.

    Everything in it is in the working orbitals, in which the fragments come first.

    Attributes:
        fragment_block (tuple): Where the fragments are in `t1`, as two slices.
    """

    def __init__(
        self,
        plans: Plans,
        arrays: Mapping[Any, Any],
        fragment_sizes: Sequence[tuple[int, int]],
        points: Quadrature,
        tolerance: float,
        cluster: Cluster | None = None,
    ):
        self.plans = plans
        self.arrays = arrays
        self.cluster = cluster
        self.workspace = Workspace()
        self.fits: dict[str, Fit] = {}
        self.timings: dict[str, float] = {}
        """Of the set-up, in seconds."""
        self.profiles: dict[str, dict] = {}
        self._points, self._tolerance = points, tolerance
        self._executors: dict[str, BaseExecutor] = {}
        occ, vir = (np.repeat(np.arange(len(fragment_sizes)), [x[side] for x in fragment_sizes]) for side in (0, 1))
        self.fragment_block = slice(len(occ)), slice(len(vir))
        self.fragment_singles = occ[:, None] == vir
        """Which singles of that block have both indices in one fragment."""
        self.fragment_doubles = (occ[:, None] == occ)[:, :, None, None] & (
            self.fragment_singles[:, None, :, None] & self.fragment_singles[None, :, None, :]
        )
        self.environment_singles = np.ones((len(arrays[f_oo]), len(arrays[f_vv])), dtype=bool)
        self.environment_singles[self.fragment_block] = ~self.fragment_singles

    @property
    def has_fragment(self) -> bool:
        return bool(self.fragment_singles.size)

    def executor(self, stage: str) -> BaseExecutor:
        if stage not in self._executors:
            self._executors[stage] = self.new_executor(stage, self.arrays)
        return self._executors[stage]

    def new_executor(self, stage: str, constants: Mapping[Any, Any]) -> BaseExecutor:
        plan, profile = self.plans[stage], self.profiles.setdefault(stage, {})
        if self.cluster and stage in WHOLE_MOLECULE:
            return RemoteExecutor(plan, constants, self.cluster, profile)
        workspace = Workspace() if stage == "multipliers" else self.workspace
        return Executor(plan, constants, workspace=workspace, profile=profile, check=False)

    def cover(self, spectrum: Spectrum) -> bool:
        """Refit the quadrature if the spectrum has left its range. Says whether that changed the plans."""
        lower, upper = spectrum.denominator_range
        if not lower > SMALLEST_DENOMINATOR:
            raise Diverged(f"the gap between the occupied and virtual orbitals has closed ({lower / 2:.2g} Eh)")
        if self._points.covers(lower, upper):
            return False
        planned = len(self._points)
        self._points = fit_quadrature(lower, upper, self._tolerance, at_least=planned)
        if len(self._points) == planned:
            return False
        self.release()
        self.plans = plan_stages(self.plans.model.resized({quadrature: len(self._points)}), self.plans.max_bytes)
        return True

    def exponentials(self, spectrum: Spectrum) -> dict[Any, np.ndarray]:
        return spectrum.exponentials(self._points)

    def release(self) -> None:
        """Free the hoisted tensors and the workspace. They are made again when needed."""
        self._executors.clear()
        self.workspace.release()
