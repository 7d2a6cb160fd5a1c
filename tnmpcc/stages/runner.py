"""The one road on which every stage is evaluated: here or on the workers, with its outputs by name."""

from __future__ import annotations

import time
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..executor import Executor, Workspace
from ..executor.backends import NUMPY, Backend
from ..executor.copies import copy_on
from ..executor.dask.cluster import Cluster
from ..executor.dask.remote import RemoteExecutor
from ..executor.evaluation import BaseExecutor
from ..executor.kinds import is_tensor
from ..methods.amplitudes import Amplitudes
from ..optimizer.plan import DOUBLE, Plan
from .plans.stage import Planned

Arrays = Mapping[Any, Any]
Advance = Callable[[Arrays], list[Amplitudes]]
"""Such a function takes the inputs that the next phase is the first to need, and returns its groups of outputs."""


@contextmanager
def timing(timings: dict[str, float], name: str) -> Iterator[None]:
    """Return a context that adds its seconds to the entry of this name."""
    started = time.perf_counter()
    yield
    timings[name] = timings.get(name, 0.0) + time.perf_counter() - started


@dataclass
class BoundStage:
    """A stage with its constants, and with the work on them done."""

    planned: Planned
    executor: BaseExecutor
    backend: Backend = NUMPY
    left_on_device: Container[Any] = ()
    """The outputs with these keys are given as the back end's arrays. All others are NumPy's."""

    def start(
        self, precision: int = DOUBLE, points: int | None = None, progress: Callable[[float], None] | None = None
    ) -> Advance:
        """Begin an evaluation, in at most the plan's precision, and with at most its number of quadrature points."""
        planned = self.planned
        phases = iter(planned.outputs)
        if isinstance(self.executor, Executor):
            sizes = None if points is None else {planned.method.quadrature: points}
            evaluation = self.executor.start(rough=precision < DOUBLE, sizes=sizes)
        else:
            evaluation = self.executor.start()
        evaluation.progress = progress

        def advance(arrays: Arrays) -> list[Amplitudes]:
            layout = planned.layout
            found = iter(evaluation.advance(layout.for_plan(arrays) if layout is not None else arrays))
            unpacked = layout.from_plan if layout is not None else lambda array, _: array
            groups = [Amplitudes({key: unpacked(next(found), x) for key, x in group.items()}) for group in next(phases)]
            return [Amplitudes((key, self._delivered(key, x)) for key, x in group.items()) for group in groups]

        return advance

    def _delivered(self, key: Any, output: Any) -> Any:
        """Return an output, or each fragment's block of it, as the kind of array that the caller wants."""
        if isinstance(output, Amplitudes):
            return output.map(partial(self._delivered, key))
        if key in self.left_on_device:
            return self.backend.put(output, float)
        return self.backend.fetch(output) if is_tensor(output) else output

    def run(self, arrays: Arrays, precision: int = DOUBLE, points: int | None = None) -> list[Amplitudes]:
        """Evaluate a stage that has one phase, and return each group of its outputs."""
        return self.start(precision, points)(arrays)


@dataclass
class Runner:
    """Binds the stages of one calculation to their constants, and keeps account of their time."""

    cluster: Cluster | None = None
    backend: Backend = NUMPY
    workspace: Workspace = field(default_factory=Workspace)
    """All stages share one workspace, since they take turns."""
    profiles: dict[str, dict] = field(default_factory=dict)
    """Each stage has here what each of its steps has taken."""
    timings: dict[str, float] = field(default_factory=dict)
    """Each part of the calculation has its seconds here."""
    _executors: dict[tuple[str, int | None], Executor] = field(default_factory=dict)
    """Each stage's last executor is kept without its arrays, so that a stage is lowered only once."""

    def timing(self, name: str) -> AbstractContextManager[None]:
        """Return a context whose time counts for the part of this name."""
        return timing(self.timings, name)

    def bind(self, planned: Planned, constants: Arrays, fragment: int | None = None) -> BoundStage:
        """Return a stage that is ready to run on these constants. A stage for each fragment needs that one's number."""
        plan = planned.plan if fragment is None else planned.each[fragment]
        profile = self.profiles.setdefault(planned.stage.name, {})
        if self.cluster and planned.is_remote:
            here = (x for x in plan.sharded if isinstance(constants[plan.inputs[x]], np.ndarray))
            constants = {**constants, **{tensor: self.cluster.divide(constants[tensor]) for tensor in here}}
            return BoundStage(
                planned, RemoteExecutor(plan, constants, self.cluster, profile, self.backend), self.backend
            )
        constants = self._on_the_device(constants, plan)
        workspace = Workspace() if planned.stage.interrupts else self.workspace
        earlier = self._executors.get((planned.stage.name, fragment))
        if earlier and earlier.plan is plan:
            return BoundStage(planned, earlier.with_constants(constants, workspace), self.backend)
        executor = Executor(plan, constants, backend=self.backend, workspace=workspace, profile=profile, check=False)
        self._executors[planned.stage.name, fragment] = executor.without_constants()
        return BoundStage(planned, executor, self.backend)

    def _on_the_device(self, arrays: Arrays, plan: Plan) -> Arrays:
        """Return a plan's constants as the back end's arrays. Those that are streamed stay where they are."""
        if not self.backend.device:
            return arrays
        moved = dict(arrays)
        for tensor in plan.constants - plan.streamed:
            key = plan.inputs[tensor]
            if isinstance(arrays.get(key), np.ndarray):
                moved[key] = copy_on(self.backend, arrays[key], f"f{plan.entry_bytes}")
        return moved
