"""Merging: terms that differ only in their largest factor become one term, on the sum of those factors.

It comes before the search for paths. Ordered one by one, such terms may get different trees, and then their common
factors could not leave the sum. Here two chains of two products become one:

>>> from tnmpcc.optimizer.samples import *
>>> show(define("Y", [i, k, l], 2 * T[i, j, l] * A[j, k] * v[k] - T[l, j, i] * A[j, k] * v[k]))
x1[i,l,k] = 2 T[i,l,k] - T[k,l,i]
x2[l,j] = A[l,j] v[j]
Y[i,k,j] = x1[i,l,k] x2[l,j]
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ...algebra import Access, Sizes, Tensor
from ...algebra.canonical import anchor, canonical
from ...algebra.expressions import Term
from ...algebra.permutations import permute
from ...algebra.spaces import fresh_indices
from ..steps import Sum, Summand


class Family(NamedTuple):
    """Terms that equal the first one with its factor at `pivot` replaced by a sum."""

    terms: list[Term]
    pivot: int
    summands: list[Summand]


def families(terms: Sequence[Term], result: Access, sizes: Sizes) -> list[Family]:
    pivots = [max(range(len(x.factors)), key=lambda n: sizes.volume(x.factors[n].spaces)) for x in terms]
    rests = [x.factors[:pivot] + x.factors[pivot + 1 :] for x, pivot in zip(terms, pivots, strict=True)]
    kinds = [sorted(factor.tensor.serial for factor in rest) for rest in rests]
    found: dict[object, tuple[tuple, int, Family]] = {}
    for number, (term, pivot, rest) in enumerate(zip(terms, pivots, rests, strict=True)):
        factor = term.factors[pivot]
        key: object = number
        indices: tuple = ()
        sign = 1
        if len(rest) > 1 and kinds.count(kinds[number]) > 1 and len(set(factor.indices)) == len(factor.indices):
            form = canonical([*rest, anchor(result.spaces).at(result.indices)], factor.indices)
            key = form.key
            indices = form.indices
            sign = form.sign or 1
        first_indices, first_sign, family = found.setdefault(key, (indices, sign, Family([], pivot, [])))
        family.terms.append(term)
        renamed = factor.renamed(dict(zip(indices, first_indices, strict=True)))
        family.summands.append((term.coefficient * sign * first_sign, renamed))
    return [family for *_, family in found.values()]


def pivot_sum(family: Family, equation: str, tensors: dict[tuple, Tensor]) -> Sum:
    """Return the step that sums a family's pivots. `tensors` gives equal sums the same result."""
    first = family.summands[0][1]
    names = dict(zip(first.indices, fresh_indices(first.spaces), strict=True))
    key = tuple((coefficient, access.renamed(names)) for coefficient, access in family.summands)
    if key not in tensors:
        swaps = {p: dict(zip(first.indices, permute(first.indices, p), strict=True)) for p in first.tensor.symmetries}
        symmetry = [
            permutation
            for permutation, swap in swaps.items()
            if permute(first.spaces, permutation) == first.spaces
            and all(access.renamed(swap) in access.equivalents() for _, access in family.summands)
        ]
        tensors[key] = Tensor("", first.spaces, symmetry=symmetry)
    return Sum(result=tensors[key].at(first.indices), terms=tuple(family.summands), equation=equation)
