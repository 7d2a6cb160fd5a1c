"""Factoring: common factors leave sums, where that is cheaper.

It looks at the last product of each term of a sum, groups the terms that have the same operand there, and adds their
other operands first. Here two matrix products become one:

>>> from tnmpcc.optimizer.samples import *
>>> show(define("Y", [i, k], A[i, j] * B[j, k] - 2 * A[i, l] * C[k, l]))
x1[k,j] = B[k,j] - 2 C[j,k]
Y[i,j] = A[i,k] x1[k,j]
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from ...algebra import Access, Index, Tensor
from ...algebra.expressions import indices_of
from ...algebra.spaces import fresh_indices
from ..graph import Graph
from ..prices import Extents
from ..problem import Problem
from ..steps import Product, Step, Sum


class _Split(NamedTuple):
    """One term of a sum, seen as a common factor times a rest."""

    product: Product
    common: Access
    rest: Access
    sign: int


def factor_sums(graph: Graph, problem: Problem, kept: set[Tensor]) -> Graph:
    steps = dict(graph.steps)
    # Only a product that nothing else needs, and that is not hoisted anyway, disappears when factored.
    hoisted = graph.constants(problem.constants) if problem.repeats > 1 else set()
    private = {x for x in steps if len(graph.consumers[x]) == 1} - graph.output_tensors - hoisted - kept
    pending = [tensor for tensor, step in steps.items() if isinstance(step, Sum)]
    while pending:
        total = steps[pending.pop()]
        if isinstance(total, Sum) and (new := _factor_once(total, steps, private, problem)[1]):
            steps.update((step.result.tensor, step) for step in new)
            pending += [step.result.tensor for step in new]
    return Graph(steps, graph.outputs)


def _factor_once(
    total: Sum, steps: dict[Tensor, Step], private: set[Tensor], problem: Problem
) -> tuple[float, list[Step]]:
    """Return what the most profitable common factor of a sum saves, and the steps that then replace the sum."""
    groups: dict[tuple[Access, frozenset[Index]], dict[int, _Split]] = {}
    candidates = [(n, term, steps[term.tensor]) for n, (_, term) in enumerate(total.terms) if term.tensor in private]
    if len(candidates) < 2 or total.function:
        return 0.0, []
    uses = Counter(tensor for _, _, step in candidates for tensor in {operand.tensor for operand in step.operands})
    for position, term, product in candidates:
        if isinstance(product, Product) and any(uses[operand.tensor] > 1 for operand in product.operands):
            for split in _splits(product, term):
                groups.setdefault((split.common, frozenset(split.rest.indices)), {}).setdefault(position, split)
    extents = Extents(problem.sizes)
    best: list[Step] = []
    most_saved = 0.0
    for group in groups.values():
        if len(group) > 1:
            new = _factored(total, group)
            old = [total, *(split.product for split in group.values())]
            saved = sum(problem.prices.of_step(step, extents) for step in old)
            saved -= sum(problem.prices.of_step(step, extents) for step in new)
            inner = new[0]
            assert isinstance(inner, Sum)
            # Taking out a small factor saves little itself, but may uncover a large one.
            saved += _factor_once(inner, steps, private, problem)[0]
            if saved > most_saved:
                best = new
                most_saved = saved
    return most_saved, best


def _splits(product: Product, term: Access) -> Iterator[_Split]:
    """Yield the ways to write a term as two factors, with summed indices named by their place on the first."""
    if term.spaces != term.tensor.spaces or len(set(term.indices)) < len(term.indices):
        return
    for sign, variant in term.signed_equivalents():
        free = dict(zip(product.result.indices, variant.indices, strict=True))
        for first, second in (product.operands, product.operands[::-1]):
            for flip, common in first.signed_equivalents():
                summed = [index for index in indices_of([common]) if index not in free]
                fresh = fresh_indices((index.space for index in summed), term.indices)
                names = {**free, **dict(zip(summed, fresh, strict=True))}
                yield _Split(product, common.renamed(names), second.renamed(names), sign * flip)


def _factored(total: Sum, group: dict[int, _Split]) -> list[Step]:
    first = next(iter(group.values()))
    indices = indices_of([first.rest])
    rest = Tensor("", [index.space for index in indices]).at(indices)
    terms = tuple((total.terms[position][0] * split.sign, split.rest) for position, split in group.items())
    inner = Sum(result=rest, terms=terms, equation=total.equation)
    others = tuple(term for position, term in enumerate(total.terms) if position not in group)
    if not others and not total.denominator:
        return [inner, replace(first.product, result=total.result, left=first.common, right=rest)]
    merged = Tensor("", total.result.spaces).at(total.result.indices)
    product = replace(first.product, result=merged, left=first.common, right=rest)
    return [inner, product, replace(total, terms=((1.0, merged), *others))]
