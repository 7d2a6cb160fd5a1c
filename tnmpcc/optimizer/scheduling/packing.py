"""Packing: a product over a pair of indices in which one operand is symmetric takes half the flops.

Both operands are copied into the layout of `pairs`. If the second is symmetric too, a quarter of the flops is left.
A packed operand that is constant is hoisted in the place of the plain one, which then never exists whole:

>>> from tnmpcc.optimizer.samples import *
>>> from tnmpcc.algebra import Tensor
>>> m, n, q = N.indices("m n q")
>>> P = Tensor("P", [N] * 4, symmetry=[(1, 0, 3, 2)])
>>> ladder = define("Y", [i, j, k, l], P[i, j, m, n] * T[q, k, m] * T[q, l, n])
>>> plan = optimize(ladder, sizes={N: 100}, constants=[T], repeats=100)
>>> round(plan.flops / (2 * 100**6), 2), round(plan.hoisted_bytes / (8 * 100**4), 2)
(0.33, 0.6)
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from math import ceil, isqrt

from ...algebra import Access, Index, Tensor
from ..blocks import Blocks
from ..graph import Graph
from ..pairs import LEAST_STEPS, STRIPS, Packing, Side, has_pair_symmetry, kept_indices
from ..prices import Extents
from ..problem import Problem
from ..steps import Pack, Product, Temporary
from .halving import halved
from .loops import LoopGraph
from .sequence import Schedule


def packed(schedule: Schedule, budget: float, problem: Problem) -> Schedule:
    """Return the schedule with each product packed for which that saves time and stays within the budget."""

    def price(option: Schedule) -> float:
        return halved(option.looped).price(problem.repeats)

    def memory(option: Schedule) -> float:
        return option.peak + option.looped.lasting_entries(problem)

    most_memory = memory(schedule) + max(budget - schedule.peak, 0)
    for tensor in list(schedule.looped.graph.steps):
        trials = map(Schedule, _ways_to_pack(schedule.looped, tensor))
        if fitting := [trial for trial in trials if memory(trial) <= most_memory]:
            schedule = min(schedule, *fitting, key=price)
    return schedule


def _ways_to_pack(looped: LoopGraph, tensor: Tensor) -> Iterator[LoopGraph]:
    """Yield the graph with one product packed, for each of its operands that has the symmetry."""
    step = looped.graph.steps[tensor]
    if not (isinstance(step, Product) and step.packable_orders) or step.accumulates:
        return
    blocks = looped.blocks_of(tensor)
    if (blocks and blocks.is_reduction) or looped.price_of(tensor) < LEAST_STEPS * looped.prices.step:
        return
    for left, right in step.packable_orders:
        if left.tensor not in looped.in_slices and set(step.cuts).isdisjoint(left.indices):
            yield _with_packed_product(looped, replace(step, left=left, right=right))


def _with_packed_product(looped: LoopGraph, step: Product) -> LoopGraph:
    """Return the graph with a product on packed copies of its operands, of which the left one is symmetric."""
    tensor = step.result.tensor
    volume = Extents(looped.sizes).volume

    def triangle(pair: tuple[Index, ...]) -> Side:
        return Side(pair, ceil(volume(pair[:1]) / STRIPS))

    summed = triangle(step.summed)
    rows = triangle(kept_indices(step.left, step.summed))
    columns = Side(kept_indices(step.right, step.summed))
    if not step.cuts and has_pair_symmetry(step.right, step.summed):
        thickest = max(isqrt(looped.prices.largest_block // volume(step.summed)), 1)
        columns = Side(columns.indices, min(thickest, ceil(volume(columns.indices[:1]) / STRIPS)))

    left = _pack(step, step.left, Packing(rows, summed), is_weighted=True)
    right = _pack(step, step.right, Packing(columns, summed), is_weighted=False)
    right = replace(right, sliced=step.sliced, blocked=step.blocked, once=step.once)
    share = Fraction(left.packing.entries(volume) * columns.length(volume), volume(step.indices))
    product = replace(step, left=left.result, right=right.result, packings=(left.packing, right.packing), share=share)

    steps = looped.graph.steps | {new.result.tensor: new for new in (left, right, product)}
    phase = looped.phase | {new.result.tensor: looped.phase[tensor] for new in (left, right)}
    trial = replace(looped, graph=Graph(steps, looped.graph.outputs), phase=phase)
    if tensor not in looped.loop:
        return _packed_as_it_is_made(trial, right)
    copy = right.result.tensor
    return replace(trial, loop=looped.loop | {copy: looped.loop[tensor]}, in_slices=looped.in_slices | {copy})


def _pack(product: Product, operand: Access, packing: Packing, *, is_weighted: bool) -> Pack:
    result = Temporary(f"{operand.tensor.name}_packed", operand.spaces).at(operand.indices)
    terms = ((1.0, operand),)
    return Pack(
        result=result,
        terms=terms,
        packing=packing,
        is_weighted=is_weighted,
        equation=product.equation,
        term=product.term,
    )


def _packed_as_it_is_made(looped: LoopGraph, pack: Pack) -> LoopGraph:
    """Return the graph with a tensor packed in the phase that makes it, if nothing else reads that tensor.

    A product with a symmetric result is then made and packed in blocks, on one side of the diagonal only.
    """
    (source,) = pack.operands
    tensor = source.tensor
    copy = pack.result.tensor
    graph = looped.graph
    if tensor not in graph.steps or tensor in graph.output_tensors or graph.consumers[tensor] != [copy]:
        return looped
    looped = replace(looped, phase=looped.phase | {copy: looped.phase[tensor]})
    producer = graph.steps[tensor]
    columns, thickness = pack.packing.kept
    is_product = isinstance(producer, Product) and not producer.packings
    if thickness is None or not is_product or tensor in looped.loop or source.spaces != tensor.spaces:
        return looped

    cuts = tuple(producer.result.indices[source.indices.index(index)] for index in columns)
    steps = {tensor: replace(producer, blocked=cuts, once=True), copy: replace(pack, blocked=columns, once=True)}
    span = looped.sizes.span(columns[0].space)
    return replace(
        looped,
        graph=Graph(graph.steps | steps, graph.outputs),
        loop=looped.loop | dict.fromkeys(steps, copy),
        in_slices=looped.in_slices | {tensor},
        blocks=looped.blocks | {copy: Blocks((span, span), (thickness, thickness), symmetric=True)},
    )
