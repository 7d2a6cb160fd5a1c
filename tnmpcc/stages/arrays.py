"""The constant arrays of a calculation: the Fock blocks, the integrals and their factors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..algebra import Sizes, Space, Tensor
from ..chemistry.direct import DirectIntegrals, Wanted
from ..chemistry.orbitals.working import WorkingOrbitals
from ..chemistry.screened import Pairs
from ..executor import DiskArray
from ..factorizations import Factorization, Fit, Integrals, JointFactorization
from ..factorizations.blocks import DeferredArray, probe_vectors
from ..factorizations.covariance import rotated
from ..factorizations.stored import StoredFit, describe
from ..factorizations.validation import as_fit, factor_array, judged
from ..optimizer.plan import SINGLE
from .plans.planning import Plans
from .policy import Policy


class Arrays(dict[Any, Any]):
    """The constant arrays by their tensors.

    Making this object computes the integrals: in memory, on disk or on the workers, as the plans say.
    """

    def __init__(self, orbitals: WorkingOrbitals, direct: DirectIntegrals, plans: Plans, policy: Policy):
        model, method, coefficients = plans.model, plans.model.method, orbitals.coefficients
        super().__init__({tensor: orbitals.fock(name) for name, tensor in method.fock_blocks.items()})
        self._orbitals, self._plans, self._sizes, self._method = orbitals, plans, Sizes(model.sizes), method
        self._policy, self._rotations = policy, dict(zip(method.sides, orbitals.rotations, strict=True))
        if model.is_local:
            self.update(
                zip((channel.occupied.projector for channel in method.channels), orbitals.projectors, strict=True)
            )
        self.ranks: dict[Space, int] = {}
        """The sizes that the forms' own spaces turned out to have."""
        self.errors: dict[str, float] = {}
        """Each fitted block maps to the relative error of its fit."""
        self.direct = replace(direct, spare_bytes=plans.max_bytes - plans.resident_bytes)
        self._samples: dict[Tensor, np.ndarray] = {}
        sides: dict[Any, Any] = {
            x: Pairs(coefficients[name[0]], coefficients[name[1]]) for name, x in method.integrals.items()
        }
        for rows in method.fragment_rows:
            left, right = sides[rows.tensor]
            sides[rows] = Pairs(left[:, : model.sizes[rows.spaces[1]]], right)
        if any(map(plans.needs, method.virtual_pairs)):
            self.update(self._stored(sides))
        else:
            self._without_virtual_pairs(sides)
        if method.correction and model.is_corrected:
            self.update({tensor: self._zeros(tensor) for tensor in method.correction.constants})

    def _dtype(self, key: Any) -> Any:
        """A fit measures its error by a difference of squares, for which it needs double precision."""
        model = self._plans.model
        return np.float32 if model.entry_bytes == SINGLE and key not in model.forms.factorized else float

    def _zeros(self, tensor: Tensor) -> Any:
        shape, cluster = self._sizes.shape(tensor.spaces), self.direct.cluster
        if tensor not in self._plans.model.three_index:
            return np.zeros(shape)
        return cluster.build([shape], _zero_rows, shape)[0] if cluster else np.zeros(shape, self._dtype(tensor))

    def _stored(self, sides: dict[Any, Pairs]) -> dict[Any, Any]:
        wanted = [Wanted(*pairs, self._dtype(key), key in self._plans.streamed) for key, pairs in sides.items()]
        return dict(zip(sides, self.direct.blocks(wanted), strict=True))

    def _without_virtual_pairs(self, sides: dict[Any, Pairs]) -> None:
        """Compute all integrals but those of virtual pairs.

        Samples take the place of those, by which a fit is judged. The whole block is computed only if a fit reads it.
        """
        probed = {key: Wanted(*pairs, self._dtype(key)) for key, pairs in sides.items()}
        for tensor in self._method.virtual_pairs:
            left, right = (x @ probe_vectors(x.shape[1], axis) for axis, x in enumerate(sides[tensor], 1))
            probed[tensor] = Wanted(left, right)
        self.update(zip(probed, self.direct.blocks(list(probed.values())), strict=True))
        for tensor in self._method.virtual_pairs:
            self._samples[tensor] = np.asarray(self[tensor], dtype=float)
            self[tensor] = DeferredArray(self._sizes.shape(tensor.spaces), partial(self._alone, tensor, sides[tensor]))

    def _alone(self, tensor: Tensor, sides: Pairs) -> Any:
        return self._stored({tensor: sides})[tensor]

    def fit(self, names: str, factorization: Factorization, status: Callable[[str], None], result: Any = None) -> Fit:
        """Fits one block, or several together, unless the `result` is known; and adds the factors.

        The factorization sees the blocks of either spin as a closed shell's, and so do its forms here.
        """
        model, orbitals = self._plans.model, self._orbitals
        blocks = {name.lower(): self._block(name, status) for name in names.split("+")}
        if result is None and isinstance(factorization, JointFactorization):
            result = factorization.fit_together(blocks)
        elif result is None:
            result = factorization.fit(blocks[names.lower()])
        fit, declared = as_fit(result, factorization), model.forms.as_declared(names)
        forms, ours = declared.forms, declared.own
        own = [tensor for tensor in forms.factors[names.lower()] if ours(tensor) not in self._method.bare]
        for tensor in own:
            array = self[ours(tensor)] = factor_array(fit, tensor, factorization, self.get(ours(tensor)))
            self.ranks |= {ours(x): size for x, size in zip(tensor.spaces, array.shape, strict=True) if not x.home}
        arrays, sizes = declared.seen(self), declared.seen({**model.sizes, **self.ranks})
        errors = judged(fit, blocks, forms, arrays, sizes, orbitals.warn)
        self.errors |= {key if names.islower() else key.upper(): error for key, error in errors.items()}
        if own and not fit.reusable and self.direct.metric.is_reproducible and (description := describe(forms)):
            named = {tensor.name: arrays[tensor] for tensor in own}
            stored = StoredFit(description, named, orbitals.of_channel(names), orbitals.signature, fit.summary)
            return replace(fit, reusable=stored)
        return fit

    def for_plans(self, plans: Plans, inputs: Sequence[np.ndarray], *, keep_exact: bool) -> dict[Any, Any]:
        """All that the solvers need, with the user's `inputs`. Plans that are reused bring tensors of their own."""
        model, method = plans.model, plans.model.method
        largest = {tensor: self.pop(tensor) for tensor in method.virtual_pairs}
        arrays = {**self, **model.fragments.selectors}
        for fit, tensors in self._plans.model.forms.factors.items():
            arrays |= {
                new: self[old] for old, new in zip(tensors, model.forms.factors[fit], strict=True) if old in self
            }
        combinations = self.direct.metric.combinations
        rotations = self._rotations | ({} if combinations is None else {method.auxiliary: combinations})
        arrays |= {x: rotated(y, x.spaces, rotations) for x, y in zip(method.inputs, inputs, strict=True)}
        for tensor, exact in largest.items():
            if keep_exact or plans.needs(tensor):
                exact = exact.stored if isinstance(exact, DeferredArray) else exact
                arrays[tensor] = exact.rows() if isinstance(exact, DiskArray) and tensor in plans.resident else exact
        return arrays

    def _block(self, name: str, status: Callable[[str], None]) -> Integrals:
        orbitals, plans, method = self._orbitals, self._plans, self._method
        tensor = method.integrals[name]
        # A domain does not span the columns of mo_coeff, so its factors are kept in its own orbitals.
        rotations = {x: np.eye(y.shape[1]) if plans.model.has_domain else y for x, y in self._rotations.items()}
        is_corrected = bool(method.correction and name in method.correction.blocks and plans.model.is_corrected)
        return Integrals(
            name.lower(),
            self[tensor].shape,
            self[tensor],
            orbitals=tuple(orbitals.coefficients[side] for side in name),
            rotations=tuple(rotations[space] for space in tensor.spaces[1:]),
            mol=orbitals.mol,
            signature=orbitals.signature,
            max_bytes=plans.max_bytes - plans.resident_bytes + plans.model.solver_bytes,
            progress=status,
            reproducible=self.direct.metric.is_reproducible,
            direct=self.direct,
            sample=self._samples.get(tensor),
            is_corrected=is_corrected,
            precision=self._policy.for_fit(is_corrected=is_corrected),
            all_orbitals=orbitals.of_channel(name),
        )


def _zero_rows(rows: range, shape: tuple[int, ...]) -> list[np.ndarray]:
    return [np.zeros((len(rows), *shape[1:]))]
