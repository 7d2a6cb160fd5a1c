"""The expensive part of the set-up: from a `Preparation` to a `System`, by way of integrals and fits."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyscf import lib

from ..algebra import Space
from ..chemistry import integrals
from ..chemistry.auxiliary import Metric
from ..errors import InputError
from ..executor import DiskArray
from ..factorizations import CPFactors, Fit, Integrals
from ..factorizations.protocol import TENSORS
from ..factorizations.rewriting import factorized_blocks
from ..factorizations.validation import as_fit, factor_array, probed_error, warn_of_poor_fit
from ..networks import J_vv, f_oo, f_ov, f_vv, fragment_virtual
from .formulations import FRAGMENT_ROWS
from .planning import JobPlans, plan_job
from .preparation import Preparation
from .system import System

STOCK_ARRAYS = f_oo, f_ov, f_vv, *TENSORS.values()


class Construction:
    def __init__(self, preparation: Preparation, status: Callable[[str], None]):
        self._preparation, self._status = preparation, status
        self._arrays: dict[Any, Any] = {}
        self.fits: dict[str, Fit] = {}
        self.timings: dict[str, float] = {}

    def system(self, after_fit: Callable[[str, Fit], None] | None = None, *, keep_exact: bool = False) -> System:
        """Unless `keep_exact`, J_vv is dropped once it is fitted, if no plan reads it."""
        preparation, arrays = self._preparation, self._arrays
        if preparation.is_empty:
            raise InputError("there is nothing to correlate: no occupied or no virtual orbital is left")
        arrays |= {f_oo: preparation.fock("oo"), f_ov: preparation.fock("ov"), f_vv: preparation.fock("vv")}
        points = preparation.quadrature(np.linalg.eigvalsh(arrays[f_oo]), np.linalg.eigvalsh(arrays[f_vv]))
        job = preparation.job(len(points))
        for name, factorization in preparation.factorizations.items():
            factorization.check(
                preparation.mf.mol, preparation.signature, tuple(map(preparation.orbitals.__getitem__, name))
            )
        with self._timed("planning"):
            plans = preparation.plan(job)
        with self._timed("integrals"):
            self._compute_integrals(plans)
        ranks: dict[Space, int] = {}
        with self._timed("fits"):
            for name in TENSORS:
                ranks |= self._fit(name, plans)
                if after_fit:
                    after_fit(name, self.fits[name])
        if J_vv not in plans.inputs and not keep_exact:
            del arrays[J_vv]
        if any(job.sizes[space] != size for space, size in ranks.items()):
            with self._timed("planning"):
                plans = plan_job(job.resized(ranks), plans.max_bytes)
        sizes = preparation.partition.fragment_sizes
        return System(plans, arrays, sizes, points, preparation.quadrature_tolerance, preparation.cluster)

    @contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        self._status(name)
        started = time.perf_counter()
        yield
        self.timings[name] = self.timings.get(name, 0.0) + time.perf_counter() - started

    def _compute_integrals(self, plans: JobPlans) -> None:
        preparation, sizes = self._preparation, plans.job.sizes
        mol, auxmol, orbitals = preparation.mf.mol, preparation.auxmol, preparation.orbitals
        sides: dict[Any, Any] = {tensor: (orbitals[name[0]], orbitals[name[1]]) for name, tensor in TENSORS.items()}
        sides[FRAGMENT_ROWS] = orbitals["v"][:, : sizes[fragment_virtual]], orbitals["v"]
        shapes = {key: tuple(sizes[space] for space in key.spaces) for key in sides}
        metric = Metric(auxmol)
        self._reproducible = metric.is_reproducible
        if preparation.cluster:
            arguments = mol, auxmol, metric, [*sides.values()]
            sharded = preparation.cluster.build([*shapes.values()], integrals.shards, *arguments)
            self._arrays.update(zip(sides, sharded, strict=True))
            return
        for key, shape in shapes.items():
            self._arrays[key] = np.empty(shape) if key in plans.resident else DiskArray(shape, lib.param.TMPDIR)
        targets = [integrals.Target(left, right, self._arrays[key]) for key, (left, right) in sides.items()]
        spare_bytes = plans.max_bytes - plans.resident_bytes
        integrals.transform(mol, auxmol, metric, targets, spare_bytes, J_vv not in plans.resident)

    def _fit(self, name: str, plans: JobPlans) -> dict[Space, int]:
        """Adds a block's factors to the arrays, and returns the sizes that their own spaces turned out to have."""
        preparation, source = self._preparation, self._arrays[TENSORS[name]]
        factorization = preparation.factorizations[name]
        block = Integrals(
            name,
            source.shape,
            source,
            orbitals=tuple(preparation.orbitals[side] for side in name),
            rotations=tuple(preparation.rotations["ov".index(side)] for side in name),
            mol=preparation.mf.mol,
            signature=preparation.signature,
            max_bytes=plans.max_bytes - plans.resident_bytes + plans.job.solver_bytes,
            progress=self._status,
            reproducible=self._reproducible,
        )
        fit = self.fits[name] = as_fit(factorization.fit(block), factorization)
        form, ranks = plans.job.forms[name], {}
        for tensor in plans.job.factors[name]:
            if tensor not in STOCK_ARRAYS:
                array = self._arrays[tensor] = factor_array(fit, tensor, factorization, self._arrays.get(tensor))
                ranks.update({x: size for x, size in zip(tensor.spaces, array.shape, strict=True) if x in form.sizes})
        if block.tensor in factorized_blocks({name: form}):
            sizes = {**plans.job.sizes, **ranks}
            error = fit.summary["error"] if isinstance(fit.reusable, CPFactors) else None
            warn_of_poor_fit(
                block, probed_error(block, form, self._arrays, sizes) if error is None else error, fit, preparation.warn
            )
        return ranks
