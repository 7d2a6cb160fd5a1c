"""The local runner: binds arrays to a plan and runs it in one workspace."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..algebra import Space, Tensor
from ..errors import NetworkError
from ..optimizer.plan import DOUBLE, SINGLE, Phase, Plan
from ..optimizer.steps import Step
from .compiled import switch
from .guard import Guard
from .reduction import run_reduction
from .small_steps import SmallStep, SmallSteps
from .stepper import Stepper, StepProfile, checked_input, describe, shaped
from .threads import one_pool
from .validation import by_key

Arrays = Mapping[Any, Any]
"""Arrays by their `Tensor`, or by the block that was declared for them."""
WORTH_COMPILING = 2e9
"""The price of a plan that turns the compiled kernels on."""


class Workspace:
    """The memory that intermediates live in. Executors that never run at the same time can share one."""

    def __init__(self) -> None:
        self._memory = np.empty(0)
        self.user: object = None
        """Marks the evaluation whose intermediates are in here now."""

    def reserve(self, size_in_bytes: int) -> np.ndarray:
        if self._memory.nbytes < size_in_bytes:
            self.release()
            self._memory = np.empty(-(-size_in_bytes // DOUBLE))
        return self._memory

    def release(self) -> None:
        self._memory = np.empty(0)
        self.user = None


class BaseExecutor:
    """What the local runner and the Dask one have in common."""

    def __init__(self, plan: Plan, profile: dict[Step, StepProfile] | None):
        self.plan = plan
        self.profile = {} if profile is None else profile
        """By step. Executors that are given the same one add to it."""
        for step in plan.hoisted.steps + plan.steps:
            self.profile.setdefault(step, StepProfile())

    def start(self, *, rough: bool = False) -> Any:
        """Begin an evaluation that runs phase by phase.

        Args:
            rough: Allow single precision. The outputs are in double precision either way.
        """
        raise NotImplementedError

    def run(self, arrays: Arrays | None = None, *, rough: bool = False) -> list[np.ndarray]:
        """Evaluate all phases.

        Args:
            arrays: The inputs that are not constants, by tensor or by name.
            rough: Allow single precision.

        Returns:
            The outputs, in the order in which they were asked for.
        """
        evaluation = self.start(rough=rough)
        return [output for _ in self.plan.phases for output in evaluation.advance({} if arrays is None else arrays)]


class Executor(BaseExecutor):
    """Evaluates one plan in this process, any number of times. Hoisted steps run once, when it is made.

    Args:
        plan: From `optimize`.
        constants: The arrays of the plan's constants, by tensor or by name.
        workspace: Memory to share with other executors.
        profile: A dict of `StepProfile`s by step, to add to.
        check: Verify declared symmetries, and that a constant which is given again is unchanged.

    Attributes:
        profile (dict): A `StepProfile` for each step.

    Raises:
        NetworkError: An array is missing, complex, of the wrong shape, or fails a check.

    Examples:
        >>> from tnmpcc.optimizer.samples import *
        >>> plan = optimize(define("y", [i], A[i, j] * v[j]), sizes={N: 2}, constants=[A])
        >>> Executor(plan, {A: [[1, 2], [3, 4]]}).run({v: [1, 1]})
        [array([3., 7.])]
    """

    def __init__(
        self,
        plan: Plan,
        constants: Arrays | None = None,
        *,
        workspace: Workspace | None = None,
        profile: dict[Step, StepProfile] | None = None,
        check: bool = True,
    ):
        if not isinstance(plan, Plan):
            raise NetworkError(f"Executor takes a plan, not {plan!r}. Make one with optimize(equation, sizes=...).")
        super().__init__(plan, profile)
        if plan.price > WORTH_COMPILING:
            switch.turn_on()
        self.guard = Guard(plan, partial(Executor, check=False)) if check else None
        self.workspace = workspace or Workspace()
        self._small_steps = SmallSteps()
        hoisting = Evaluation(self, {})
        hoisting.bind(hoisting.admitted(constants), plan.constants)
        hoisting.run_phase(plan.hoisted)
        transient = {tensor for tensor, storage in plan.storage.items() if storage.offset is not None}
        self._constants = {tensor: array for tensor, array in hoisting.values.items() if tensor not in transient}

    def start(self, *, rough: bool = False, sizes: Mapping[Space, int] | None = None) -> Evaluation:
        """Begin an evaluation that runs phase by phase.

        Args:
            rough: Allow single precision.
            sizes: Smaller sizes than were planned for, of spaces that no constant has, such as a quadrature's.
        """
        # Single precision frees half of the workspace, which must hold the converted inputs.
        single = rough and self.plan.input_bytes + self.plan.hoisted_bytes <= self.plan.workspace_bytes
        evaluation = Evaluation(self, self._constants, np.float32 if single else np.float64, sizes)
        if evaluation.dtype is np.float64:
            evaluation.small_steps = self._small_steps.of(evaluation.plan)
        return evaluation


class Evaluation(Stepper):
    """One evaluation of a plan with several phases. Get it from `Executor.start`."""

    def __init__(
        self,
        executor: Executor,
        constants: Mapping[Tensor, Any],
        dtype: type = np.float64,
        sizes: Mapping[Space, int] | None = None,
    ):
        plan = executor.plan.shrunk(sizes) if sizes else executor.plan
        super().__init__(plan, executor.profile, np.float32 if executor.plan.entry_bytes == SINGLE else dtype)
        self._workspace, self._guard = executor.workspace, executor.guard
        self._given: dict[Any, Any] = {}
        self._memory: np.ndarray = self._workspace.reserve(self.plan.workspace_bytes).view(self.dtype)
        self._unused = self._memory[self.plan.workspace_bytes // self.plan.entry_bytes :]
        self._workspace.user = self._token = object()
        self._phases = list(self.plan.phases)
        self.small_steps: Mapping[Step, SmallStep] = {}
        self.values.update({tensor: self._converted(tensor, array) for tensor, array in constants.items()})

    def advance(self, arrays: Arrays) -> list[np.ndarray]:
        """Run the next phase.

        Args:
            arrays: The inputs that this phase is the first to need.

        Returns:
            Its outputs.

        Raises:
            RuntimeError: No phase is left, or another evaluation has used the workspace meanwhile.
        """
        if not self._phases:
            raise RuntimeError("this evaluation has run all its phases")
        if self._workspace.user is not self._token:
            raise RuntimeError("another evaluation has used the workspace since this one's last phase")
        self.bind(self.admitted(arrays), [tensor for tensor in self.plan.inputs if tensor not in self.values])
        outputs = self.run_phase(self._phases.pop(0))
        if self._guard and not self._phases:
            self._guard.check_definitions(self._given)
        return outputs

    def admitted(self, arrays: Arrays | None) -> Arrays:
        if not self._guard:
            return arrays or {}
        self._given = self._guard.check_arrays(by_key(arrays, self.plan), self._given)
        return self._given

    def memory(self, offset: int | None, entries: int) -> np.ndarray:
        return np.empty(entries, self.dtype) if offset is None else self._memory[offset : offset + entries]

    def bind(self, arrays: Arrays, tensors: Iterable[Tensor]) -> None:
        for tensor in tensors:
            if (key := self.plan.inputs[tensor]) in arrays:
                array = checked_input(tensor, arrays[key], self.plan, lazy=tensor in self.plan.streamed)
                self.values[tensor] = self._converted(tensor, array)
            elif tensor in self.plan.constants:
                raise NetworkError(f"no array was given for the constant {describe(tensor, self.plan).rstrip(',')}")

    def run_phase(self, phase: Phase) -> list[np.ndarray]:
        with one_pool():
            for loop in phase.loops:
                if small := self.small_steps.get(loop.steps[0]):
                    small.run(self)
                elif not run_reduction(self, loop):
                    self.run_loop(loop)
        return [self.output(value, request) for value, request in zip(phase.outputs, phase.requests, strict=True)]

    def _converted(self, tensor: Tensor, array: Any) -> Any:
        """The array in this evaluation's precision, with the same layout."""
        if tensor in self.plan.streamed or array.dtype == self.dtype or not array.ndim:
            return array
        copy, self._unused = shaped(self._unused, array.shape, self.plan.order(tensor)), self._unused[array.size :]
        copy[...] = array
        return copy
