"""From a mean field and options to a `System`, cheap steps first so that bad input is refused early."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np
from pyscf import lib

from ..algebra import Space, Tensor
from ..chemistry import integrals, meanfield
from ..chemistry.fragments import as_list
from ..chemistry.partition import partition
from ..errors import InputError, MemoryLimitError
from ..executor import DiskArray
from ..factorizations import CP, Block, Factorization, Fit, Integrals
from ..factorizations.doubles import denominator_range
from ..factorizations.laplace import Quadrature, fit_quadrature
from ..factorizations.protocol import TENSORS
from ..factorizations.selection import select_factorizations
from ..networks import J_vv, f_oo, f_ov, f_vv
from ..networks.spaces import auxiliary, fragment_occupied, fragment_virtual, occupied, quadrature, virtual
from .job import Job
from .options import Options
from .planning import JobPlans, NotEnoughMemory, least_memory, plan_job
from .stages import FRAGMENT_ROWS
from .system import SMALLEST_DENOMINATOR, System

MB = 1e6
RESERVE = 30 * MB
"""For BLAS buffers and the interpreter."""


class Preparation:
    """Making one chooses the orbitals and the sizes. Two-electron integrals wait for `build`."""

    def __init__(self, mf: Any, options: Options, warn: Callable[[str], None]):
        self.mf, self.options = mf, options
        self.factorizations = select_factorizations(options.factors)
        fragments = as_list(options.fragment)
        self.auxmol = integrals.auxiliary_molecule(mf.mol, options.auxbasis, warn)
        meanfield.ensure_solved(mf, options.allow_unconverged_scf)
        self.mo_coeff = meanfield.checked_orbitals(mf, options.mo_coeff)
        self.partition = partition(mf.mol, self.mo_coeff, mf.mo_occ, options.frozen, fragments, warn)
        self.sides = self.partition.occupied, self.partition.virtual
        self.sizes: dict[Space, int] = {
            occupied: len(self.partition.occupied.columns),
            virtual: len(self.partition.virtual.columns),
            auxiliary: int(self.auxmol.nao),
            fragment_occupied: sum(occ for occ, _ in self.partition.fragment_sizes),
            fragment_virtual: sum(vir for _, vir in self.partition.fragment_sizes),
        }
        self.fits: dict[str, Fit] = {}
        self.timings: dict[str, float] = {}

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing to correlate."""
        return not (self.sizes[occupied] and self.sizes[virtual])

    @property
    def quadrature_tolerance(self) -> float:
        return min(10 * self.options.conv_tol, 1e-5)

    @cached_property
    def signature(self) -> np.ndarray:
        return integrals.signature(self.mf.mol, self.auxmol)

    @cached_property
    def fock_and_energy(self) -> tuple[np.ndarray, float]:
        return meanfield.fock_and_energy(self.mf, self.mo_coeff)

    @cached_property
    def rotations(self) -> list[np.ndarray]:
        """From the correlated occupied and virtual columns of `mo_coeff` to the working orbitals."""
        return [side.rotation(self.fock_and_energy[0]) for side in self.sides]

    @cached_property
    def orbitals(self) -> dict[str, np.ndarray]:
        return {key: side.coefficients @ x for key, side, x in zip("ov", self.sides, self.rotations, strict=True)}

    def fock(self, block: str) -> np.ndarray:
        return self.orbitals[block[0]].T @ self.fock_and_energy[0] @ self.orbitals[block[1]]

    def job(self, points: int, factorizations: Mapping[str, Factorization] | None = None) -> Job:
        sizes, options = {**self.sizes, quadrature: points}, self.options
        return Job.of(
            sizes, factorizations or self.factorizations, options.objective, options.doubles, options.equations
        )

    def expected_points(self) -> int:
        """The size of the quadrature, judged by `mo_energy` so as to need no integral. A run does not rely on it."""
        if self.is_empty:
            return 1
        return len(self._quadrature(*(np.asarray(self.mf.mo_energy)[side.columns] for side in self.sides)))

    def _quadrature(self, occupied_energies: np.ndarray, virtual_energies: np.ndarray) -> Quadrature:
        lower, upper = denominator_range(np.nan_to_num(occupied_energies), np.nan_to_num(virtual_energies))
        lower = max(lower, SMALLEST_DENOMINATOR)
        return fit_quadrature(lower, max(upper, lower), self.quadrature_tolerance)

    def plan(self, job: Job) -> JobPlans:
        """Plans within what the process has left of `max_memory`."""
        used = lib.current_memory()[0] * MB + RESERVE
        try:
            return plan_job(job, self.options.max_memory * MB - used)
        except NotEnoughMemory as error:
            needed = ceil((least_memory(job, error) + max(used, lib.current_memory()[0] * MB + RESERVE)) / MB) + 10
        raise MemoryLimitError(
            f"this calculation needs max_memory={needed} MB or more, not {self.options.max_memory:g}; "
            f"the process already holds {(used - RESERVE) / MB:.0f} MB of that. {self._cp_advice(job)}",
            needed,
        )

    def _cp_advice(self, job: Job) -> str:
        if J_vv not in job.constants:
            return "J_vv is factorized already, so only lower ranks or a smaller fragment would save more."
        factored = self.job(1, {**self.factorizations, "vv": CP()})
        factors = sum(factored.bytes(*tensor.spaces) for tensor in factored.factors["vv"])
        dense = job.bytes(*J_vv.spaces)
        return (
            f"CP factors for vv would take {factors / MB:.3g} MB in place of the {dense / MB:.3g} MB of J_vv. "
            "That would save disk space and reading, but not memory: this figure has J_vv on disk already."
        )

    def build(
        self,
        status: Callable[[str], None],
        after_fit: Callable[[str, Fit], None] | None = None,
        keep_exact: bool = False,
    ) -> System:
        """Unless `keep_exact`, J_vv is dropped once it is fitted, if no plan reads it."""
        if self.is_empty:
            raise InputError("there is nothing to correlate: no occupied or no virtual orbital is left")
        arrays: dict[Any, Any] = {f_oo: self.fock("oo"), f_ov: self.fock("ov"), f_vv: self.fock("vv")}
        points = self._quadrature(np.linalg.eigvalsh(arrays[f_oo]), np.linalg.eigvalsh(arrays[f_vv]))
        job = self.job(len(points))
        for name, factorization in self.factorizations.items():
            factorization.check(self.mf.mol, self.signature, tuple(self.orbitals[side] for side in name))
        plans = self._timed("planning", status, lambda: self.plan(job))
        arrays |= self._timed("integrals", status, lambda: self._integrals(plans))
        ranks = self._timed("fits", status, lambda: self._fit(plans, arrays, status, after_fit))
        if any(plans.job.sizes[space] != size for space, size in ranks.items()):
            plans = self._timed("planning", status, lambda: plan_job(plans.job.resized(ranks), plans.max_bytes))
        if J_vv not in plans.inputs and not keep_exact:
            del arrays[J_vv]
        return System(plans, arrays, self.partition.fragment_sizes, points, self.quadrature_tolerance)

    def _timed(self, name: str, status: Callable[[str], None], work: Callable[[], Any]) -> Any:
        status(name)
        started = time.perf_counter()
        result = work()
        self.timings[name] = self.timings.get(name, 0.0) + time.perf_counter() - started
        return result

    def _integrals(self, plans: JobPlans) -> dict[Any, Any]:
        arrays: dict[Any, Any] = {}
        targets = []
        for name, tensor in TENSORS.items():
            shape = Block.of(name, self.sizes).shape
            arrays[tensor] = np.empty(shape) if tensor in plans.resident else DiskArray(shape, lib.param.TMPDIR)
            targets.append(integrals.Target(self.orbitals[name[0]], self.orbitals[name[1]], arrays[tensor]))
        rows = self.orbitals["v"][:, : self.sizes[fragment_virtual]]
        arrays[FRAGMENT_ROWS] = np.empty([self.sizes[space] for space in FRAGMENT_ROWS.spaces])
        targets.append(integrals.Target(rows, self.orbitals["v"], arrays[FRAGMENT_ROWS]))
        spare = plans.max_bytes - plans.resident_bytes
        integrals.transform(self.mf.mol, self.auxmol, targets, spare, isinstance(arrays[J_vv], DiskArray))
        return arrays

    def integrals(self, name: str, source: Any, max_bytes: float, status: Callable[[str], None]) -> Integrals:
        orbitals = tuple(self.orbitals[side] for side in name)
        rotations = tuple(self.rotations["ov".index(side)] for side in name)
        shape = Block.of(name, self.sizes).shape
        return Integrals(name, shape, source, orbitals, rotations, self.mf.mol, self.signature, max_bytes, status)

    def _fit(
        self,
        plans: JobPlans,
        arrays: dict[Any, Any],
        status: Callable[[str], None],
        after_fit: Callable[[str, Fit], None] | None,
    ) -> dict[Space, int]:
        """Adds the factors to the arrays, and returns the sizes that their own spaces turned out to have."""
        ranks: dict[Space, int] = {}
        for name, tensors in plans.job.factors.items():
            spare = plans.max_bytes - plans.resident_bytes + plans.job.solver_bytes
            block = self.integrals(name, arrays[TENSORS[name]], spare, status)
            fit = self.fits[name] = self.factorizations[name].fit(block)
            if after_fit:
                after_fit(name, fit)
            for tensor in tensors:
                if tensor not in arrays:
                    arrays[tensor] = _factor(fit, tensor, self.factorizations[name])
                    own = plans.job.forms[name].sizes
                    ranks |= {x: n for x, n in zip(tensor.spaces, arrays[tensor].shape, strict=False) if x in own}
        return ranks


def _factor(fit: Fit, tensor: Tensor, factorization: Any) -> np.ndarray:
    if tensor.name not in fit.arrays:
        raise InputError(f"the fit of {factorization!r} gave no array for its tensor {tensor.name!r}")
    return np.ascontiguousarray(fit.arrays[tensor.name], dtype=float)
