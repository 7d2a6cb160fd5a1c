"""Which permutations of its indices leave a step's result, or its share of a sum, unchanged."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache

from ...algebra import Index, Sizes, Space, Tensor
from ...algebra.canonical import anchor, canonical
from ...algebra.permutations import Permutation, permute
from ..steps import Product, Step, Sum, Summand

WORTH_A_LOOK = 1 << 8
"""A result's symmetries are looked for if it has this many entries or more."""
MOST_AXES = 6


def symmetries_of(step: Step, sizes: Sizes) -> dict[Permutation, int]:
    """Return the symmetries of a step's result with their signs, including those that factoring has hidden."""
    result = step.result
    known = result.tensor.signs
    if not 4 <= len(result.indices) <= MOST_AXES or sizes.volume(result.spaces) < WORTH_A_LOOK:
        return known
    if isinstance(step, Product):
        form = canonical(step.operands, result.indices)
        signs = dict.fromkeys(form.symmetries, 1) | dict.fromkeys(form.antisymmetries, -1)
        swaps = ((dict(zip(form.indices, permute(form.indices, p), strict=True)), sign) for p, sign in signs.items())
        return {**known, **{tuple(result.indices.index(swap[x]) for x in result.indices): sign for swap, sign in swaps}}
    assert isinstance(step, Sum)
    found = dict(known)
    top = terms_of(step.terms, {})
    bottom = terms_of(step.denominator, {})
    for p in (p for p in _permutations(result.spaces) if p not in known):
        names = dict(zip(result.indices, permute(result.indices, p), strict=True))
        if terms_of(step.denominator, names) == bottom:
            if terms_of(step.terms, names) == top:
                found[p] = 1
            elif not step.function and terms_of(step.terms, names, -1) == top:
                found[p] = -1
    return found


@cache
def _permutations(spaces: tuple[Space, ...]) -> list[Permutation]:
    return [p for p in itertools.permutations(range(len(spaces))) if permute(spaces, p) == spaces]


def terms_of(summands: Sequence[Summand], names: Mapping[Index, Index], scale: int = 1) -> Counter[frozenset[Summand]]:
    """Return a sum with its indices renamed, in a form that ignores the order of terms and their symmetries."""
    return Counter(
        frozenset((scale * sign * weight, x) for sign, x in access.renamed(names).signed_equivalents())
        for weight, access in summands
    )


def axes_moved_by(tensor: Tensor, axes: Sequence[int], order: Sequence[int]) -> Permutation | None:
    """Return a symmetry that brings these axes of a tensor into another order, or an antisymmetry, or None."""
    permutations = tensor.symmetries + tensor.antisymmetries
    return next((p for p in permutations if all(p[axis] == axes[x] for axis, x in zip(axes, order, strict=True))), None)


def is_symmetric_in(tensor: Tensor, axes: Sequence[int]) -> bool:
    return all(axes_moved_by(tensor, axes, order) for order in itertools.permutations(range(len(axes))))


def adds_the_same(step: Step, cuts: Sequence[Index]) -> bool:
    """Return whether a product that sums over these indices gets the same from a block as from its mirror images."""
    if not isinstance(step, Product) or len({index.space for index in cuts}) > 1 or {*cuts} & {*step.result.indices}:
        return False
    network = [*step.operands, anchor(step.result.spaces).at(step.result.indices)]
    marker = _marker(cuts[0].space, len(cuts))
    forms = (canonical([*network, marker.at(order)], ()) for order in itertools.permutations(cuts))
    return len({(form.key, form.sign) for form in forms}) == 1


@cache
def _marker(space: Space, count: int) -> Tensor:
    return Tensor("", [space] * count)
