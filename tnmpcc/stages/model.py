"""A calculation as the optimizer sees it: a method, sizes and the forms of the integrals, but no numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf, prod
from typing import Any

import numpy as np

from ..algebra import Access, Space, Tensor
from ..factorizations import DF
from ..factorizations.cp.factors import RANKS
from ..factorizations.rewriting import Forms
from ..methods.formulator import Formulator
from ..methods.fragments import Fragments
from ..methods.method import Scope, Stage
from ..optimizer.plan import DOUBLE
from ..optimizer.prices import Prices
from ..optimizer.problem import Objective
from ..optimizer.similar import SimilarPlans

DIIS_SPACE = 10
"""Each solver remembers this many steps."""
LARGE_FRAGMENT = 0.2
"""A large fragment has more than this part of all singles."""
MANY_SINGLES = 150
"""A large fragment has more than this many singles in a channel."""


@dataclass(frozen=True, kw_only=True)
class Model(Formulator):
    """All that the plans of a calculation depend on, apart from its memory. `sizing.dimensions` makes one."""

    sizes: Mapping[Space, int]
    fragments: Fragments
    baths: Fragments | None = None
    """If the fragments have baths, these are the numbers of their orbitals."""
    objective: Objective = "time"
    paths: Any = None
    prices: Prices = field(default_factory=Prices)
    """The back end that will run the plans has these prices."""
    workers: int = 0
    worker_bytes: float = inf
    entry_bytes: int = DOUBLE
    """An entry of the integrals, and of the stages that read them, takes this many bytes."""
    similar_plans: SimilarPlans | None = None
    """Calculations of like size share their plans through this, taking from it and adding to it."""

    def resized(self, sizes: Mapping[Space, int]) -> Model:
        return replace(self, sizes={**self.sizes, **sizes})

    def with_points(self, points: int) -> Model:
        return self.resized({self.method.quadrature: points})

    def with_baths(self, multiples: Sequence[int] | None) -> Model:
        """Return the model with baths that are so many times their fragments on the occupied and the virtual side."""
        sides = self.method.sides.values()
        sizes = {space: size for space, size in self.sizes.items() if space not in [side.bath for side in sides]}
        if multiples is None:
            return replace(self, sizes=sizes, baths=None)
        factors = list(multiples) * len(self.method.channels)
        limits = [sizes[side.whole] for side in sides]
        counts = (tuple(np.minimum(np.multiply(factors, own), limits).tolist()) for own in self.fragments.counts)
        baths = Fragments(self.method, tuple(counts))
        return replace(self, sizes=sizes | {side.bath: size for side, size in baths.largest.items()}, baths=baths)

    def sizes_in(self, scope: Scope, number: int | None = None) -> dict[Space, int]:
        """Return the sizes that differ in the problem of one fragment or of its bath, by default of the largest."""

        def sizes(of: Fragments) -> Any:
            return (of.largest if number is None else of.sizes_of(number)).items()

        in_bath = {side.whole: size for side, size in sizes(self.baths)} if self.baths and scope is Scope.BATH else {}
        return in_bath | {side.fragments: size for side, size in sizes(self.fragments)}

    def for_stage(self, stage: Stage) -> Model:
        """Return the model as a stage sees it. On other orbitals it has the exact integrals, unless it is named."""
        scope = stage.scope
        model = self.resized(self.sizes_in(scope)) if scope in (Scope.FRAGMENT, Scope.BATH) else self
        if scope not in (Scope.BATH, Scope.OWN_ORBITALS):
            return model
        return replace(model, objective="time") if stage.name in self.factor_stages else model.without_factors()

    def without_factors(self) -> Model:
        """Return the model on the exact integrals, which are planned for time whatever the factors' objective."""
        exact = Forms.of(self.method.channels, self.sizes, dict.fromkeys(self.method.integrals, DF()))
        return replace(self, forms=exact, objective="time")

    @property
    def has_delicate_factors(self) -> bool:
        """Whether some factors may rely on cancellations, as all do but the environment's CP factors of J_vv."""
        forms = self.forms
        declared = (x for fit in forms.fits for x in forms.as_declared(fit).forms.factorized.values())
        is_cp = all({*form.sizes} == {RANKS["vv"]} for form in declared)
        return bool(forms.pairs or forms.factorized) and not (
            is_cp and not forms.pairs and self.factor_stages == {"environment"}
        )

    @property
    def work(self) -> int:
        """The larger of X O² V² and X V_F² V², which sets the cost of a downfolding."""
        sizes = self.sizes
        sides = (channel.sides for channel in self.method.channels)
        pairs = sum(max(sizes[occ.whole], sizes[vir.fragments]) * sizes[vir.whole] for occ, vir in sides)
        return sizes[self.method.auxiliary] * pairs**2

    @property
    def has_large_fragment(self) -> bool:
        """Whether the fragments' own problems are a good part of the work."""
        pairs = [channel.mixed_pairs.spaces[1:] for channel in self.method.channels]
        inside = sum(self.fragment_bytes(*x) for x in pairs)
        whole = sum(self.bytes(*x) for x in pairs)
        return inside > max(LARGE_FRAGMENT * whole, DOUBLE * MANY_SINGLES * len(pairs))

    def bytes(self, *spaces: Space) -> int:
        return DOUBLE * prod(self.sizes[space] for space in spaces)

    def fragment_bytes(self, *spaces: Space) -> int:
        """Return the bytes of all fragments' own blocks of an array over these spaces."""
        return DOUBLE * self.fragments.entries(spaces, self.sizes)

    def stored_bytes(self, *arrays: Tensor | Access) -> int:
        """Return the bytes of arrays that have the precision of the integrals."""
        return sum(self.bytes(*array.spaces) for array in arrays) // DOUBLE * self.entry_bytes

    @property
    def amplitude_bytes(self) -> int:
        """The bytes of all singles and of the fragments' doubles."""
        singles = sum(self.bytes(*block.tensor.spaces) for block in self.method.singles.values())
        return singles + sum(self.fragment_bytes(*block.tensor.spaces) for block in self.method.doubles.values())

    @property
    def history_bytes(self) -> int:
        """The bytes of two DIIS histories and of the solvers' temporary copies, which go when the iterations end."""
        return (2 * DIIS_SPACE + 10) * self.amplitude_bytes

    @property
    def solver_bytes(self) -> int:
        """The bytes of the amplitudes, their histories, the Fock matrices' functions, the metric and the problems."""
        method = self.method
        matrices = (3 * self.sizes[method.quadrature] + 10) * sum(self.bytes(space, space) for space in method.sides)
        hamiltonians = sum(self.fragment_bytes(*tensor.spaces) for tensor in method.bare)
        metric = self.bytes(method.auxiliary, method.auxiliary)
        return self.history_bytes + 4 * self.amplitude_bytes + matrices + metric + 2 * hamiltonians

    @property
    def setup_bytes(self) -> int:
        """The least memory in which the integrals and the fits can be made, for their metric and Gram matrices."""
        method = self.method
        matrices = 5 * max(self.bytes(space, space) for space in (method.auxiliary, *self.forms.sizes))
        if self.keeps_virtual_pairs or self.workers:
            return matrices
        # Without J_vv a run needs no disk, so its pass must hold the blocks in double precision, before the metric.
        blocks = [x for x in method.integrals.values() if x not in method.virtual_pairs] + method.fragment_rows
        squares = sum(self.bytes(*tensor.spaces[1:]) for tensor in method.virtual_pairs)
        return max(matrices, sum(self.bytes(*block.spaces) for block in blocks) + 30 * squares)
