"""Lowering: one product as matrix multiplications. Which indices become rows, columns and loops, and what is copied?

Indices that are neighbours in memory merge into one dimension. Those that cannot merge become a loop of BLAS calls,
unless a copy in a better order is cheaper. Here i and j merge, so there is one call and no copy:

>>> from tnmpcc.optimizer.samples import *
>>> matmul = plan_of(define("P", [i, j, k], T[i, j, l] * A[l, k])).steps[0].matmul
>>> matmul.loops, matmul.rows, matmul.inner, matmul.columns
((), (i, j), (l,), (k,))
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from math import inf
from typing import NamedTuple

from ...algebra import Index
from ...algebra.expressions import indices_of
from ..prices import IN_RUNS, RUN, STRIDED, TRAFFIC, Extents, matmul_price
from ..steps import Matmul, Product

Group = tuple[Index, ...]


class View(NamedTuple):
    """How an access lies in memory."""

    order: Group
    """Its indices, from the largest stride to the smallest."""
    follower: dict[Index, Index]
    """The pairs of neighbouring indices that can be merged into one without a copy."""
    dense: bool
    """False for a diagonal, whose smallest stride is not one."""


Views = tuple[View, View, View | None]
_OVERFLOW = 100 * STRIDED
_COPIES = sorted(itertools.product((False, True), repeat=3), key=sum)


def lower(
    step: Product, left: View, right: View, result: View | None, extents: Extents, spare: float = inf
) -> tuple[float, Matmul]:
    """The cheapest way to run a product in BLAS, and its price. Without a view, the result takes any layout.

    Copies of more than `spare` entries are a last resort.
    """
    views = left, right, result
    volumes = [extents.volume(indices) for indices in (left.order, right.order, step.result.indices)]
    ideal = ideal_price(step, extents)
    best: tuple[float, Matmul] | None = None
    for copies in _COPIES:
        copied = copies[0] * volumes[0] + copies[1] * volumes[1] * (not step.is_gram) + copies[2] * volumes[2]
        overflow = _OVERFLOW * max(copied - spare, 0)
        if best and ideal + IN_RUNS * copied + overflow >= best[0]:
            continue
        if matmul := _as_matmul(step, views, copies, extents):
            price = _blas_price(step, matmul, extents) + overflow + _copy_price(matmul, views, copies, volumes, extents)
            if best is None or price < best[0]:
                best = price, matmul
    assert best is not None  # copying all three always works
    return best


def _as_matmul(step: Product, views: Views, copies: Sequence[bool], extents: Extents) -> Matmul | None:
    """Rows, columns and loops that BLAS can take from the arrays that are not copied, if there are any."""
    (left, right, _), kept = views, step.result.indices
    a, b, c = (None if copy else view for view, copy in zip(views, copies, strict=True))
    inner, *more = _runs(tuple(index for index in left.order if index not in kept), [a, b])
    if more or not all(view.dense for view in (a, b) if view):
        return None
    rows = _longest(tuple(index for index in left.order if index not in right.order), [a, c], extents)
    columns = _longest(tuple(index for index in right.order if index not in left.order), [b, c], extents)
    matrices = (a, rows, inner), (b, inner, columns), (c, rows, columns)
    if any(view and x and y and view.order[-1] not in (x[-1], y[-1]) for view, x, y in matrices):
        return None
    loops = tuple(index for index in (c.order if c else kept) if index not in rows + columns)
    mirrored = dict(zip(step.left.indices, step.right.indices, strict=True)) if step.is_gram else {}
    syrk = bool(rows) and not loops and copies[0] == copies[1] and tuple(map(mirrored.get, rows)) == columns
    syrk = syrk and (copies[2] or not step.accumulates)
    return Matmul(loops, rows, inner, columns, copies[0], copies[1] and not syrk, copies[2], syrk)


def _blas_price(step: Product, matmul: Matmul, extents: Extents) -> float:
    price = matmul_price(*map(extents.volume, (matmul.loops, matmul.rows, matmul.inner, matmul.columns)))
    return price * (0.55 if matmul.gram else 1)


def _copy_price(
    matmul: Matmul, views: Views, copies: Sequence[bool], volumes: Sequence[int], extents: Extents
) -> float:
    """Of the copies, and of the arrays that BLAS has to walk with a stride."""
    groups = (matmul.rows, matmul.inner), (matmul.inner, matmul.columns), (matmul.rows, matmul.columns)
    price = 0.0
    for view, copy, (x, y), volume in zip(views, copies, groups, volumes, strict=True):
        in_order = view is None or not view.order or view.order[-1] in x[-1:] + y[-1:]
        if copy and view is not None:
            price += volume * (IN_RUNS if in_order else STRIDED) + RUN * extents.volume(view.order[:-1])
        elif not in_order:
            price += volume * STRIDED
    return price


def ideal_price(step: Product, extents: Extents) -> float:
    """A lower bound: one matrix multiplication and no copy."""
    moved = sum(extents.volume(indices_of([access])) for access in (step.result, *step.operands))
    return (2 * extents.volume(step.indices) + TRAFFIC * moved) * (0.5 if step.is_gram else 1)


def _runs(indices: Group, views: Iterable[View | None]) -> list[Group]:
    """The indices in groups that all the views can merge; None stands for a copy, which can merge any."""
    fixed = [view for view in views if view]
    if not fixed:
        return [indices]
    runs: list[Group] = []
    for index in (index for index in fixed[0].order if index in indices):
        if runs and all(view.follower.get(runs[-1][-1]) is index for view in fixed):
            runs[-1] += (index,)
        else:
            runs.append((index,))
    return runs


def _longest(indices: Group, views: Sequence[View | None], extents: Extents) -> Group:
    """The run to use as a matrix dimension: the one with a unit stride, or else the longest."""
    runs = _runs(indices, views)
    if len(runs) == 1:
        return runs[0]
    unit_strides = [view.order[-1] for view in views if view and view.order]
    return max(runs, key=lambda run: (any(x in run for x in unit_strides), extents.volume(run)), default=())


def copy_orders(matmul: Matmul, left: Group, right: Group, result: Group) -> list[Group]:
    """The order in memory of each copy: loops first, and the original's last index still last if possible."""
    groups = [(matmul.rows, matmul.inner), (matmul.inner, matmul.columns), (matmul.rows, matmul.columns)]
    orders = []
    for original, (first, second) in zip((left, right, result), groups, strict=True):
        matrix = second + first if original and original[-1] in first else first + second
        orders.append(tuple(index for index in matmul.loops if index in original) + matrix)
    return orders
