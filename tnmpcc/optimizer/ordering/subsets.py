"""Subsets: our own exact search for a path, which prices all splits of all subsets in a few array operations.

The best way to multiply a set of factors is the best split in two, with each half multiplied in its own best way.
opt_einsum's exact search does the same one split at a time, and knows flops and traffic alone. This search also prices
hoisting, sharing and symmetry, can put the exponents of memory and time before the price, and is fast enough for the
thousands of terms that a plan tries. Sets of operands and of indices are bit masks. Here it orders three operands:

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
from .operands import Operands, Splits

_CHUNK = 10


class Subsets:
    """A table of all subsets of some operands. Bit n of a row's number says whether the subset has operand n.

    Attributes:
        factors: For each row, the term's factors that are in the subset, as a bit mask.
        fingerprints: For each row, a number that is equal for subsets that are equal networks, and seldom for others.
    """

    def __init__(self, network: Operands, operands: Sequence[int], factors: Sequence[Access]):
        self._network = network
        self._problem = network.problem
        self._operands = operands
        self._indices = network.indices_among(operands)
        self.factors = [0]
        for operand in operands:
            self.factors += [subset | operand for subset in self.factors]
        is_open = self._open_indices()
        self._masks = is_open @ (1 << np.arange(len(self._indices)))
        index_marks = np.array([_mark(index.space.serial) for index in self._indices], dtype=np.int64)
        self.fingerprints = self._sums_of_factor_marks(factors) + is_open @ index_marks

    def _open_indices(self) -> np.ndarray:
        """Return a matrix that says, for each subset and each index, whether the subset's product keeps the index.

        A product keeps an index of its operands if another operand has that index too, or if the term's result has it.
        """
        rows = np.arange(len(self.factors))
        holders = np.array([self._among_operands(self._network.holders[x]) for x in self._indices], dtype=np.int64)
        holders_inside = rows[:, None] & holders
        is_inside = holders_inside != 0
        is_outside = holders_inside != holders
        is_free = np.array([index in self._network.free for index in self._indices], dtype=bool)
        return is_inside & (is_outside | is_free)

    def _sums_of_factor_marks(self, factors: Sequence[Access]) -> np.ndarray:
        """Return a number for each subset that depends only on which tensors it has, and on their spaces."""
        marks = [_mark(x.tensor.serial, *sorted(space.serial for space in x.spaces)) for x in factors]
        sums = np.zeros(1, dtype=np.int64)
        for operand in self._operands:
            mark_of_operand = sum(mark for position, mark in enumerate(marks) if operand >> position & 1)
            sums = np.concatenate([sums, sums + mark_of_operand])
        return sums

    def _among_operands(self, factors: int) -> int:
        """Return the row of the subset whose operands have any of these factors."""
        return sum(1 << position for position, operand in enumerate(self._operands) if operand & factors)

    def best_path(self, known: Collection[int]) -> Splits:
        """Return the cheapest path. The products of the subsets in the `known` rows cost nothing."""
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
        """The mask of the indices whose spaces grow with the molecule."""
        return sum(1 << bit for bit, index in enumerate(self._indices) if index.space.grows)

    @cached_property
    def _powers(self) -> np.ndarray:
        """The power of the system size in the memory of each subset's product."""
        return np.bitwise_count(self._masks & self._growing).astype(float)

    @cached_property
    def _least_power(self) -> float:
        """The power of the system size in the largest operand or in the result, which no order can avoid."""
        return max(self._powers[-1], *(self._powers[1 << position] for position in range(len(self._operands))))

    def _prices(self, levels: list[_Level]) -> list[np.ndarray]:
        """Return the price of the one product that joins the halves, for each split of each subset."""
        masks = self._masks
        problem = self._problem
        volume = _Measure([max(problem.sizes[index.space], 1) for index in self._indices])
        sizes = volume(masks)
        is_hoisted = self._hoistable(sizes, self._powers)
        is_steeper = self._powers > max(self._least_power, 3)
        prices = []
        for level in levels:
            left = level.left
            right = level.right
            whole = level.whole[:, None]
            is_gram = (self.fingerprints[left] == self.fingerprints[right]) & (
                masks[left] & masks[right] & masks[whole] == 0
            )
            flops = volume(masks[left] | masks[right]) * (2 - is_gram)
            read = sizes[left] + sizes[right]
            prices.append(problem.product_price(flops, read, sizes[whole], is_hoisted[whole], is_steeper[whole]))
        return prices

    def _with_lowest_exponents(
        self, levels: list[_Level], prices: list[np.ndarray], known: Collection[int]
    ) -> list[np.ndarray]:
        """Return the prices, made infinite for splits that scale worse than need be: in memory, and then in time."""
        memory = [np.maximum(self._powers[level.whole, None], self._least_power) for level in levels]
        touched = (self._masks[level.left] | self._masks[level.right] for level in levels)
        time = [np.bitwise_count(indices & self._growing).astype(float) for indices in touched]
        for measure in (memory, time):
            allowed = [np.where(np.isfinite(p), m, np.inf) for p, m in zip(prices, measure, strict=True)]
            least, _ = _search(levels, allowed, known, np.maximum)
            prices = [np.where(m <= least, p, np.inf) for p, m in zip(prices, measure, strict=True)]
        return prices

    def _path(self, lefts: np.ndarray) -> Splits:
        """Return the path that leads from the whole network down, by the best left half of each subset."""
        splits = {}
        pending = [len(self._masks) - 1]
        while pending:
            whole = pending.pop()
            if left := int(lefts[whole]):
                splits[self.factors[whole]] = self.factors[left], self.factors[whole ^ left]
                pending += [left, whole ^ left]
        return splits

    def _hoistable(self, sizes: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """Return for each subset whether its product is constant and small enough to be computed once and kept."""
        constant = (np.arange(len(sizes)) & self._among_operands(self._network.varying)) == 0
        hoistable = constant & (sizes <= self._problem.large) & (powers <= self._problem.hoist_exponent)
        for shape in self._problem.never_hoist:
            for position in np.flatnonzero(hoistable & (sizes == self._problem.sizes.volume(shape))):
                spaces = [index.space for index in self._network.open_indices(self.factors[position])]
                hoistable[position] = self._problem.may_hoist(spaces)
        return hoistable


def _mark(*serials: int) -> int:
    """Return a hash that is short enough for thousands of them to be added in 64 bits."""
    return hash(serials) >> 12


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
    """Return the least combined price of the whole network, and the left half of the best split of each subset."""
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
