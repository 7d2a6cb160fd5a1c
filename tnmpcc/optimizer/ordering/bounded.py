"""Bounded: the exact search for a term with many operands, which keeps only products that cost less than a known path.

Few sets of factors are that cheap, so the search is short where one over all subsets would never end. In a chain of
fourteen matrices and a vector, every product has the vector in it:

>>> from math import prod
>>> from tnmpcc.optimizer.samples import *
>>> from tnmpcc.optimizer import optimize
>>> x = N.indices(" ".join(f"x{n}" for n in range(15)))
>>> chain = define("y", [x[0]], prod((A[x[n], x[n + 1]] for n in range(14)), start=v[x[14]]))
>>> optimize(chain, sizes={N: 100}).flops
280000
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from .operands import Operands, Splits


def cheaper_path(network: Operands, bound: float, most: int, *, outer_products: bool) -> tuple[Splits | None, int]:
    """The best path, if it is below the `bound` and takes at `most` so many splits to find; and those that it took."""
    by_size: list[list[int]] = [[], network.sets]
    prices, halves, count = dict.fromkeys(network.sets, 0.0), Splits(), 0
    for size in range(2, len(network.sets) + 1):
        by_size.append([])
        for left, right in _splits(network, by_size, size, outer_products):
            if (count := count + 1) > most:
                return None, count
            least, price = prices.get(left | right, bound), prices[left] + prices[right]
            if price < least and (price := price + network.price(left, right)) < least:
                by_size[size] += [left | right] * (left | right not in prices)
                prices[left | right], halves[left | right] = price, (min(left, right), max(left, right))
    return _path(halves, network.whole) or None, count


def _splits(network: Operands, by_size: list[list[int]], size: int, outer_products: bool) -> Iterator[tuple[int, int]]:
    """The pairs of sets that are still in the running, and have so many operands between them."""
    free = frozenset(network.free)
    for smaller in range(1, size // 2 + 1):
        for left, right in itertools.product(by_size[smaller], by_size[size - smaller]):
            is_new = not left & right and (2 * smaller < size or left < right)
            if is_new and (outer_products or network.result(left).indices & network.result(right).indices - free):
                yield left, right


def _path(halves: Splits, whole: int) -> Splits:
    if whole not in halves:
        return {}
    return _path(halves, halves[whole][0]) | _path(halves, halves[whole][1]) | {whole: halves[whole]}
