"""The exact correction of a factorized J_vv: its place in the equations, and its arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..algebra import Definition, Index, Tensor
from ..algebra.expressions import Term
from ..algebra.substitution import rewritten
from ..chemistry.direct import DirectIntegrals, Wanted
from ..networks import J_vv, X, t1
from ..networks.channels import ONE_CHANNEL, Counterparts
from ..networks.correction import JX, JX_0, X_0, Jt1, Jt1_0, t1_0
from ..networks.unrestricted.spins import BOTH_SPINS
from .formulator import Formulator
from .method import ExactProducts, Formulations, Stage, When

_TENSORS = J_vv, t1, X, Jt1, JX, t1_0, X_0, Jt1_0, JX_0


def exact_products(counterparts: Counterparts) -> ExactProducts:
    channels = {x.virtual.key: {tensor: own(tensor) for tensor in _TENSORS} for x, own in counterparts.items()}
    constants = dict.fromkeys(own[x] for own in channels.values() for x in (t1_0, X_0, Jt1_0, JX_0))
    rewrite = partial(with_exact_products, channels)
    arrays = partial(exact_pass, channels)
    return ExactProducts(tuple(2 * key for key in channels), (*constants,), _vector(channels), rewrite, arrays)


def _vector(channels: Mapping[str, Mapping]) -> Definition:
    """Return the vector X, which is the same for all channels."""
    return next(iter(channels.values()))[X]


def with_exact_products(channels: Mapping[str, Mapping], equations: Sequence[Definition]) -> list[Definition]:
    """Return the equations with `Jt1` and `JX` wherever they have those products."""

    def with_products(own: Mapping, old: Definition) -> Definition | None:
        is_reader = own[J_vv] in old.operands
        return old.with_terms(_with_product(x, old.indices, own) for x in old.terms) if is_reader else None

    for own in channels.values():
        equations = rewritten(equations, partial(with_products, own))
    return list(equations)


def _with_product(term: Term, free: Sequence[Index], own: Mapping[Tensor, Tensor]) -> Term:
    factors = term.factors

    def is_private(index: Index) -> bool:
        return index not in free and not index.space.parent and sum(x.indices.count(index) for x in factors) == 2

    for block in (factor for factor in factors if factor.tensor is own[J_vv]):
        for Q, a, c in (x.indices for x in block.equivalents()):
            for other in factors:
                rest = tuple(x for x in factors if x is not block and x is not other)
                if other.tensor is own[t1] and other.indices[1] is c and is_private(c):
                    return _with_product(Term(term.coefficient, (*rest, own[Jt1][Q, other.indices[0], a])), free, own)
                if other is own[X][Q] and is_private(Q):
                    return _with_product(Term(term.coefficient, (*rest, own[JX][a, c])), free, own)
    return term


def exact_pass(
    channels: Mapping[str, Mapping],
    integrals: DirectIntegrals,
    orbitals: Mapping[str, np.ndarray],
    at: Mapping[Tensor, np.ndarray],
    dtype: Any,
) -> dict[Tensor, Any]:
    """Return the exact products from one pass over the integrals. `at` has the singles and the `coulomb_vector`."""
    wanted = [Wanted(orbitals[key] @ at[own[t1]].T, orbitals[key], dtype) for key, own in channels.items()]
    vector = at[_vector(channels)]
    *products, coulomb = integrals.blocks(wanted, vector)
    arrays: dict[Tensor, Any] = {}
    for (key, own), product in zip(channels.items(), products, strict=True):
        virtuals = orbitals[key]
        found = {t1_0: at[own[t1]].copy(), X_0: vector, Jt1_0: product, JX_0: virtuals.T @ coulomb @ virtuals}
        arrays |= {own[tensor]: array for tensor, array in found.items()}
    return arrays


def coulomb_vector(model: Formulator) -> Formulations:
    """X on the exact integrals."""
    assert model.method.correction
    vector = model.method.correction.vector
    return {"explicit": [[{vector: vector}]]}


EXACT_PRODUCTS = exact_products(ONE_CHANNEL)
EXACT_PRODUCTS_BY_SPIN = exact_products(BOTH_SPINS)
EXACT_PRODUCTS.home = (__name__, "EXACT_PRODUCTS")
EXACT_PRODUCTS_BY_SPIN.home = (__name__, "EXACT_PRODUCTS_BY_SPIN")
COULOMB_VECTOR = Stage("coulomb_vector", coulomb_vector, when=When.CORRECTION, on_workers=True, runs_alone=True)
