"""Assembly: from a schedule, its layouts and its places in memory to a finished plan.

An intermediate that equals a definition takes its name, and the others are numbered:

>>> from tnmpcc.optimizer.samples import *
>>> print(plan_of(define("y", [i], A[i, j] * B[j, k] * v[k])))  # doctest: +NORMALIZE_WHITESPACE
once:
phase 0:
  x1[j] = B[j,k] v[k]                                                     8.00e+04  2 N²
  y[i] = A[i,j] x1[j]                                                     8.00e+04  2 N²
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction

from ...algebra import Sizes, Tensor
from ...algebra.expressions import Identity, Ones
from ...errors import NetworkError
from ..blocks import Blocks
from ..graph import HOISTED, Graph
from ..ordering.search import Search
from ..plan import Loop, Phase, Plan, Storage
from ..steps import Step, Temporary
from .layouts import Layouts
from .loops import redirected
from .memory import Allocation
from .sequence import Schedule, Unit
from .symmetry import symmetries_of


def named(graph: Graph, names: Mapping[Tensor, str], sizes: Sizes) -> Graph:
    """Return the graph with a readable name on every intermediate: its definition's, or else a numbered one.

    Each also gets the symmetries that follow from its operands'.
    """
    taken = {*names.values(), *(tensor.name for tensor in graph.consumers)}
    numbered = (name for number in itertools.count(1) if (name := f"x{number}") not in taken)
    tensors: dict[Tensor, Tensor] = {}
    steps: dict[Tensor, Step] = {}
    for tensor, step in graph.steps.items():
        given = tensor.name or names.get(tensor)
        step = redirected(step, tensors)
        kind, label = (Tensor, given) if given else (Temporary, next(numbered))
        signs = symmetries_of(step, sizes)
        same, opposite = ([p for p in signs if signs[p] == sign] for sign in (1, -1))
        try:
            new = tensors[tensor] = kind(label, tensor.spaces, symmetry=same, antisymmetry=opposite)
        except NetworkError:  # they contradict each other, so it is zero
            new = tensors[tensor] = kind(label, tensor.spaces)
        steps[new] = replace(step, result=new.at(step.result.indices))
    outputs = [[tensors.get(x.tensor, x.tensor).at(x.indices) for x in phase] for phase in graph.outputs]
    return Graph(steps, outputs)


def assemble(schedule: Schedule, layouts: Layouts, allocation: Allocation, search: Search) -> Plan:
    problem = search.problem
    looped = schedule.looped
    graph = schedule.looped.graph

    def loop(unit: Unit) -> Loop:
        steps = tuple(allocation.steps[tensor] for tensor in unit)
        blocks = looped.blocks_of(unit[0])
        if blocks and steps[0].blocked:
            steps = tuple(replace(step, share=step.share * _share(step, blocks, problem.sizes)) for step in steps)
        return Loop(steps, blocks)

    def loops(phase: int) -> tuple[Loop, ...]:
        return tuple(loop(unit) for unit in schedule.units if looped.phase[unit[0]] == phase)

    storage = {
        tensor: Storage(
            order=layouts.order[tensor],
            entries=looped.entries(tensor),
            offset=allocation.offsets.get(tensor),
            in_slices=tensor in looped.in_slices,
            scratch_offset=allocation.scratch[tensor].offset,
            scratch_entries=allocation.scratch[tensor].entries,
        )
        for tensor in schedule.steps
    }
    inputs = {x: search.input_blocks.get(x, x) for x in graph.inputs if not isinstance(x, Identity | Ones)}
    return Plan(
        sizes=problem.sizes,
        inputs=inputs,
        constants=problem.constants.intersection(inputs),
        streamed=problem.streamed.intersection(inputs),
        sharded=problem.sharded.intersection(inputs),
        hoisted=Phase(loops(HOISTED)),
        phases=tuple(
            Phase(loops(phase), tuple(outputs), tuple(search.phases[phase]))
            for phase, outputs in enumerate(graph.outputs)
        ),
        storage=storage,
        workspace_bytes=problem.entry_bytes * allocation.entries,
        entry_bytes=problem.entry_bytes,
        bulky=problem.bulky,
        output_parts=problem.workers * problem.leaves_outputs,
        price=looped.price(problem.repeats),
        prices=problem.prices,
    )


def _share(step: Step, blocks: Blocks, sizes: Sizes) -> Fraction:
    return blocks.share([sizes.span(index.space) if index else None for index in step.blocked], step.once)
