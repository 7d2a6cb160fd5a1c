"""The executor that users call. It binds arrays to a plan, and evaluates that in one workspace."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..algebra import Access, Space, Tensor
from ..algebra.expressions import indices_of
from ..errors import NetworkError
from ..optimizer.plan import SINGLE, Phase, Plan
from ..optimizer.steps import Step
from .backends import Backend, choose_backend
from .guard import Guard
from .loops import LoweredLoop
from .lowering import Lowering
from .profile import StepProfile
from .runner import Memory, Progress, run_loop
from .threads import single_blas, thread_count
from .validation import by_key, checked_input, describe
from .workspace import Workspace

Arrays = Mapping[Any, Any]
"""Arrays are given by their `Tensor`, or by the block that was declared for them."""


class BaseExecutor:
    """The base of the executor in this process and of the one on Dask."""

    def __init__(self, plan: Plan, profile: dict[Step, StepProfile] | None):
        self.plan = plan
        self.profile = {} if profile is None else profile
        """Each step has its `StepProfile` here. Executors that are given the same dict add to it."""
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
        backend: "numba" compiles the sums, and "numpy" compiles nothing. "auto" takes the first for a large plan.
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
        backend: str | Backend = "auto",
        workspace: Workspace | None = None,
        profile: dict[Step, StepProfile] | None = None,
        check: bool = True,
    ):
        if not isinstance(plan, Plan):
            raise NetworkError(f"Executor takes a plan, not {plan!r}. Make one with optimize(equation, sizes=...).")
        super().__init__(plan, profile)
        self.backend = choose_backend(backend, plan.price)
        self.workspace = workspace or Workspace()
        self._checks = check
        self._programs: dict[tuple, Program] = {}
        self._hoist(constants)

    def with_constants(self, constants: Arrays, workspace: Workspace) -> Executor:
        """Return an executor of the same plan for other constants. It takes over the calls that were prepared here."""
        executor = copy.copy(self)
        executor.workspace = workspace
        executor._hoist(constants)
        return executor

    def without_constants(self) -> Executor:
        """Return an executor that holds no arrays, and serves only to be given new ones by `with_constants`."""
        executor = copy.copy(self)
        executor.guard = None
        executor.workspace = Workspace()
        executor.constants = {}
        return executor

    def _hoist(self, constants: Arrays | None) -> None:
        """Run the steps on constants alone, and keep their results beside the constants themselves."""
        plan = self.plan
        self.guard = Guard(plan, partial(Executor, backend=self.backend, check=False)) if self._checks else None
        self.constants: dict[Tensor, Any] = {}
        hoisting = Evaluation(self, self._program(plan, is_rough=False))
        hoisting.bind(hoisting.admitted(constants), plan.constants)
        hoisting.run_phase(plan.hoisted)
        transient = {tensor for tensor, storage in plan.storage.items() if storage.offset is not None}
        held = hoisting.memory.tensors | hoisting.memory.sources
        self.constants = {tensor: array for tensor, array in held.items() if tensor not in transient}

    def _program(self, plan: Plan, *, is_rough: bool) -> Program:
        """Return the plan's calls in its present sizes, for the threads that are at hand now."""
        dtype = np.float32 if is_rough or plan.entry_bytes == SINGLE else np.float64
        threads = thread_count()
        key = dtype, threads, *plan.sizes.lengths.values()
        if key not in self._programs:
            self._programs[key] = Program(plan, self.backend, dtype, threads)
        return self._programs[key]

    def start(self, *, rough: bool = False, sizes: Mapping[Space, int] | None = None) -> Evaluation:
        """Begin an evaluation that runs phase by phase.

        Args:
            rough: Allow single precision.
            sizes: Smaller sizes than were planned for, of spaces that no constant has, such as a quadrature's.
        """
        plan = self.plan
        # Single precision frees half of the workspace, which must hold the converted inputs.
        is_rough = rough and plan.input_bytes + plan.hoisted_bytes <= plan.workspace_bytes
        return Evaluation(self, self._program(plan.shrunk(sizes or {}), is_rough=is_rough))


class Program:
    """A plan in one precision, with the lowered loops of each phase that has run so far."""

    def __init__(self, plan: Plan, backend: Backend, dtype: Any, threads: int):
        self.plan = plan
        self.lowering = Lowering(plan, backend, dtype, threads)
        self._for_one_thread = Lowering(plan, backend, dtype, threads=1)
        self._loops: dict[int, list[LoweredLoop]] = {}

    def loops(self, phase: Phase) -> list[LoweredLoop]:
        """Return the lowered loops of a phase. Each thread of a reduction runs its calls alone."""
        if id(phase) not in self._loops:
            self._loops[id(phase)] = [
                LoweredLoop(loop, self._for_one_thread if loop.is_reduction else self.lowering) for loop in phase.loops
            ]
        return self._loops[id(phase)]


class Evaluation:
    """One evaluation of a plan with several phases. Get it from `Executor.start`."""

    def __init__(self, executor: Executor, program: Program):
        plan = program.plan
        self.plan = plan
        self.progress: Progress | None = None
        self._executor = executor
        self._program = program
        self._phases = list(plan.phases)
        self._given: dict[Any, Any] = {}

        workspace = executor.workspace.reserve(plan.workspace_bytes).view(program.lowering.dtype)
        self._token = object()
        executor.workspace.user = self._token
        self._unused = workspace[plan.workspace_bytes // plan.entry_bytes :]
        self.memory = Memory(plan, executor.backend, workspace)
        for tensor, array in executor.constants.items():
            self._keep(tensor, array)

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
        if self._executor.workspace.user is not self._token:
            raise RuntimeError("another evaluation has used the workspace since this one's last phase")
        held = self.memory.tensors | self.memory.sources
        self.bind(self.admitted(arrays), [tensor for tensor in self.plan.inputs if tensor not in held])
        outputs = self.run_phase(self._phases.pop(0))
        if self._executor.guard and not self._phases:
            self._executor.guard.check_definitions(self._given)
        return outputs

    def admitted(self, arrays: Arrays | None) -> Arrays:
        """Return all arrays that this evaluation has been given, once any guard has checked the new ones."""
        if not self._executor.guard:
            return arrays or {}
        self._given = self._executor.guard.check_arrays(by_key(arrays, self.plan), self._given)
        return self._given

    def bind(self, arrays: Arrays, tensors: Iterable[Tensor]) -> None:
        """Take the arrays of these inputs, as far as they are given. A constant must be."""
        plan = self.plan
        for tensor in tensors:
            key = plan.inputs[tensor]
            if key in arrays:
                self._keep(tensor, checked_input(tensor, arrays[key], plan, lazy=tensor in plan.streamed))
            elif tensor in plan.constants:
                raise NetworkError(f"no array was given for the constant {describe(tensor, plan).rstrip(',')}")

    def run_phase(self, phase: Phase) -> list[np.ndarray]:
        """Run the loops of a phase, and return copies of its outputs."""
        with single_blas():
            for loop in self._program.loops(phase):
                run_loop(loop, self.memory, self._executor.profile, self.progress)
        return [self._output(value, request) for value, request in zip(phase.outputs, phase.requests, strict=True)]

    def _output(self, value: Access, request: Access) -> np.ndarray:
        view = self._program.lowering.view(value, {}).along(indices_of([request]))
        return self.memory.array(view).astype(float, order="C")

    def _keep(self, tensor: Tensor, array: Any) -> None:
        """Keep an input or a hoisted tensor as a flat array in this evaluation's precision."""
        if tensor in self.plan.streamed:
            self.memory.sources[tensor] = array
            return
        flat = array.reshape(-1)
        if not tensor.spaces:
            flat = flat.astype(np.float64)
        elif flat.dtype != self._unused.dtype:
            converted, self._unused = np.split(self._unused, [flat.size])
            converted[...] = flat
            flat = converted
        self.memory.tensors[tensor] = flat
