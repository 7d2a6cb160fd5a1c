"""The exact correction of a closed shell's factorized J_vv: its place in the equations, and its arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..algebra import Definition, Index, Tensor
from ..algebra.expressions import Term
from ..algebra.substitution import rewritten
from ..chemistry.direct import DirectIntegrals
from ..networks import J_vv, X, t1
from ..networks.correction import JX, JX_0, X_0, Jt1, Jt1_0, t1_0
from .formulator import Formulator
from .method import ExactProducts, Formulations, Stage, When


def with_exact_products(equations: Sequence[Definition]) -> list[Definition]:
    """The equations with `Jt1` and `JX` wherever they have those products."""

    def with_products(old: Definition) -> Definition | None:
        return old.with_terms(_with_product(x, old.indices) for x in old.terms) if J_vv in old.operands else None

    return rewritten(equations, with_products)


def _with_product(term: Term, free: Sequence[Index]) -> Term:
    factors = term.factors

    def is_private(index: Index) -> bool:
        return index not in free and not index.space.parent and sum(x.indices.count(index) for x in factors) == 2

    for block in (factor for factor in factors if factor.tensor is J_vv):
        for Q, a, c in (x.indices for x in block.equivalents()):
            for other in factors:
                rest = tuple(x for x in factors if x is not block and x is not other)
                if other.tensor is t1 and other.indices[1] is c and is_private(c):
                    return _with_product(Term(term.coefficient, (*rest, Jt1[Q, other.indices[0], a])), free)
                if other is X[Q] and is_private(Q):
                    return _with_product(Term(term.coefficient, (*rest, JX[a, c])), free)
    return term


def exact_pass(
    integrals: DirectIntegrals, orbitals: Mapping[str, np.ndarray], at: Mapping[Tensor, np.ndarray], dtype: Any
) -> dict[Tensor, Any]:
    """One pass over the AO integrals. `at` has the singles, and the output of the stage below."""
    virtuals = orbitals["v"]
    products, coulomb = integrals.blocks([(virtuals @ at[t1].T, virtuals)], dtype, at[X])
    return {t1_0: at[t1].copy(), X_0: at[X], Jt1_0: products, JX_0: virtuals.T @ coulomb @ virtuals}


def coulomb_vector(model: Formulator) -> Formulations:
    """X on the exact integrals."""
    return {"explicit": [[{X: X}]]}


EXACT_PRODUCTS = ExactProducts("vv", (t1_0, X_0, Jt1_0, JX_0), with_exact_products, exact_pass)
COULOMB_VECTOR = Stage("coulomb_vector", coulomb_vector, when=When.CORRECTION, on_workers=True, runs_alone=True)
