"""A whole plan as prepared calls, which are made when a phase first runs and then serve all evaluations."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..algebra import Access
from ..algebra.expressions import indices_of
from ..optimizer.plan import Phase, Plan
from .backends import Backend, Kernel
from .loops import LoweredLoop
from .lowering import DOUBLES, Lowering
from .operations import Combine
from .views import Scratch, View, dense_strides


class Output(NamedTuple):
    """Where an output lies, and the kernel that copies it to a dense array in double precision."""

    view: View
    copy: Kernel


class Program:
    """A plan in one precision, with the lowered loops of each phase that has run so far."""

    def __init__(self, plan: Plan, backend: Backend, dtype: Any, threads: int):
        self.plan = plan
        self.lowering = Lowering(plan, backend, dtype, threads)
        self._for_one_thread = Lowering(plan, backend, dtype, threads=1)
        self._loops: dict[int, list[LoweredLoop]] = {}
        self._outputs: dict[int, list[Output]] = {}

    def loops(self, phase: Phase) -> list[LoweredLoop]:
        """Return the lowered loops of a phase. Each thread of a reduction runs its calls alone."""
        if id(phase) not in self._loops:
            self._loops[id(phase)] = [
                LoweredLoop(loop, self._for_one_thread if loop.is_reduction else self.lowering) for loop in phase.loops
            ]
        return self._loops[id(phase)]

    def outputs(self, phase: Phase) -> list[Output]:
        """Return the outputs of a phase whose loops are lowered."""
        if id(phase) not in self._outputs:
            self._outputs[id(phase)] = list(map(self._output, phase.outputs, phase.requests))
        return self._outputs[id(phase)]

    def _output(self, value: Access, request: Access) -> Output:
        lowering = self.lowering
        view = lowering.view(value, {}).along(indices_of([request]))
        strides = dense_strides(view.shape, range(len(view.shape)))
        dense = View(Scratch("output", view.size, DOUBLES), DOUBLES, 0, view.shape, strides, view.indices)
        return Output(view, lowering.backend.combine(Combine((view,), (1.0,), 1, dense), lowering.threads))
