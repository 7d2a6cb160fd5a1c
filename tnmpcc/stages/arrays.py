"""The constant arrays of a calculation: the Fock blocks, the integrals and their factors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..algebra import Sizes, Space, Tensor
from ..chemistry import integrals, scratch
from ..chemistry.auxiliary import Metric
from ..chemistry.direct import DirectIntegrals
from ..chemistry.orbitals.working import WorkingOrbitals
from ..chemistry.screened import Sides, columns_of
from ..executor import DiskArray
from ..executor.dask.cluster import Cluster
from ..factorizations import CPFactors, Factorization, Fit, Form, Integrals, JointFactorization
from ..factorizations.blocks import TENSORS, DeferredArray, probe_vectors
from ..factorizations.covariance import ORBITALS, rotated
from ..factorizations.rewriting import rules_of
from ..factorizations.stored import StoredFit, describe
from ..factorizations.validation import POOR_FIT, as_fit, factor_array, pair_error, probed_error, warn_of_poor_fit
from ..methods.iterations import FRAGMENT_ROWS
from ..networks import J_ov, J_vv, f_oo, f_ov, f_vv, fragment_virtual
from ..optimizer.plan import SINGLE
from . import correction
from .plans.planning import Plans
from .plans.stage import SHARDED

STOCK_ARRAYS = f_oo, f_ov, f_vv, *TENSORS.values()


class Arrays(dict[Any, Any]):
    """By tensor. Making it computes the integrals: in memory, on disk or on the workers, as the plans say."""

    def __init__(self, orbitals: WorkingOrbitals, plans: Plans, cluster: Cluster | None):
        super().__init__({f_oo: orbitals.fock("oo"), f_ov: orbitals.fock("ov"), f_vv: orbitals.fock("vv")})
        self._orbitals, self._plans, self._sizes = orbitals, plans, Sizes(plans.model.sizes)
        self.ranks: dict[Space, int] = {}
        """The sizes that the forms' own spaces turned out to have."""
        self.errors: dict[str, float] = {}
        """Of each block's fit, relative."""
        spare_bytes = plans.max_bytes - plans.resident_bytes
        self.direct = DirectIntegrals(orbitals.mol, orbitals.auxmol, Metric(orbitals.auxmol), cluster, spare_bytes)
        self._sample: np.ndarray | None = None
        coefficients, virtuals = orbitals.coefficients, orbitals.coefficients["v"]
        sides: dict[Any, Any] = {x: (coefficients[name[0]], coefficients[name[1]]) for name, x in TENSORS.items()}
        sides[FRAGMENT_ROWS] = virtuals[:, : plans.model.sizes[fragment_virtual]], virtuals
        if J_vv in plans.model.constants or J_vv in plans.inputs:
            self.update(self._stored(sides))
        else:
            self._without_j_vv(sides)
        if plans.model.is_corrected:
            self.update({x: self._zeros(x) for x in correction.CONSTANTS})

    def _dtype(self, key: Any) -> Any:
        """A fit measures its error by a difference of squares, for which it needs double precision."""
        model = self._plans.model
        return np.float32 if model.entry_bytes == SINGLE and key not in model.factorized else float

    def _zeros(self, tensor: Tensor) -> Any:
        shape, cluster = self._sizes.shape(tensor.spaces), self.direct.cluster
        if tensor not in SHARDED:
            return np.zeros(shape)
        return cluster.build([shape], _zero_rows, shape)[0] if cluster else np.zeros(shape, self._dtype(tensor))

    def _empty(self, key: Any) -> np.ndarray | DiskArray:
        shape, dtype = self._sizes.shape(key.spaces), self._dtype(key)
        return np.empty(shape, dtype) if key in self._plans.resident else DiskArray(shape, scratch.directory(), dtype)

    def _stored(self, sides: dict[Any, Sides]) -> dict[Any, Any]:
        plans, direct = self._plans, self.direct
        unfitted_bytes = 8 * direct.auxmol.nao * sum(map(columns_of, sides.values()))
        if direct.cluster or (J_vv in plans.resident and unfitted_bytes < 0.6 * direct.spare_bytes):
            return dict(zip(sides, direct.blocks(list(sides.values()), self._dtype(J_vv)), strict=True))
        arrays = {key: self._empty(key) for key in sides}
        targets = [integrals.Target(*sides[key], array) for key, array in arrays.items()]
        on_disk = J_vv not in plans.resident
        integrals.transform(direct.mol, direct.auxmol, direct.metric, targets, direct.spare_bytes, on_disk)
        return arrays

    def _without_j_vv(self, sides: dict[Any, Sides]) -> None:
        """In its place comes a sample, by which a fit is judged."""
        spared = sides.pop(J_vv)
        left, right = (spared[0] @ probe_vectors(spared[0].shape[1], axis) for axis in (1, 2))
        *blocks, sample = self.direct.blocks([*sides.values(), (left, right)], self._dtype(J_ov))
        self.update(zip(sides, blocks, strict=True))
        self._sample = np.asarray(sample, dtype=float)
        self[J_vv] = DeferredArray(self._sizes.shape(J_vv.spaces), lambda: self._stored({J_vv: spared})[J_vv])

    def fit(self, names: str, factorization: Factorization, status: Callable[[str], None]) -> Fit:
        """Fits one block, or several together, and adds the factors."""
        model, blocks = self._plans.model, {name: self._block(name, status) for name in names.split("+")}
        result = (
            factorization.fit_together(blocks)
            if isinstance(factorization, JointFactorization)
            else factorization.fit(blocks[names])
        )
        fit = as_fit(result, factorization)
        forms, pair_forms = model.forms_of(names)
        own = [tensor for tensor in model.factors[names] if tensor not in STOCK_ARRAYS]
        for tensor in own:
            array = self[tensor] = factor_array(fit, tensor, factorization, self.get(tensor))
            self.ranks |= {x: size for x, size in zip(tensor.spaces, array.shape, strict=True) if not x.home}
        self._judge(fit, blocks, pair_forms)
        if (
            own
            and not fit.reusable
            and self.direct.metric.is_reproducible
            and (description := describe(forms, pair_forms))
        ):
            arrays, orbitals = {tensor.name: self[tensor] for tensor in own}, self._orbitals
            return replace(
                fit, reusable=StoredFit(description, arrays, orbitals.coefficients, orbitals.signature, fit.summary)
            )
        return fit

    def for_plans(self, plans: Plans, inputs: Sequence[np.ndarray], *, keep_exact: bool) -> dict[Any, Any]:
        """All that the solvers need, with the user's `inputs`. Plans that are reused bring tensors of their own."""
        model, exact, arrays = plans.model, self.pop(J_vv), dict(self)
        for fit, tensors in self._plans.model.factors.items():
            arrays |= {new: self[old] for old, new in zip(tensors, model.factors[fit], strict=True) if old in self}
        rotations = dict(zip(ORBITALS, self._orbitals.rotations, strict=True))
        arrays |= {x: rotated(array, x.spaces, rotations) for x, array in zip(model.inputs, inputs, strict=True)}
        if keep_exact or J_vv in plans.inputs or J_vv in model.constants:
            exact = exact.stored if isinstance(exact, DeferredArray) else exact
            arrays[J_vv] = exact.rows() if isinstance(exact, DiskArray) and J_vv in plans.resident else exact
        return arrays

    def _judge(self, fit: Fit, blocks: dict[str, Integrals], pair_forms: dict[str, Form]) -> None:
        model, warn = self._plans.model, self._orbitals.warn
        sizes = {**model.sizes, **self.ranks}
        for name, block in blocks.items():
            if block.tensor in model.factorized:
                is_known = isinstance(fit.reusable, CPFactors)
                self.errors[name] = (
                    fit.summary["error"] if is_known else probed_error(block, model.forms[name], self, sizes)
                )
                warn_of_poor_fit(block, self.errors[name], fit, warn)
        for key, rule in rules_of({}, pair_forms).items():
            self.errors[key] = pair_error(rule, [blocks[name] for name in key.split("|")], self, sizes)
        if pair_forms and self.errors.get("ov|ov", 0) > POOR_FIT["ov"]:
            warn(f"the fit of (ov|ov) is poor: its relative error is {self.errors['ov|ov']:.2g}. Raise the rank.")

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
            reproducible=self.direct.metric.is_reproducible,
            direct=self.direct,
            sample=self._sample if name == "vv" else None,
            is_corrected=name == "vv" and plans.model.is_corrected,
            all_orbitals=orbitals.coefficients,
        )


def _zero_rows(rows: range, shape: tuple[int, ...]) -> list[np.ndarray]:
    return [np.zeros((len(rows), *shape[1:]))]
