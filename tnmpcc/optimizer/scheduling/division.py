"""Division: loops for the steps that are in none yet, so that several workers can each take a part of them.

A step is divided along the index that needs least traffic, or else repeated on every worker. A bulky result is always
divided, and the blocks of a loop are dealt out. Here each worker holds a part of the first axis of T, and so computes
those rows:

>>> from tnmpcc.optimizer.samples import *
>>> from tnmpcc.algebra import Sizes
>>> from tnmpcc.optimizer.planner import Problem, optimize_best
>>> on_four = Problem(Sizes({N: 1000}), constants=frozenset([T]), sharded=frozenset([T]), workers=4)
>>> _, plan = optimize_best([[define("Y", [i, j], T[i, j, k] * v[k])]], on_four)
>>> [step.sliced for step in plan.steps]
[i]
"""

from __future__ import annotations

from dataclasses import replace

from ...algebra import Access, Index, Tensor
from ..graph import Graph
from ..prices import LATENCY, NETWORK, Extents
from ..problem import Problem
from ..steps import Step
from .loops import LoopGraph

_PARTIAL = -1
"""This stands in place of an axis when each worker holds a partial sum of the whole tensor."""


def divide_among_workers(looped: LoopGraph, problem: Problem) -> LoopGraph:
    """Give each step in turn the index, or none, that is cheapest to divide with its operands where they then are."""
    steps = dict(looped.graph.steps)
    loop = dict(looped.loop)
    thickness = dict(looped.thickness)
    divided: dict[Tensor, int] = dict.fromkeys(problem.sharded, 0)
    # One worker gets the plan of two, so that its memory and its speed can be compared with theirs.
    workers = max(problem.workers, 2)

    def share(index: Index) -> int:
        return max(-(-problem.sizes[index.space] // workers), 1)

    def exchanged(step: Step) -> set[Access]:
        cut = (
            (x, divided[x.tensor]) for x in step.operands if x.tensor in divided and x.tensor not in looped.in_slices
        )
        return {x for x, axis in cut if axis == _PARTIAL or x.indices[axis] is not step.sliced}

    def price(step: Step) -> float:
        extents = Extents.of_slices(problem.sizes, step.sliced, share(step.sliced) if step.sliced else 0)
        read = {x for x in exchanged(step) if looped.is_bulky(x.tensor)}
        moved = [*{x.tensor for x in exchanged(step) - read}, *[step.result.tensor] * step.accumulates]
        # A divided result is likely to be needed whole by someone, though not as surely as a sum.
        later = 0.1 * NETWORK * looped.share(step.result.tensor) + LATENCY if step.sliced else 0
        traffic = sum(LATENCY + NETWORK * problem.sizes.volume(tensor.spaces) for tensor in moved)
        traffic += sum(LATENCY + NETWORK * extents.volume(x.indices) for x in read)
        return problem.prices.of_step(step, extents) / extents.passes + traffic + later

    def options(step: Step) -> list[Step]:
        if looped.is_bulky(step.result.tensor):
            longest = max(problem.sizes[index.space] for index in step.result.indices)
            indices = (x for x in step.result.indices if problem.sizes[x.space] >= min(longest, workers))
            return [replace(step, sliced=index) for index in indices]
        return [step, *(replace(step, sliced=index) for index in step.indices)]

    for tensor, step in looped.graph.steps.items():
        if not step.cuts:
            step = steps[tensor] = min(options(step), key=price)
            if step.sliced:
                loop[tensor] = tensor
                thickness[tensor] = share(step.sliced)
        for operand in {x.tensor for x in exchanged(step) if not looped.is_bulky(x.tensor)}:
            del divided[operand]
        if step.cuts:
            in_parts = step.sliced and not step.accumulates
            divided[tensor] = step.result.indices.index(step.sliced) if in_parts else _PARTIAL
    return replace(looped, graph=Graph(steps, looped.graph.outputs), loop=loop, thickness=thickness)
