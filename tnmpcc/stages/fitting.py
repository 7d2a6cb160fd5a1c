"""The fits of the integrals. A factorization sees the blocks of either spin as if they were a closed shell's."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..algebra import Space
from ..chemistry.direct import DirectIntegrals
from ..factorizations import Factorization, Fit, Integrals, JointFactorization
from ..factorizations.stored import StoredFit, describe
from ..factorizations.validation import as_fit, factor_array, judged
from ..sides import channel_of, in_channel, without_spin
from .arrays import Exact
from .journal import Journal
from .plans.planning import Plans
from .setup import Setup


@dataclass
class Fitter:
    """Fits one group of blocks after another, and collects their factors."""

    setup: Setup
    plans: Plans
    integrals: DirectIntegrals
    exact: Exact
    journal: Journal
    factors: dict[Any, np.ndarray] = field(default_factory=dict)
    ranks: dict[Space, int] = field(default_factory=dict)
    """The forms' own spaces have turned out to have these sizes."""
    errors: dict[str, float] = field(default_factory=dict)
    """Each fitted block maps to the relative error of its fit."""

    def fit(self, names: str, factorization: Factorization, known: Fit | None = None) -> Fit:
        """Fit one block, or several whose names are joined by "+", unless the fit is `known`. Keep the factors."""
        model = self.plans.model
        blocks = {without_spin(name): self._block(name) for name in names.split("+")}
        fit = as_fit(_fitted(factorization, blocks) if known is None else known, factorization)

        declared = model.forms.as_declared(names)
        own = [x for x in declared.forms.factors[without_spin(names)] if declared.own(x) not in model.method.bare]
        for tensor in own:
            earlier = (self.exact.arrays | self.factors).get(declared.own(tensor))
            array = factor_array(fit, tensor, factorization, earlier)
            self.factors[declared.own(tensor)] = array
            sizes = zip(tensor.spaces, array.shape, strict=True)
            self.ranks |= {declared.own(space): size for space, size in sizes if not space.home}

        arrays = declared.seen(self.exact.arrays | self.factors)
        all_sizes = declared.seen({**model.sizes, **self.ranks})
        errors = judged(fit, blocks, declared.forms, arrays, all_sizes, self.journal.warn)
        self.errors |= {in_channel(name, channel_of(names)): error for name, error in errors.items()}

        may_be_stored = own and not fit.reusable and self.integrals.metric.is_reproducible
        if may_be_stored and (description := describe(declared.forms)):
            named = {tensor.name: arrays[tensor] for tensor in own}
            orbitals = self.setup.orbitals.of_channel(names)
            return replace(
                fit, reusable=StoredFit(description, named, orbitals, self.setup.reference.signature, fit.summary)
            )
        return fit

    def _block(self, name: str) -> Integrals:
        """Return a block as its factorization gets it."""
        setup = self.setup
        model = self.plans.model
        tensor = model.method.integrals[name]
        rotations = [setup.rotations[space] for space in tensor.spaces[1:]]
        if model.has_domain:
            # A domain does not span the columns of mo_coeff, so its factors are kept in its own orbitals.
            rotations = [np.eye(rotation.shape[1]) for rotation in rotations]
        correction = model.method.correction
        is_corrected = bool(correction and name in correction.blocks and model.is_corrected)
        return Integrals(
            without_spin(name),
            self.exact.arrays[tensor].shape,
            self.exact.arrays[tensor],
            orbitals=tuple(setup.orbitals.coefficients[key] for key in name),
            rotations=tuple(rotations),
            mol=setup.reference.mol,
            signature=setup.reference.signature,
            max_bytes=self.plans.max_bytes - self.plans.resident_bytes + model.solver_bytes,
            progress=self.journal.status,
            reproducible=self.integrals.metric.is_reproducible,
            direct=self.integrals,
            sample=self.exact.samples.get(tensor),
            is_corrected=is_corrected,
            precision=setup.options.policy.for_fit(is_corrected=is_corrected),
            all_orbitals=setup.orbitals.of_channel(name),
        )


def _fitted(factorization: Factorization, blocks: dict[str, Integrals]) -> Any:
    if isinstance(factorization, JointFactorization):
        return factorization.fit_together(blocks)
    (block,) = blocks.values()
    return factorization.fit(block)
