"""Operands: the factors of one term as the searches for a path see them, with the price of joining any two sets.

A set of factors is a bit mask. Factors on the same indices are multiplied first, entry by entry, before any search:

>>> from tnmpcc.optimizer.samples import *
>>> show(define("y", [i], A[i, j] * v[j] * B[i, j]))
x1[i,j] = A[i,j] B[i,j]
y[i] = v[j] x1[i,j]
"""

from __future__ import annotations

from collections.abc import Collection, Container, Iterable, Sequence
from functools import cached_property
from math import prod
from typing import NamedTuple

from ...algebra import Access, Index
from ...algebra.expressions import indices_of
from ...algebra.spaces import exponent
from ..problem import Problem

Splits = dict[int, tuple[int, int]]
"""A path maps each product on it to its two halves."""


class Joined(NamedTuple):
    """The product of a set of factors, as the search sees it."""

    indices: frozenset[Index]
    entries: float
    is_hoisted: bool
    power: int
    kind: tuple
    """Products of equal networks have the same kind."""


class Operands:
    """The factors of one term, with the size and the price of the product of any set of them."""

    def __init__(self, factors: Sequence[Access], free: Collection[Index], constant: Sequence[bool], problem: Problem):
        self.problem = problem
        self.free = free
        self.holders = {
            index: sum(1 << position for position, factor in enumerate(factors) if index in factor.indices)
            for index in indices_of(factors)
        }
        self.lengths = {index: max(problem.sizes[index.space], 1) for index in self.holders}
        self.varying = sum(1 << position for position, flag in enumerate(constant) if not flag)
        self._kinds = [(x.tensor.serial, *sorted(space.serial for space in x.spaces)) for x in factors]
        self._results: dict[int, Joined] = {}
        self.sets = [1 << position for position in range(len(factors))]
        """These sets of factors are left to be ordered."""
        self.fused: Splits = {}
        self._fuse_equal_indices()
        self.whole = sum(self.sets)

    def _fuse_equal_indices(self) -> None:
        """Multiply factors on equal indices first.

        That never costs more, unless it ties a constant to a varying factor.
        """
        seen: dict[tuple[frozenset[Index], bool], int] = {}
        for operand in list(self.sets):
            kind = frozenset(self.open_indices(operand)), bool(operand & self.varying)
            if kind in seen:
                self.sets = joined(self.sets, seen[kind], operand, self.fused)
            seen[kind] = seen.get(kind, 0) | operand

    def open_indices(self, subset: int) -> list[Index]:
        """Return the indices that the product of these factors keeps."""
        return [i for i, held in self.holders.items() if held & subset and (held & ~subset or i in self.free)]

    def indices_among(self, operands: Iterable[int]) -> list[Index]:
        return list(dict.fromkeys(index for operand in operands for index in self.open_indices(operand)))

    def result(self, subset: int) -> Joined:
        if subset not in self._results:
            indices = self.open_indices(subset)
            spaces = [index.space for index in indices]
            entries = float(prod([self.lengths[x] for x in indices]))
            is_hoisted = not subset & self.varying and self.problem.may_hoist(spaces)
            kinds = sorted([kind for position, kind in enumerate(self._kinds) if subset >> position & 1])
            self._results[subset] = Joined(frozenset(indices), entries, is_hoisted, exponent(spaces), (entries, *kinds))
        return self._results[subset]

    @cached_property
    def _unavoidable_power(self) -> int:
        return max(3, *(self.result(subset).power for subset in (*self.sets, self.whole)))

    def flops(self, first: int, second: int) -> float:
        left = self.result(first)
        right = self.result(second)
        return 2 * left.entries * right.entries / prod([self.lengths[index] for index in left.indices & right.indices])

    def price(self, first: int, second: int) -> float:
        left = self.result(first)
        right = self.result(second)
        result = self.result(first | second)
        is_gram = left.kind == right.kind and (left.indices & right.indices).isdisjoint(result.indices)
        flops = self.flops(first, second) / (1 + is_gram)
        is_steeper = result.power > self._unavoidable_power
        read = left.entries + right.entries
        return self.problem.product_price(flops, read, result.entries, result.is_hoisted, is_steeper)

    def path_price(self, splits: Splits, known: Container[int], subset: int | None = None) -> float:
        subset = subset or self.whole
        if subset in known or subset not in splits:
            return 0.0
        return self.price(*splits[subset]) + sum(self.path_price(splits, known, half) for half in splits[subset])


def joined(operands: Sequence[int], first: int, second: int, splits: Splits) -> list[int]:
    """Return the operands with two of them multiplied, which is noted in the path."""
    splits[first | second] = first, second
    return [operand for operand in operands if operand not in (first, second)] + [first | second]
