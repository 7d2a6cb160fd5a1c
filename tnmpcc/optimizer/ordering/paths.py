"""The best order of pairwise products for one network: dynamic programming over its subsets.

Sets of factors and sets of indices are bit masks. All splits of all subsets of one size are priced in a
few array operations, outer products and indices shared by many factors included.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence
from functools import cache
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
        indices, masks = self._indices, self._masks
        volume = _Measure([max(self._problem.sizes[index.space], 1) for index in indices])
        levels = _levels(len(self._operands))
        touched = [masks[level.left] | masks[level.right] for level in levels]
        sizes = volume(masks)
        growing = sum(1 << bit for bit, index in enumerate(indices) if index.space.grows)
        powers = np.bitwise_count(masks & growing).astype(float)
        weights = np.where(self._hoistable(sizes, powers), 1 / self._problem.repeats, 1.0)
        floor = max(powers[-1], *(powers[1 << position] for position in range(len(self._operands))))
        outgrowing = STEEPER * (powers > max(floor, 3))
        prices = []
        for level, union in zip(levels, touched, strict=True):
            mirrored = self.fingerprints[level.left] == self.fingerprints[level.right]
            batched = masks[level.left] & masks[level.right] & masks[level.whole, None]
            crowds = sizes[level.whole, None] > self._problem.large
            flops = volume(union) * np.where(mirrored & (batched == 0) & ~crowds, 1, 2)
            moved = sizes[level.left] + sizes[level.right] + sizes[level.whole, None]
            crowding = OVERSIZED * crowds * sizes[level.whole, None]
            prices.append(
                (flops + TRAFFIC * moved + crowding) * weights[level.whole, None] + outgrowing[level.whole, None]
            )
        if self._problem.objective == "scaling":
            memory = [np.maximum(powers[level.whole, None], floor) for level in levels]
            time = [np.bitwise_count(union & growing).astype(float) for union in touched]
            for measure in (memory, time):
                allowed = [np.where(np.isfinite(p), m, np.inf) for p, m in zip(prices, measure, strict=True)]
                least, _ = _search(levels, allowed, known, np.maximum)
                prices = [np.where(m <= least, p, np.inf) for p, m in zip(prices, measure, strict=True)]
        _, lefts = _search(levels, prices, known, np.add)
        splits = dict(self._fused)
        pending = [len(masks) - 1]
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
