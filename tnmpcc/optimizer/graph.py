"""The steps of a plan as a directed acyclic graph, before they are put in order."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import networkx as nx

from ..algebra import Access, Tensor
from ..algebra.expressions import Identity, Ones
from .steps import Step

HOISTED = -1
"""The phase of the steps that run once, before any evaluation."""
_OUTPUTS = "outputs"


class Graph:
    """The steps that the outputs need, keyed by their results, each after those that it uses."""

    def __init__(self, steps: Mapping[Tensor, Step], outputs: Sequence[Sequence[Access]]):
        self.outputs = outputs
        self.output_tensors = {output.tensor for phase in outputs for output in phase}
        needs = nx.DiGraph()
        needs.add_node(_OUTPUTS)
        needs.add_edges_from((_OUTPUTS, output.tensor) for phase in outputs for output in phase)
        needs.add_edges_from((tensor, x.tensor) for tensor, step in steps.items() for x in step.operands)
        *order, _ = nx.dfs_postorder_nodes(needs, _OUTPUTS)
        needs.remove_nodes_from(set(needs) - set(order))
        self.needs = needs
        """A directed graph, with an edge from each tensor to each of its operands."""
        self.steps = {tensor: steps[tensor] for tensor in order if tensor in steps}
        self.consumers: dict[Tensor, list[Tensor]] = {tensor: [] for tensor in order}
        """Each as often as it reads the tensor."""
        for tensor, step in self.steps.items():
            for operand in step.operands:
                self.consumers[operand.tensor].append(tensor)

    def entangled(self, member: Tensor, loop: Mapping[Tensor, Tensor]) -> set[Tensor]:
        """The steps outside a member's loop that both need it and are needed by it, when each loop runs as one."""
        units = nx.DiGraph()
        units.add_node(own := loop[member])
        units.add_edges_from((loop.get(x, x), loop.get(y, y)) for x in self.steps for y in self.consumers[x])
        cycle = nx.ancestors(units, own) & nx.descendants(units, own)
        return {tensor for tensor in self.steps if loop.get(tensor, tensor) in cycle}

    def depending_on(self, tensors: Iterable[Tensor]) -> set[Tensor]:
        return {later for tensor in tensors for later in nx.ancestors(self.needs, tensor)}

    @cached_property
    def inputs(self) -> list[Tensor]:
        return [tensor for tensor in self.consumers if tensor not in self.steps]

    def constants(self, constant_inputs: Iterable[Tensor]) -> set[Tensor]:
        constants = {*constant_inputs, *(x for x in self.inputs if isinstance(x, Identity | Ones))}
        for tensor, step in self.steps.items():
            if all(operand.tensor in constants for operand in step.operands):
                constants.add(tensor)
        return constants
