"""Subsets: our own exact search for a path, which prices all splits of all subsets in a few array operations.

The best way to multiply a set of factors is the best split in two, with each half multiplied in its own best way.
opt_einsum's search does the same one split at a time. This one is kept for what that cannot do: to put the exponents of
memory and time before the price, and to order 6 to 11 operands fast enough for the thousands of terms that a plan
tries. Sets of operands and of indices are bit masks. Here it orders three operands, since exponents are the objective:

>>> from tnmpcc.optimizer.samples import *
>>> show(define("y", [i], A[i, j] * B[j, k] * v[k]), objective="scaling")
x1[j] = B[j,k] v[k]
y[i] = A[i,j] x1[j]
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence
from functools import cache, cached_property

import numpy as np

from ...algebra import Access
from ..effort import SPLIT
from ..prices import product_price
from .operands import Operands, Splits

_CHUNK = 10


class Subsets:
    """All subsets of some operands."""

    def __init__(self, network: Operands, operands: Sequence[int], factors: Sequence[Access]):
        self._network, self._problem, self._operands = network, network.problem, operands
        marks = [hash((x.tensor.serial, *sorted(s.serial for s in x.spaces))) >> 12 for x in factors]
        self.factors = [0]
        """Those in each subset."""
        fingerprints = np.zeros(1, dtype=np.int64)
        for operand in operands:
            self.factors += [subset | operand for subset in self.factors]
            mark = sum(mark for position, mark in enumerate(marks) if operand >> position & 1)
            fingerprints = np.concatenate([fingerprints, fingerprints + mark])
        self._indices = network.indices_among(operands)
        holders = [self._among_operands(network.holders[index]) for index in self._indices]
        held = np.arange(len(self.factors))[:, None] & np.array(holders, dtype=np.int64)
        is_free = np.array([index in network.free for index in self._indices], dtype=bool)
        is_open = (held != 0) & ((held != holders) | is_free)
        self._masks = is_open @ (1 << np.arange(len(holders)))
        self.fingerprints = fingerprints + is_open @ np.array(
            [hash((index.space.serial,)) >> 12 for index in self._indices], dtype=np.int64
        )
        """Equal for subsets that are equal networks, and seldom for others."""

    def _among_operands(self, factors: int) -> int:
        return sum(1 << position for position, operand in enumerate(self._operands) if operand & factors)

    def best_path(self, known: Collection[int]) -> Splits:
        """`known` are positions in `factors` that cost nothing."""
        if len(self._operands) == 1:
            return {}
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
        is_hoisted, is_steeper = self._hoistable(sizes, self._powers), self._powers > max(self._least_power, 3)
        prices = []
        for level in levels:
            left, right, whole = level.left, level.right, level.whole[:, None]
            is_gram = (self.fingerprints[left] == self.fingerprints[right]) & (
                masks[left] & masks[right] & masks[whole] == 0
            )
            flops = volume(masks[left] | masks[right]) * (2 - is_gram)
            prices.append(
                product_price(
                    flops, sizes[left] + sizes[right], sizes[whole], is_hoisted[whole], is_steeper[whole], problem
                )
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
        splits, pending = {}, [len(self._masks) - 1]
        while pending:
            whole = pending.pop()
            if left := int(lefts[whole]):
                splits[self.factors[whole]] = self.factors[left], self.factors[whole ^ left]
                pending += [left, whole ^ left]
        return splits

    def _hoistable(self, sizes: np.ndarray, powers: np.ndarray) -> np.ndarray:
        constant = (np.arange(len(sizes)) & self._among_operands(self._network.varying)) == 0
        hoistable = constant & (sizes <= self._problem.large) & (powers <= self._problem.hoist_exponent)
        for shape in self._problem.never_hoist:
            for position in np.flatnonzero(hoistable & (sizes == self._problem.sizes.volume(shape))):
                spaces = [index.space for index in self._network.open_indices(self.factors[position])]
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
