"""The steps of a plan as a directed acyclic graph, before they are put in order."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

from ..algebra import Access, Tensor
from ..algebra.expressions import Identity, Ones
from .steps import Step

HOISTED = -1
"""The phase of the steps that run once, before any evaluation."""


class Graph:
    """The steps that the outputs need, keyed by their results, each after those that it uses."""

    def __init__(self, steps: Mapping[Tensor, Step], outputs: Sequence[Sequence[Access]]):
        self.outputs = outputs
        self.output_tensors = {output.tensor for phase in outputs for output in phase}
        self.steps: dict[Tensor, Step] = {}
        self.consumers: dict[Tensor, list[Tensor]] = {}

        def visit(tensor: Tensor) -> None:
            if tensor in self.consumers:
                return
            self.consumers[tensor] = []
            if step := steps.get(tensor):
                for operand in step.operands:
                    visit(operand.tensor)
                    self.consumers[operand.tensor].append(tensor)
                self.steps[tensor] = step

        for phase in outputs:
            for output in phase:
                visit(output.tensor)

    @cached_property
    def inputs(self) -> list[Tensor]:
        return [tensor for tensor in self.consumers if tensor not in self.steps]

    def constants(self, constant_inputs: Iterable[Tensor]) -> set[Tensor]:
        constants = {*constant_inputs, *(x for x in self.inputs if isinstance(x, Identity | Ones))}
        for tensor, step in self.steps.items():
            if all(operand.tensor in constants for operand in step.operands):
                constants.add(tensor)
        return constants
