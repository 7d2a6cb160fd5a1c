"""A form of a network that is the same for all index names, factor orders and declared symmetries."""

from __future__ import annotations

from collections.abc import Container, Hashable, Iterable, Sequence
from functools import cache
from typing import NamedTuple

from .definitions import Definition
from .expressions import Access, Tensor, Term
from .permutations import Permutation, permute
from .spaces import Index, Space

MOST_TIES = 120
"""A product of n equal factors has n! numberings. Beyond this many, some equalities go unnoticed, which is safe."""


_Numbering = tuple[int, tuple[Index, ...], int]
"""The factors that are listed so far, their indices in order, and the sign that turning them has cost."""


class Canonical(NamedTuple):
    """The form of a network that does not depend on the names of its indices, or on the order of its factors."""

    key: tuple
    """Two networks have equal keys exactly when they are the same up to renaming and symmetry."""
    indices: tuple[Index, ...]
    """The open indices lie in the order that makes networks with equal keys equal arrays."""
    symmetries: tuple[Permutation, ...]
    """These permutations of `indices` leave the value unchanged."""
    antisymmetries: tuple[Permutation, ...]
    sign: int
    """The network is this times the one that the key spells. It is zero if the network equals its own negative."""


def canonical(factors: Sequence[Access], open_indices: Container[Index]) -> Canonical:
    """Number the indices so that the list of factors is the smallest possible.

    The list grows one factor at a time and all numberings that tie are kept, so the ones that are
    left at the end are the network's symmetries.
    """
    variants = [[(sign, access.indices) for sign, access in factor.signed_equivalents()] for factor in factors]
    # Large tensors go first: they tell the small ones attached to them apart, which keeps ties few.
    tensors = sorted((f.tensor for f in factors), key=lambda t: (-len(t.spaces), t.name, t.serial))
    ties: dict[_Numbering, None] = {(0, (), 1): None}
    key = []
    for tensor in tensors:
        positions = [position for position, factor in enumerate(factors) if factor.tensor is tensor]
        extended: dict[tuple, dict[_Numbering, None]] = {}
        for used, numbered, sign in ties:
            for position in positions:
                if used >> position & 1:
                    continue
                for flip, indices in variants[position]:
                    order = tuple(dict.fromkeys(numbered + indices))
                    label = tuple([(order.index(i), i.space.serial, i in open_indices) for i in indices])
                    extended.setdefault(label, {})[used | 1 << position, order, sign * flip] = None
        smallest = min(extended)
        ties = dict.fromkeys(list(extended[smallest])[:MOST_TIES])
        key.append((tensor.serial, smallest))
    orders = list(dict.fromkeys((tuple(i for i in order if i in open_indices), sign) for _, order, sign in ties))
    first, sign = orders[0]
    if len(dict(orders)) < len(orders):
        return Canonical(tuple(key), first, (tuple(range(len(first))),), (), 0)
    same, opposite = (tuple(tuple(map(first.index, x)) for x, its in orders if its == y) for y in (sign, -sign))
    return Canonical(tuple(key), first, same, opposite, sign)


@cache
def anchor(spaces: tuple[Space, ...]) -> Tensor:
    """Return a tensor which, as an extra factor, keeps a canonical form from permuting the free indices."""
    return Tensor("", spaces)


def is_manifestly_symmetric(definition: Definition, permutation: Permutation, sign: int = 1) -> bool:
    """Return whether permuting the free indices only reorders the terms, with this sign.

    If not, the symmetry may hold.
    """

    def coefficients(terms: Sequence[Term], indices: tuple[Index, ...], scale: int = 1) -> dict[tuple, float]:
        found: dict[tuple, float] = {}
        for coefficient, factors in terms:
            form = canonical([*factors, anchor(definition.spaces).at(indices)], ())
            found[form.key] = found.get(form.key, 0.0) + coefficient * form.sign * scale
        return found

    permuted = permute(definition.indices, permutation)
    sides = (definition.terms, sign), (definition.denominator, 1)
    is_kept = all(coefficients(side, definition.indices) == coefficients(side, permuted, x) for side, x in sides)
    return is_kept and not (definition.function and sign < 0)


class Spelling:
    """Spells tensors and spaces out, so that two sets of them which were made in the same way compare as equal.

    What a module publishes stands for itself. Anything else gets a number, and is described where it first appears.
    """

    def __init__(self) -> None:
        self._numbers: dict[Tensor | Space, int] = {}

    def __call__(self, item: Tensor | Space) -> Hashable:
        if item.home or item in self._numbers:
            return self._numbers.get(item, item)
        self._numbers[item] = len(self._numbers)
        if isinstance(item, Space):
            return item.symbol, item.grows, item.parent and self(item.parent)
        tensor: tuple = type(item), item.name, tuple(map(self, item.spaces)), item.symmetries, item.antisymmetries
        if not isinstance(item, Definition):
            return tensor
        sides = (self._terms(terms) for terms in (item.whole.terms, item.terms, item.denominator))
        return *tensor, item.function, item.keep, *sides

    def _terms(self, terms: Iterable[Term]) -> Hashable:
        def factor(access: Access) -> Hashable:
            return self(access.tensor), *((index.name, self(index.space)) for index in access.indices)

        return tuple((term.coefficient, *map(factor, term.factors)) for term in terms)
