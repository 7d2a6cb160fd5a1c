"""The steps of a plan as a directed acyclic graph, before they are put in order."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property

import networkx as nx

from ..algebra import Access, Tensor
from ..algebra.expressions import Identity, Ones
from .steps import Step

HOISTED = -1
"""The steps that run once, before any evaluation, have this phase."""


class Graph:
    """The steps that the outputs need, keyed by their results, each after those that it uses."""

    def __init__(self, steps: Mapping[Tensor, Step], outputs: Sequence[Sequence[Access]]):
        self.outputs = outputs
        self.output_tensors = {output.tensor for phase in outputs for output in phase}
        order = _after_their_operands([output.tensor for phase in outputs for output in phase], steps)
        self.steps = {tensor: steps[tensor] for tensor in order if tensor in steps}
        self.consumers: dict[Tensor, list[Tensor]] = {tensor: [] for tensor in order}
        """Each as often as it reads the tensor."""
        for tensor, step in self.steps.items():
            for operand in step.operands:
                self.consumers[operand.tensor].append(tensor)

    @cached_property
    def flow(self) -> nx.DiGraph:
        """The networkx graph that has an edge from each step's result to the results that are computed from it."""
        flow = nx.DiGraph()
        flow.add_nodes_from(self.steps)
        flow.add_edges_from((tensor, later) for tensor in self.steps for later in self.consumers[tensor])
        return flow

    def entangled(self, member: Tensor, loop: Mapping[Tensor, Tensor]) -> set[Tensor]:
        """Return the steps outside a member's loop that both need it and are needed by it, if each loop runs as one."""
        members: dict[Tensor, list[Tensor]] = {}
        for tensor in self.steps:
            members.setdefault(loop.get(tensor, tensor), []).append(tensor)

        def reached(neighbours: Callable[[Tensor], Iterable[Tensor]]) -> set[Tensor]:
            found = {loop[member]}
            pending = [loop[member]]
            while pending:
                new = {loop.get(y, y) for x in members.get(pending.pop(), ()) for y in neighbours(x)} - found
                found |= new
                pending += new
            return found

        cycle = reached(self.consumers.__getitem__) & reached(lambda x: [y.tensor for y in self.steps[x].operands])
        return {tensor for unit in cycle - {loop[member]} for tensor in members[unit]}

    def depending_on(self, tensors: Iterable[Tensor]) -> set[Tensor]:
        return {later for tensor in tensors for later in nx.descendants(self.flow, tensor)}

    @cached_property
    def inputs(self) -> list[Tensor]:
        return [tensor for tensor in self.consumers if tensor not in self.steps]

    def constants(self, constant_inputs: Iterable[Tensor]) -> set[Tensor]:
        constants = {*constant_inputs, *(x for x in self.inputs if isinstance(x, Identity | Ones))}
        for tensor, step in self.steps.items():
            if all(operand.tensor in constants for operand in step.operands):
                constants.add(tensor)
        return constants


def _after_their_operands(roots: Iterable[Tensor], steps: Mapping[Tensor, Step]) -> dict[Tensor, None]:
    """Depth first. A search makes hundreds of graphs, and building each in networkx would take a tenth of its time."""
    order: dict[Tensor, None] = {}
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        tensor, is_ready = pending.pop()
        if is_ready or tensor not in steps:
            order[tensor] = None
        elif tensor not in order:
            pending.append((tensor, True))
            pending += [(x.tensor, False) for x in reversed(steps[tensor].operands) if x.tensor not in order]
    return order
