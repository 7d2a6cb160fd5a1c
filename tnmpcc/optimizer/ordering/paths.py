"""Paths: the best order of pairwise products for one term.

The best way to multiply a set of factors is the best split in two, with each half multiplied in its own best way.
So all subsets are priced, from the smallest up (dynamic programming). Sets of factors and of indices are bit masks,
and all splits of one size are priced in a few array operations, outer products and shared indices included.
Here the vector goes first, which avoids a product of matrices:

>>> from tnmpcc.optimizer.samples import *
>>> show(define("y", [i], A[i, j] * B[j, k] * v[k]))
x1[j] = B[j,k] v[k]
y[i] = A[i,j] x1[j]
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence
from functools import cache, cached_property
from math import prod

import numpy as np

from ...algebra import Access, Index
from ...algebra.expressions import indices_of
from ...algebra.spaces import exponent
from ..effort import PAIR, SPLIT
from ..prices import OVERSIZED, STEEPER, TRAFFIC
from ..problem import Problem

MOST_OPERANDS = 11
"""The exact search takes 3ⁿ/2 splits. A larger network is first shrunk greedily."""
MOST_INDICES = 60
_CHUNK = 10

Splits = dict[int, tuple[int, int]]


class PathSearch:
    def __init__(self, factors: Sequence[Access], free: Collection[Index], constant: Sequence[bool], problem: Problem):
        self._problem = problem
        self._free = free
        self._holders = {
            index: sum(1 << position for position, factor in enumerate(factors) if index in factor.indices)
            for index in indices_of(factors)
        }
        self._varying = sum(1 << position for position, flag in enumerate(constant) if not flag)
        self._fused: Splits = {}
        self._operands = [1 << position for position in range(len(factors))]
        self._fuse_equal_indices()
        while len(self._operands) > MOST_OPERANDS or self._too_many_indices():
            problem.effort.search.spend(PAIR * len(self._operands) ** 2 / 2)
            self._fuse(*min(itertools.combinations(self._operands, 2), key=self._greedy_rank))
        self._tabulate([hash((x.tensor.serial, *sorted(s.serial for s in x.spaces))) >> 12 for x in factors])

    def _tabulate(self, marks: list[int]) -> None:
        self.subsets = [0]
        """The factors in each subset of the operands that the search orders."""
        fingerprints = np.zeros(1, dtype=np.int64)
        for operand in self._operands:
            self.subsets += [subset | operand for subset in self.subsets]
            mark = sum(mark for position, mark in enumerate(marks) if operand >> position & 1)
            fingerprints = np.concatenate([fingerprints, fingerprints + mark])
        self._indices = self._remaining_indices()
        holders = [self._among_operands(self._holders[index]) for index in self._indices]
        held = np.arange(len(self.subsets))[:, None] & np.array(holders, dtype=np.int64)
        is_open = (held != 0) & ((held != holders) | np.array([x in self._free for x in self._indices], dtype=bool))
        self._masks = is_open @ (1 << np.arange(len(holders)))
        self.fingerprints = fingerprints + is_open @ np.array(
            [hash((index.space.serial,)) >> 12 for index in self._indices], dtype=np.int64
        )
        """Equal for subsets that are equal networks, and seldom for others."""

    def _among_operands(self, factors: int) -> int:
        return sum(1 << position for position, operand in enumerate(self._operands) if operand & factors)

    def open_indices(self, subset: int) -> list[Index]:
        """The indices that the product of these factors keeps."""
        return [i for i, held in self._holders.items() if held & subset and (held & ~subset or i in self._free)]

    def _too_many_indices(self) -> bool:
        return len(self._operands) > 1 and len(self._remaining_indices()) > MOST_INDICES

    def _remaining_indices(self) -> list[Index]:
        return list(dict.fromkeys(index for operand in self._operands for index in self.open_indices(operand)))

    def _fuse(self, first: int, second: int) -> None:
        self._fused[first | second] = first, second
        self._operands = [x for x in self._operands if x not in (first, second)] + [first | second]

    def _fuse_equal_indices(self) -> None:
        """A Hadamard product first never costs more, unless it ties a constant to a varying factor."""
        seen: dict[tuple[frozenset[Index], bool], int] = {}
        for operand in list(self._operands):
            kind = frozenset(self.open_indices(operand)), bool(operand & self._varying)
            if kind in seen:
                self._fuse(seen[kind], operand)
            seen[kind] = seen.get(kind, 0) | operand

    def _greedy_rank(self, pair: tuple[int, int]) -> tuple[int, bool, int]:
        kept = [index.space for index in self.open_indices(pair[0] | pair[1])]
        touched = {index for operand in pair for index in self.open_indices(operand)}
        growth = exponent(kept) - max(exponent(i.space for i in self.open_indices(operand)) for operand in pair)
        return max(growth, 0), len(kept) == len(touched), prod(self._problem.sizes[i.space] for i in touched)

    def order(self, known: Collection[int] = ()) -> Splits:
        """The two halves of each product on the best path. `known` are positions in `subsets` that are free."""
        if len(self._operands) == 1:
            return self._fused
        self._problem.effort.search.spend(SPLIT * 3 ** len(self._operands))
        levels = _levels(len(self._operands))
        prices = self._prices(levels)
        if self._problem.objective == "scaling":
            prices = self._with_lowest_exponents(levels, prices, known)
        _, lefts = _search(levels, prices, known, np.add)
        return self._path(lefts)

    @cached_property
    def _growing(self) -> int:
        """The indices that grow with the system."""
        return sum(1 << bit for bit, index in enumerate(self._indices) if index.space.grows)

    @cached_property
    def _powers(self) -> np.ndarray:
        """For each subset, the power of the system size in its product's memory."""
        return np.bitwise_count(self._masks & self._growing).astype(float)

    @cached_property
    def _least_power(self) -> float:
        """That of the largest operand or the result, which no order can avoid."""
        return max(self._powers[-1], *(self._powers[1 << position] for position in range(len(self._operands))))

    def _prices(self, levels: list[_Level]) -> list[np.ndarray]:
        """Of the one product that joins the halves, for each split of each subset."""
        masks, problem = self._masks, self._problem
        volume = _Measure([max(problem.sizes[index.space], 1) for index in self._indices])
        sizes = volume(masks)
        repetitions = np.where(self._hoistable(sizes, self._powers), 1 / problem.repeats, 1.0)
        steeper = STEEPER * (self._powers > max(self._least_power, 3))
        prices = []
        for level in levels:
            left, right, whole = level.left, level.right, level.whole[:, None]
            oversized = sizes[whole] > problem.large
            is_gram = (self.fingerprints[left] == self.fingerprints[right]) & (
                masks[left] & masks[right] & masks[whole] == 0
            )
            flops = volume(masks[left] | masks[right]) * np.where(is_gram, 1, 2)
            moved = sizes[left] + sizes[right] + sizes[whole]
            prices.append(
                (flops + TRAFFIC * moved + OVERSIZED * oversized * sizes[whole]) * repetitions[whole] + steeper[whole]
            )
        return prices

    def _with_lowest_exponents(
        self, levels: list[_Level], prices: list[np.ndarray], known: Collection[int]
    ) -> list[np.ndarray]:
        """The prices, made infinite for the splits that scale worse than need be: in memory first, then in time."""
        memory = [np.maximum(self._powers[level.whole, None], self._least_power) for level in levels]
        touched = (self._masks[level.left] | self._masks[level.right] for level in levels)
        time = [np.bitwise_count(indices & self._growing).astype(float) for indices in touched]
        for measure in (memory, time):
            allowed = [np.where(np.isfinite(p), m, np.inf) for p, m in zip(prices, measure, strict=True)]
            least, _ = _search(levels, allowed, known, np.maximum)
            prices = [np.where(m <= least, p, np.inf) for p, m in zip(prices, measure, strict=True)]
        return prices

    def _path(self, lefts: np.ndarray) -> Splits:
        """From the whole network down, by the best left half of each subset."""
        splits, pending = dict(self._fused), [len(self._masks) - 1]
        while pending:
            whole = pending.pop()
            if left := int(lefts[whole]):
                splits[self.subsets[whole]] = self.subsets[left], self.subsets[whole ^ left]
                pending += [left, whole ^ left]
        return splits

    def _hoistable(self, sizes: np.ndarray, powers: np.ndarray) -> np.ndarray:
        constant = (np.arange(len(sizes)) & self._among_operands(self._varying)) == 0
        hoistable = constant & (sizes <= self._problem.large) & (powers <= self._problem.hoist_exponent)
        for shape in self._problem.never_hoist:
            for position in np.flatnonzero(hoistable & (sizes == self._problem.sizes.volume(shape))):
                spaces = [index.space for index in self.open_indices(self.subsets[position])]
                hoistable[position] = self._problem.may_hoist(spaces)
        return hoistable


class _Measure:
    """The product of the sizes of the indices in a mask, looked up a few bits at a time."""

    def __init__(self, sizes: list[int]):
        self._tables = []
        for start in range(0, max(len(sizes), 1), _CHUNK):
            table = np.ones(1)
            for size in sizes[start : start + _CHUNK]:
                table = np.concatenate([table, table * size])
            self._tables.append(table)

    def __call__(self, masks: np.ndarray) -> np.ndarray:
        volume = np.ones(masks.shape)
        for position, table in enumerate(self._tables):
            volume *= table[masks >> position * _CHUNK & (1 << _CHUNK) - 1]
        return volume


class _Level:
    """All subsets of one size (rows), each with all its splits in two (columns)."""

    def __init__(self, count: int, size: int):
        members = 1 << np.array(list(itertools.combinations(range(count), size)))
        patterns = np.arange(1, 1 << size - 1)[None, :] >> np.arange(size)[:, None] & 1
        self.whole = members.sum(axis=1)
        self.left = members @ patterns
        self.right = self.whole[:, None] - self.left


@cache
def _levels(count: int) -> list[_Level]:
    return [_Level(count, size) for size in range(2, count + 1)]


def _search(
    levels: list[_Level], prices: list[np.ndarray], known: Collection[int], combine: np.ufunc
) -> tuple[float, np.ndarray]:
    """The least combined price of the whole network, and the left half of the best split of each subset."""
    best = np.zeros(levels[-1].whole[0] + 1)
    lefts = np.zeros(len(best), dtype=np.int64)
    free = list(known)
    for level, price in zip(levels, prices, strict=True):
        totals = combine(combine(best[level.left], best[level.right]), price)
        winners = np.arange(len(totals)), totals.argmin(axis=1)
        best[level.whole] = totals[winners]
        lefts[level.whole] = level.left[winners]
        best[free] = lefts[free] = 0
    return float(best[-1]), lefts
