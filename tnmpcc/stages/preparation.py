"""The cheap part of the set-up, in which bad input is refused: orbitals, sizes and plans."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np
from pyscf import lib

from ..algebra import Space
from ..chemistry import basis, integrals, meanfield
from ..chemistry.auxiliary import auxiliary_molecule
from ..chemistry.orbitals.fragments import as_list
from ..chemistry.orbitals.partition import avas_references, partition
from ..chemistry.orbitals.selections import check_degeneracies, selections
from ..errors import MemoryLimitError
from ..executor.dask.cluster import Cluster
from ..factorizations import CP, Factorization
from ..factorizations.doubles import denominator_range
from ..factorizations.laplace import Quadrature, fit_quadrature
from ..factorizations.selection import select_factorizations
from ..networks import J_vv
from ..networks.spaces import auxiliary, fragment_occupied, fragment_virtual, occupied, quadrature, virtual
from .model import Job
from .options import Options
from .planning import JobPlans, NotEnoughMemory, least_memory, plan_job
from .system import SMALLEST_DENOMINATOR

MB = 1e6
RESERVE = 30 * MB
"""For BLAS buffers and the interpreter."""


def quadrature_tolerance(conv_tol: float) -> float:
    return min(10 * conv_tol, 1e-5)


def quadrature_for(occupied_energies: np.ndarray, virtual_energies: np.ndarray, tolerance: float) -> Quadrature:
    lower, upper = denominator_range(np.nan_to_num(occupied_energies), np.nan_to_num(virtual_energies))
    lower = max(lower, SMALLEST_DENOMINATOR)
    return fit_quadrature(lower, max(upper, lower), tolerance)


class Preparation:
    """Making one chooses the orbitals and the sizes."""

    def __init__(self, mf: Any, options: Options, warn: Callable[[str], None]):
        self.mf, self.options = mf, options
        self.factorizations = select_factorizations(options.factors)
        self.cluster = None if options.client is None else Cluster(options.client, options.max_memory * MB)
        fragments = as_list(options.fragment)
        self.warn = warn
        basis.check_cores(mf.mol, warn)
        self.auxmol = auxiliary_molecule(mf.mol, options.auxbasis, warn)
        avas_references(mf.mol, fragments)
        meanfield.ensure_solved(mf, options.allow_unconverged_scf)
        self.mo_coeff = meanfield.checked_orbitals(mf, options.mo_coeff)
        self.partition = partition(mf.mol, self.mo_coeff, mf.mo_occ, options.frozen, fragments, warn)
        self._selections = selections(options.frozen, fragments, mf.mo_occ)
        self.sides = self.partition.occupied, self.partition.virtual
        self.sizes: dict[Space, int] = {
            occupied: len(self.partition.occupied.columns),
            virtual: len(self.partition.virtual.columns),
            auxiliary: int(self.auxmol.nao),
            fragment_occupied: sum(occ for occ, _ in self.partition.fragment_sizes),
            fragment_virtual: sum(vir for _, vir in self.partition.fragment_sizes),
        }

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing to correlate."""
        return not (self.sizes[occupied] and self.sizes[virtual])

    @property
    def quadrature_tolerance(self) -> float:
        return quadrature_tolerance(self.options.conv_tol)

    @cached_property
    def signature(self) -> np.ndarray:
        return integrals.signature(self.mf.mol, self.auxmol)

    @cached_property
    def fock_and_energy(self) -> tuple[np.ndarray, float]:
        fock, energy = meanfield.verified_fock_and_energy(self.mf, self.mo_coeff, self.warn)
        check_degeneracies(self.mo_coeff.T @ fock @ self.mo_coeff, self._selections, self.warn)
        return fock, energy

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
        job = Job.of(
            sizes, factorizations or self.factorizations, options.objective, options.doubles, options.equations
        )
        return job.on_workers(len(self.cluster), self.cluster.worker_bytes) if self.cluster else job

    def expected_points(self) -> int:
        """The size of the quadrature, judged by `mo_energy` so as to need no integral. A run does not rely on it."""
        if self.is_empty:
            return 1
        return len(self.quadrature(*(np.asarray(self.mf.mo_energy)[side.columns] for side in self.sides)))

    def quadrature(self, occupied_energies: np.ndarray, virtual_energies: np.ndarray) -> Quadrature:
        return quadrature_for(occupied_energies, virtual_energies, self.quadrature_tolerance)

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
