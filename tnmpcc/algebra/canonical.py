"""A form of a network that is the same for all index names, factor orders and declared symmetries."""

from __future__ import annotations

from collections.abc import Container, Sequence
from typing import NamedTuple

from .expressions import Access, Permutation
from .spaces import Index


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
        ties = extended[smallest]
        key.append((tensor.serial, smallest))
    orders = list(dict.fromkeys(tuple(i for i in order if i in open_indices) for _, order in ties))
    symmetries = tuple(tuple(orders[0].index(index) for index in order) for order in orders)
    return Canonical(tuple(key), orders[0], symmetries)
