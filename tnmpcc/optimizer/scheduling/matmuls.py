"""Matmuls: one product as matrix multiplications. Which indices become rows, columns and loops, and what is copied?

Indices that are neighbours in memory merge into one dimension. Those that cannot merge become a loop of BLAS calls,
unless a copy in a better order is cheaper. Here i and j merge, so there is one call and no copy:

>>> from tnmpcc.optimizer.samples import *
>>> matmul = plan_of(define("P", [i, j, k], T[i, j, l] * A[l, k])).steps[0].matmul
>>> matmul.loops, matmul.rows, matmul.inner, matmul.columns
((), (i, j), (l,), (k,))
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from ...algebra import Index
from ...algebra.expressions import indices_of
from ..prices import TRAFFIC, Extents, Prices
from ..steps import Matmul, Product

Group = tuple[Index, ...]


class MemoryOrder(NamedTuple):
    """The way in which an access lies in memory."""

    order: Group
    """The array's indices lie in this order, from the largest stride to the smallest."""
    follower: dict[Index, Index]
    """An index maps to its neighbour if the two can be merged into one without a copy."""
    dense: bool
    """This is false for a diagonal, whose smallest stride is not one."""


Views = tuple[MemoryOrder, MemoryOrder, MemoryOrder | None]
_OVERFLOW = 17_000.0
"""Each entry by which the copies exceed the spare memory pays this."""
_COPIES = sorted(itertools.product((False, True), repeat=3), key=sum)


def cheapest_matmul(
    step: Product, views: Views, extents: Extents, prices: Prices, spare: float = inf
) -> tuple[float, Matmul]:
    """Return the cheapest way to run a product in BLAS, and its price. Without a view, the result takes any layout.

    Copies of more than `spare` entries are a last resort.
    """
    left, right, _ = views
    volumes = [extents.volume(indices) for indices in (left.order, right.order, step.result.indices)]
    # In a product of a matrix with itself, one copy serves as both operands.
    memories = [volumes[0], 0, volumes[2]] if step.is_gram else volumes
    ideal = ideal_price(step, extents)
    best: tuple[float, Matmul] | None = None
    for copies in _COPIES:
        copied = sum(itertools.compress(memories, copies))
        overflow = _OVERFLOW * max(copied - spare, 0)
        if best and ideal + prices.in_runs * copied + overflow >= best[0]:
            continue
        if matmul := _as_matmul(step, views, copies, extents):
            price = _blas_price(matmul, extents, prices) + overflow
            price += _copy_price(matmul, views, copies, volumes, extents, prices)
            price += _turning_price(matmul, views, copies, volumes)
            if best is None or price < best[0]:
                best = price, matmul
    assert best is not None  # copying all three always works
    return best


def _as_matmul(step: Product, views: Views, copies: Sequence[bool], extents: Extents) -> Matmul | None:
    """Return rows, columns and loops that BLAS can take from the arrays that are not copied, if there are any."""
    (left, right, _) = views
    kept = step.result.indices
    a, b, c = (None if copy else view for view, copy in zip(views, copies, strict=True))
    inner, *more = _runs([index for index in left.order if index not in kept], a, b)
    if more or (a and not a.dense) or (b and not b.dense):
        return None
    rows = _longest([index for index in left.order if index not in right.order], a, c, extents)
    columns = _longest([index for index in right.order if index not in left.order], b, c, extents)
    for view, x, y in (a, rows, inner), (b, inner, columns), (c, rows, columns):
        if view and x and y and view.order[-1] not in (x[-1], y[-1]):
            return None
    loops = tuple([index for index in (c.order if c else kept) if index not in rows and index not in columns])
    mirrored = dict(zip(step.left.indices, step.right.indices, strict=True)) if step.is_gram else {}
    syrk = bool(rows) and not loops and copies[0] == copies[1] and tuple(map(mirrored.get, rows)) == columns
    syrk = syrk and (copies[2] or not step.accumulates)
    return Matmul(loops, rows, inner, columns, copies[0], copies[1] and not syrk, copies[2], syrk)


def _blas_price(matmul: Matmul, extents: Extents, prices: Prices) -> float:
    stack = [extents.volume([index]) for index in matmul.loops]
    price = prices.of_matrices(stack, *map(extents.volume, (matmul.rows, matmul.inner, matmul.columns)))
    return price * (0.55 if matmul.gram else 1)


def _copy_price(
    matmul: Matmul, views: Views, copies: Sequence[bool], volumes: Sequence[int], extents: Extents, prices: Prices
) -> float:
    """Return the price of a product's copies, and of the arrays that BLAS has to walk with a stride."""
    groups = (matmul.rows, matmul.inner), (matmul.inner, matmul.columns), (matmul.rows, matmul.columns)
    price = 0.0
    for view, copy, (x, y), volume in zip(views, copies, groups, volumes, strict=True):
        in_order = view is None or not view.order or view.order[-1] in x[-1:] + y[-1:]
        if copy and view is not None:
            price += volume * (prices.in_runs if in_order else prices.strided)
            price += prices.run * extents.volume(view.order[:-1])
        elif not in_order:
            price += volume * prices.strided
    return price


def _turning_price(matmul: Matmul, views: Views, copies: Sequence[bool], volumes: Sequence[int]) -> float:
    """Return the price of an operand that BLAS must transpose, since it does not end on the result's last index."""
    result = None if copies[2] else views[2]
    if not (matmul.rows and matmul.columns):
        return 0.0
    side = 0 if result and result.order[-1] in matmul.rows else 1
    operand = views[side]
    assert operand
    return TRAFFIC * volumes[side] if operand.order[-1] in matmul.inner else 0.0


def ideal_price(step: Product, extents: Extents) -> float:
    """Return a lower bound on the price, which is that of one matrix multiplication and no copy."""
    moved = sum(extents.volume(indices_of([access])) for access in (step.result, *step.operands))
    return (2 * extents.volume(step.indices) + TRAFFIC * moved) * (0.5 if step.is_gram else 1)


def _runs(indices: list[Index], first: MemoryOrder | None, second: MemoryOrder | None) -> list[Group]:
    """Return the indices in groups that both views can merge; None stands for a copy, which can merge any."""
    first, second = first or second, second or first
    if not (first and second and indices[1:]):
        return [tuple(indices)] if indices or not first else []
    runs: list[Group] = []
    for index in [index for index in first.order if index in indices]:
        if runs and first.follower.get(runs[-1][-1]) is index is second.follower.get(runs[-1][-1]):
            runs[-1] += (index,)
        else:
            runs.append((index,))
    return runs


def _longest(indices: list[Index], first: MemoryOrder | None, second: MemoryOrder | None, extents: Extents) -> Group:
    """Return the run to use as a matrix dimension: the one with a unit stride, or else the longest."""
    runs = _runs(indices, first, second)
    if len(runs) < 2:
        return runs[0] if runs else ()
    unit_strides = {view.order[-1] for view in (first, second) if view and view.order}
    return max(runs, key=lambda run: (not unit_strides.isdisjoint(run), extents.volume(run)))


def copy_orders(matmul: Matmul, left: Group, right: Group, result: Group) -> list[Group]:
    """Return the order in memory of each copy: loops first, and the original's last index still last if possible."""
    groups = [(matmul.rows, matmul.inner), (matmul.inner, matmul.columns), (matmul.rows, matmul.columns)]
    orders = []
    for original, (first, second) in zip((left, right, result), groups, strict=True):
        matrix = second + first if original and original[-1] in first else first + second
        orders.append(tuple(index for index in matmul.loops if index in original) + matrix)
    return orders
