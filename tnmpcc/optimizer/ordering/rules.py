"""Rules: exact rewrites that prepare one term for ordering.

A delta on a summed index only renames that index, so a diagonal matrix becomes a scaling. A sum over an index of
one factor becomes a product with a vector of ones, so that every later pass sees only products of two.

>>> from tnmpcc.optimizer.samples import *
>>> show(define("Y", [i, k], A[i, j] * v[j] * delta(j, k)))
Y[i,j] = A[i,j] v[j]
"""

from __future__ import annotations

from collections.abc import Container
from math import prod

from ...algebra import Access, Index
from ...algebra.expressions import Identity, Ones, Term, indices_of, joined, ones


def simplify(term: Term, free: Container[Index]) -> Term:
    """Remove the deltas that a sum can absorb, and put every summed index on at least two factors.

    A diagonal matrix written as `d[i] * delta(i, j)` thus becomes a scaling by `d`.
    """
    while (absorbed := _absorb_delta(term, free)) is not None:
        term = absorbed
    factors = [factor for factor in term.factors if not isinstance(factor.tensor, Ones)]
    for index in indices_of(term.factors):
        holders = sum(index in factor.indices for factor in factors)
        factors += [ones(index)] * max((1 if index in free else 2) - holders, 0)
    signs, turned = zip(*map(_in_usual_block, joined(factors)), strict=True)
    return Term(term.coefficient * prod(signs), turned)


def _in_usual_block(factor: Access) -> tuple[int, Access]:
    """Return a sign and an equivalent factor.

    Blocks of an antisymmetric tensor that differ only in sign all lead to one block.
    """
    if not factor.tensor.antisymmetries:
        return 1, factor
    return max(factor.signed_equivalents(), key=lambda variant: [space.serial for space in variant[1].spaces])


def _absorb_delta(term: Term, free: Container[Index]) -> Term | None:
    for position, factor in enumerate(term.factors):
        if not isinstance(factor.tensor, Identity):
            continue
        for kept, dropped in (factor.indices, factor.indices[::-1]):
            if kept is dropped or (dropped not in free and dropped.space.contains(kept.space)):
                factors = (*term.factors[:position], ones(kept), *term.factors[position + 1 :])
                return Term(term.coefficient, factors).renamed({dropped: kept})
    return None
