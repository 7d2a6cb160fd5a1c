"""The constant arrays of a calculation: the Fock blocks, the integrals and their factors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import lib

from ..algebra import Space
from ..chemistry import integrals
from ..chemistry.auxiliary import Metric
from ..chemistry.orbitals.working import WorkingOrbitals
from ..executor import DiskArray
from ..executor.dask.cluster import Cluster
from ..factorizations import CPFactors, Factorization, Fit, Integrals
from ..factorizations.protocol import TENSORS
from ..factorizations.validation import as_fit, factor_array, probed_error, warn_of_poor_fit
from ..networks import J_vv, f_oo, f_ov, f_vv, fragment_virtual
from ..optimizer.plan import SINGLE
from .formulations import FRAGMENT_ROWS
from .plans.planning import Plans

STOCK_ARRAYS = f_oo, f_ov, f_vv, *TENSORS.values()


class Arrays(dict[Any, Any]):
    """By tensor. Making it computes the integrals: in memory, on disk or on the workers, as the plans say."""

    def __init__(self, orbitals: WorkingOrbitals, plans: Plans, cluster: Cluster | None):
        super().__init__({f_oo: orbitals.fock("oo"), f_ov: orbitals.fock("ov"), f_vv: orbitals.fock("vv")})
        self._orbitals, self._plans = orbitals, plans
        self.ranks: dict[Space, int] = {}
        """The sizes that the forms' own spaces turned out to have."""
        metric = Metric(orbitals.auxmol)
        self._reproducible = metric.is_reproducible
        self._compute_integrals(metric, cluster)

    def _compute_integrals(self, metric: Metric, cluster: Cluster | None) -> None:
        plans, sizes, coefficients = self._plans, self._plans.model.sizes, self._orbitals.coefficients
        sides: dict[Any, Any] = {tensor: [coefficients[side] for side in name] for name, tensor in TENSORS.items()}
        sides[FRAGMENT_ROWS] = coefficients["v"][:, : sizes[fragment_virtual]], coefficients["v"]
        shapes = {key: tuple(sizes[space] for space in key.spaces) for key in sides}
        molecules = self._orbitals.mol, self._orbitals.auxmol, metric
        if cluster:
            sharded = cluster.build([*shapes.values()], integrals.shards, *molecules, [*sides.values()])
            self.update(zip(sides, sharded, strict=True))
            return
        for key, shape in shapes.items():
            # A fit measures its error by a difference of squares, for which it needs double precision.
            dtype = np.float32 if plans.model.entry_bytes == SINGLE and key not in plans.model.factorized else float
            self[key] = np.empty(shape, dtype) if key in plans.resident else DiskArray(shape, lib.param.TMPDIR, dtype)
        targets = [integrals.Target(left, right, self[key]) for key, (left, right) in sides.items()]
        integrals.transform(*molecules, targets, plans.max_bytes - plans.resident_bytes, J_vv not in plans.resident)

    def fit(self, name: str, factorization: Factorization, status: Callable[[str], None]) -> Fit:
        """Fits one block, and adds its factors."""
        model, block = self._plans.model, self._block(name, status)
        form, fit = model.forms[name], as_fit(factorization.fit(block), factorization)
        for tensor in (tensor for tensor in model.factors[name] if tensor not in STOCK_ARRAYS):
            array = self[tensor] = factor_array(fit, tensor, factorization, self.get(tensor))
            self.ranks |= {x: size for x, size in zip(tensor.spaces, array.shape, strict=True) if x in form.sizes}
        if isinstance(fit.reusable, CPFactors):
            warn_of_poor_fit(block, fit.summary["error"], fit, self._orbitals.warn)
        elif block.tensor in model.factorized:
            error = probed_error(block, form, self, {**model.sizes, **self.ranks})
            warn_of_poor_fit(block, error, fit, self._orbitals.warn)
        return fit

    def _block(self, name: str, status: Callable[[str], None]) -> Integrals:
        orbitals, plans, source = self._orbitals, self._plans, self[TENSORS[name]]
        return Integrals(
            name,
            source.shape,
            source,
            orbitals=tuple(orbitals.coefficients[side] for side in name),
            rotations=tuple(orbitals.rotations["ov".index(side)] for side in name),
            mol=orbitals.mol,
            signature=orbitals.signature,
            max_bytes=plans.max_bytes - plans.resident_bytes + plans.model.solver_bytes,
            progress=status,
            reproducible=self._reproducible,
        )
