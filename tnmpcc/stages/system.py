"""A calculation made ready for the solvers: its arrays, its plans and their executors."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..executor import Executor, Workspace
from ..executor.dask.cluster import Cluster
from ..executor.dask.remote import RemoteExecutor
from ..executor.runner import BaseExecutor
from ..factorizations import Fit
from ..factorizations.covariance import rotated
from ..factorizations.laplace import Quadrature, fit_quadrature
from ..methods.doubles import E_o, Spectrum
from ..networks import f_oo, f_ov, f_vv, t1
from ..networks.bath import BATH_INTEGRALS, B_o, B_v, d_o, d_v
from ..networks.correction import Jt1_0
from ..networks.spaces import (
    bath_occupied,
    bath_virtual,
    fragment_occupied,
    fragment_virtual,
    occupied,
    quadrature,
    virtual,
)
from .bath import Bath, bath_orbitals
from .correction import Correction
from .plans.planning import Plans
from .plans.stage import WHOLE_MOLECULE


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
        self.arrays = dict(arrays)
        self.inputs = {x: arrays[x] for x in plans.model.inputs}
        """The user's own."""
        self.bath: Bath | None = None
        self.correction: Correction | None = None
        self.energy_errors: dict[str, float] = {}
        """About what each block's factors leave in the energy without it."""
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
            self._executors[stage] = self.new_executor(
                stage, self.bath.arrays if self.bath and stage == "bath" else self.arrays
            )
        return self._executors[stage]

    def new_executor(self, stage: str, constants: Mapping[Any, Any]) -> BaseExecutor:
        plan, profile = self.plans[stage], self.profiles.setdefault(stage, {})
        if self.cluster and stage in WHOLE_MOLECULE:
            return RemoteExecutor(plan, constants, self.cluster, profile)
        workspace = Workspace() if stage == "multipliers" else self.workspace
        return Executor(plan, constants, workspace=workspace, profile=profile, check=False)

    def start(self, stage: str, points: int, *, rough: bool = False) -> Any:
        """An evaluation for a quadrature with this many points, which may be fewer than were planned for."""
        executor = self.executor(stage)
        if isinstance(executor, Executor):
            return executor.start(rough=rough, sizes={quadrature: points})
        return executor.start(rough=rough)

    def run(self, stage: str, arrays: Mapping[Any, Any], *, rough: bool = False) -> list[np.ndarray]:
        """A stage of one phase, on the arrays of an `Environment`."""
        return self.start(stage, len(arrays[E_o]), rough=rough).advance(arrays)

    def build_bath(self) -> None:
        if "bath" not in self.plans.plans:
            return
        sizes, fock_oo, fock_vv = self.plans.model.sizes, self.arrays[f_oo], self.arrays[f_vv]
        densities: Sequence[Any] = None, None
        if "bath_densities" in self.plans.plans:
            energies = {d_o: fock_oo.diagonal(), d_v: np.maximum(fock_vv.diagonal(), fock_oo.diagonal().max() + 0.05)}
            densities = self.new_executor("bath_densities", self.arrays).run(energies, rough=True)
        occ = bath_orbitals(-fock_oo, sizes[fragment_occupied], sizes[bath_occupied], densities[0])
        vir = bath_orbitals(fock_vv, sizes[fragment_virtual], sizes[bath_virtual], densities[1])
        blocks = self.new_executor("bath_integrals", self.arrays).run({B_o: occ, B_v: vir})
        if len(blocks) > len(BATH_INTEGRALS):
            rows, part = blocks.pop(), self.fragment_block[1]
            blocks[-1][:, part], blocks[-1][:, :, part] = rows, rows.mT
        dtype = f"f{self.plans.model.entry_bytes}"
        arrays = {f_oo: occ.T @ fock_oo @ occ, f_ov: occ.T @ self.arrays[f_ov] @ vir, f_vv: vir.T @ fock_vv @ vir}
        arrays |= {x: rotated(array, x.spaces, {occupied: occ, virtual: vir}) for x, array in self.inputs.items()}
        self.bath = Bath(
            (occ, vir), arrays | {x: block.astype(dtype) for x, block in zip(BATH_INTEGRALS, blocks, strict=True)}
        )
        self.workspace.release()

    def correct_at(self, singles: np.ndarray) -> None:
        """Make the products with a factorized J_vv exact at these singles."""
        assert self.correction
        started = time.perf_counter()
        (x,) = self.new_executor("coulomb_vector", self.arrays).run({t1: singles})
        self.release()
        del self.arrays[Jt1_0]
        self.arrays.update(self.correction.constants_at(singles, x, f"f{self.plans.model.entry_bytes}"))
        self.timings["correction"] = self.timings.get("correction", 0.0) + time.perf_counter() - started

    def points(self, error: float = 0.0) -> Quadrature:
        """The quadrature, or a shorter one if a larger relative error will do."""
        if error <= self._tolerance or self.cluster:
            return self._points
        return self._points.shortened(error)

    def cover(self, spectrum: Spectrum) -> bool:
        """Refit the quadrature if the spectrum has left its range. Says whether it did."""
        spectrum.check_gap()
        lower, upper = spectrum.denominator_range
        if self._points.covers(lower, upper):
            return False
        self._points = fit_quadrature(lower, upper, self._tolerance, at_least=len(self._points))
        if len(self._points) > self.plans.model.sizes[quadrature]:
            self.release()
            self.plans = self.plans.with_points(len(self._points))
        return True

    def release(self) -> None:
        """Free the hoisted tensors and the workspace. They are made again when needed."""
        self._executors.clear()
        self.workspace.release()
