"""Hoisting: work on constants alone is done once, and every other step in the first phase that needs it.

Hoisted tensors stay in memory between evaluations, so they get only a share of it. The search for paths knows what
can be hoisted: here it multiplies the constant matrices, which it would not do for one evaluation.

>>> from tnmpcc.optimizer.samples import *
>>> show(define("y", [i], A[i, j] * B[j, k] * v[k]), constants=[A, B])
once: x1[i,k] = A[i,j] B[j,k]
y[i] = x1[i,k] v[k]
"""

from __future__ import annotations

from collections.abc import Container

from ...algebra import Tensor
from ..graph import HOISTED, Graph
from ..problem import Problem


def phases_of(graph: Graph, problem: Problem) -> dict[Tensor, int]:
    """When each step runs: once if it is constant and may be kept, else when it is first needed."""
    constants = graph.constants(problem.constants) if problem.repeats > 1 else set()
    hoistable = {tensor for tensor in graph.steps if tensor in constants and problem.may_hoist(tensor.spaces)}
    volume = problem.sizes.volume
    while True:
        phases = _first_needed(graph, hoistable)
        kept = [x for x in phases if x in hoistable and any(phases[y] != HOISTED for y in graph.consumers[x])]
        if sum(volume(tensor.spaces) for tensor in kept) <= problem.large:
            return phases
        # Together they take too much: give up the one that saves least, among those that matter.
        bulky = [tensor for tensor in kept if volume(tensor.spaces) * 4 * len(kept) > problem.large]
        hoistable.remove(min(bulky, key=lambda x: volume(index.space for index in graph.steps[x].indices)))


def _first_needed(graph: Graph, hoisted: Container[Tensor]) -> dict[Tensor, int]:
    needed = {x.tensor: phase for phase, group in reversed(list(enumerate(graph.outputs))) for x in group}
    phases: dict[Tensor, int] = {}
    for tensor in reversed(graph.steps):
        uses = [phases[consumer] for consumer in graph.consumers[tensor]]
        uses += [needed[tensor]] if tensor in needed else []
        phases[tensor] = HOISTED if tensor in hoisted else min(uses)
    return phases
