"""Packed pairs of indices, in which a product with a symmetric operand takes half the flops.

If L[i,j,c,d] = L[j,i,d,c], the sum over c and d of L R splits into a part that is even in c and d and a part that is
odd. Each part needs only the pairs with c ≤ d and i ≤ j. A packed tensor holds both parts, as a stack of two matrices.

The pairs of a triangle are taken in strips, so that they can be copied as a few plain blocks. Here the first index is
cut in steps of two, and the second runs from the start of that cut to the end:

>>> triangle = Triangle(range(5), thickness=2)
>>> [(strip.first, strip.second, strip.start) for strip in triangle.strips]
[(range(0, 2), range(0, 5), 0), (range(2, 4), range(2, 5), 10), (range(4, 5), range(4, 5), 16)]
>>> triangle.size
17
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ..algebra import Access, Index

STRIPS = 10
"""A triangle is cut into about so many strips. With n strips, it has one part in n more pairs than it needs."""
PACKED_SHARE = (1 + 1 / STRIPS) ** 2 / 2
"""A packed product has this part of the plain one's flops."""
LEAST_STEPS = 2000
"""A product is worth packing only if it takes longer than it takes to start so many steps."""

Volume = Callable[[Iterable[Index]], int]
"""Such a function gives the product of the lengths that some indices have."""


class Strip(NamedTuple):
    """The pairs of some first positions with some second ones, and the number of pairs in the strips before."""

    first: range
    second: range
    start: int


@dataclass(frozen=True)
class Triangle:
    """The pairs of a span's positions in which the first is not the greater. Near the diagonal it has a few more."""

    span: range
    thickness: int

    @cached_property
    def strips(self) -> list[Strip]:
        strips = []
        start = 0
        for skipped in range(0, len(self.span), self.thickness):
            second = self.span[skipped:]
            strips.append(Strip(second[: self.thickness], second, start))
            start += len(strips[-1].first) * len(second)
        return strips

    @property
    def size(self) -> int:
        return sum(len(strip.first) * len(strip.second) for strip in self.strips)


class Side(NamedTuple):
    """The indices that make up the rows or the columns of a packed matrix."""

    indices: tuple[Index, ...]
    thickness: int | None = None
    """With a thickness, the two indices run over a triangle. Without one, they run over all their values."""

    def length(self, volume: Volume) -> int:
        if self.thickness is None:
            return volume(self.indices)
        return Triangle(range(volume(self.indices[:1])), self.thickness).size

    def pieces(self, volume: Volume) -> int:
        """Return the number of blocks that the side is copied in."""
        return 1 if self.thickness is None else -(-volume(self.indices[:1]) // self.thickness)


class Packing(NamedTuple):
    """The layout of a packed operand: the even part and then the odd part, each with the summed pairs innermost."""

    kept: Side
    summed: Side

    def entries(self, volume: Volume) -> int:
        return 2 * self.kept.length(volume) * self.summed.length(volume)


def kept_indices(operand: Access, summed: tuple[Index, ...]) -> tuple[Index, ...]:
    return tuple(index for index in operand.indices if index not in summed)


def has_pair_symmetry(operand: Access, summed: tuple[Index, ...]) -> bool:
    """Return whether an operand has one pair beside the summed one, and stays the same if both pairs are swapped."""
    kept = kept_indices(operand, summed)
    if len(kept) != 2 or any(first.space is not second.space for first, second in (kept, summed)):
        return False
    swaps = dict(zip((*kept, *summed), (*kept[::-1], *summed[::-1]), strict=True))
    return operand.renamed(swaps) in operand.equivalents()
