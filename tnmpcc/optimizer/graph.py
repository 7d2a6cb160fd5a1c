"""The steps of a plan as a directed acyclic graph, before they are put in order."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping, Sequence
from functools import cached_property

from ..algebra import Access, Tensor
from ..algebra.expressions import Identity, Ones
from .problem import Problem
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

    def phases(self, problem: Problem) -> dict[Tensor, int]:
        """When each step runs: once if it is constant and may be kept, else when it is first needed."""
        constants = self.constants(problem.constants) if problem.repeats > 1 else set()
        hoistable = {tensor for tensor in self.steps if tensor in constants and problem.may_hoist(tensor.spaces)}
        volume = problem.sizes.volume
        while True:
            phases = self._phases(hoistable)
            kept = [x for x in phases if x in hoistable and any(phases[y] != HOISTED for y in self.consumers[x])]
            if sum(volume(tensor.spaces) for tensor in kept) <= problem.large:
                return phases
            # Together they take too much: give up the one that saves least, among those that matter.
            bulky = [tensor for tensor in kept if volume(tensor.spaces) * 4 * len(kept) > problem.large]
            hoistable.remove(min(bulky, key=lambda x: volume(index.space for index in self.steps[x].indices)))

    def _phases(self, hoisted: Container[Tensor]) -> dict[Tensor, int]:
        needed = {x.tensor: phase for phase, group in reversed(list(enumerate(self.outputs))) for x in group}
        phases: dict[Tensor, int] = {}
        for tensor in reversed(self.steps):
            uses = [phases[consumer] for consumer in self.consumers[tensor]]
            uses += [needed[tensor]] if tensor in needed else []
            phases[tensor] = HOISTED if tensor in hoisted else min(uses)
        return phases
