"""A form of a network that is the same for all index names, factor orders and declared symmetries."""

from __future__ import annotations

from collections.abc import Container, Sequence
from functools import cache
from typing import NamedTuple

from .definitions import Definition
from .expressions import Access, Permutation, Tensor, Term, permute
from .spaces import Index, Space

MOST_TIES = 120
"""A product of n equal factors has n! numberings. Beyond this many, some equalities go unnoticed, which is safe."""


class Canonical(NamedTuple):
    key: tuple
    """Equal for two networks exactly when they are the same up to renaming and symmetry."""
    indices: tuple[Index, ...]
    """The open indices, in the order that makes networks with equal keys equal arrays."""
    symmetries: tuple[Permutation, ...]
    """The permutations of `indices` that leave the value unchanged."""


def canonical(factors: Sequence[Access], open_indices: Container[Index]) -> Canonical:
    """Number the indices so that the list of factors is the smallest possible.

    The list grows one factor at a time and all numberings that tie are kept, so the ones that are
    left at the end are the network's symmetries.
    """
    variants = [[access.indices for access in factor.equivalents()] for factor in factors]
    # Large tensors go first: they tell the small ones attached to them apart, which keeps ties few.
    tensors = sorted((f.tensor for f in factors), key=lambda t: (-len(t.spaces), t.name, t.serial))
    ties: dict[tuple[int, tuple[Index, ...]], None] = {(0, ()): None}
    key = []
    for tensor in tensors:
        positions = [position for position, factor in enumerate(factors) if factor.tensor is tensor]
        extended: dict[tuple, dict[tuple[int, tuple[Index, ...]], None]] = {}
        for used, numbered in ties:
            for position in positions:
                if used >> position & 1:
                    continue
                for indices in variants[position]:
                    order = tuple(dict.fromkeys(numbered + indices))
                    label = tuple([(order.index(i), i.space.serial, i in open_indices) for i in indices])
                    extended.setdefault(label, {})[used | 1 << position, order] = None
        smallest = min(extended)
        ties = dict.fromkeys(list(extended[smallest])[:MOST_TIES])
        key.append((tensor.serial, smallest))
    orders = list(dict.fromkeys(tuple(i for i in order if i in open_indices) for _, order in ties))
    symmetries = tuple(tuple(orders[0].index(index) for index in order) for order in orders)
    return Canonical(tuple(key), orders[0], symmetries)


@cache
def anchor(spaces: tuple[Space, ...]) -> Tensor:
    """As an extra factor, this keeps a canonical form from permuting the free indices."""
    return Tensor("", spaces)


def is_manifestly_symmetric(definition: Definition, permutation: Permutation) -> bool:
    """Whether permuting the free indices only reorders the terms. If not, the symmetry may still hold."""

    def coefficients(terms: Sequence[Term], indices: tuple[Index, ...]) -> dict[tuple, float]:
        found: dict[tuple, float] = {}
        for coefficient, factors in terms:
            key = canonical([*factors, anchor(definition.spaces).at(indices)], ()).key
            found[key] = found.get(key, 0.0) + coefficient
        return found

    permuted = permute(definition.indices, permutation)
    sides = definition.terms, definition.denominator
    return all(coefficients(side, definition.indices) == coefficients(side, permuted) for side in sides)
