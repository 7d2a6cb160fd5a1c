"""The executor that users call. It binds arrays to a plan, and evaluates that in one workspace."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..algebra import Space, Tensor
from ..errors import NetworkError
from ..optimizer.plan import SINGLE, Phase, Plan
from ..optimizer.steps import Step
from .backends import Backend, choose_backend, wish_on
from .guard import Guard
from .kinds import device_of, is_tensor, is_tracked
from .lowering import DOUBLES
from .profile import StepProfile
from .program import Output, Program
from .runner import Memory, Progress, run_loop, running
from .threads import thread_count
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

    def run(self, arrays: Arrays | None = None, *, rough: bool = False) -> list[Any]:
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

    If any of its arrays is a tensor of PyTorch's, it runs on that tensor's device and gives tensors back. Those take
    part in autograd, through the plan's adjoint. Otherwise it gives NumPy's arrays. Outputs are in double precision.

    Args:
        plan: From `optimize`.
        constants: The arrays of the plan's constants, by tensor or by name.
        backend: "numba" compiles the sums, and "numpy" compiles nothing. "auto" takes the first for a large plan.
            "torch" runs on PyTorch, whatever the kind of the arrays.
        device: Run on this device of PyTorch's, such as "cuda". By default the tensors decide.
        workspace: Memory to share with other executors.
        profile: A dict of `StepProfile`s by step, to add to.
        check: Verify declared symmetries, and that a constant which is given again is unchanged.

    Attributes:
        profile (dict): A `StepProfile` for each step.

    Raises:
        NetworkError: An array is missing, complex, of the wrong shape, of another library, or fails a check.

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
        device: Any = None,
        workspace: Workspace | None = None,
        profile: dict[Step, StepProfile] | None = None,
        check: bool = True,
    ):
        if not isinstance(plan, Plan):
            raise NetworkError(f"Executor takes a plan, not {plan!r}. Make one with optimize(equation, sizes=...).")
        super().__init__(plan, profile)
        self._wish = backend if device is None else wish_on(backend, device)
        self.backend = self._backend_on(self._device_of(by_key(constants, plan)))
        self.workspace = workspace or Workspace()
        self._checks = check
        self._programs: dict[tuple, Program] = {}
        self._adjoints: Any = None
        self._hoist(constants)

    def _device_of(self, arrays: Arrays) -> str | None:
        """Return the device of the tensors among the plan's inputs, or None if there are no tensors."""
        return device_of(arrays[key] for key in self.plan.inputs.values() if key in arrays)

    def _backend_on(self, device: str | None) -> Backend:
        """Return the back end for tensors on this device. Without a device, return the one that was asked for."""
        if device is None:
            return choose_backend(self._wish, self.plan.price)
        if not (isinstance(self._wish, Backend) and self._wish.device):
            return choose_backend(wish_on(self._wish, device), self.plan.price)
        if self._wish.device != device:
            raise NetworkError(f"the executor is for the device {self._wish.device}, but a tensor lies on {device}")
        return self._wish

    def _move_to(self, backend: Backend) -> None:
        """Take another back end from now on, and give it the constants and what was hoisted."""
        if self._has_tensors:
            raise NetworkError(f"the constants lie on {self.backend.device}, but a tensor lies on {backend.device}")
        for tensor in self.constants.keys() - self.plan.streamed:
            array = self.backend.fetch(self.constants[tensor])
            self.constants[tensor] = backend.put(array, array.dtype)
        self.backend = backend
        self._programs = {}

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
        constants = by_key(constants, plan)
        given = [constants[key] for tensor, key in plan.inputs.items() if tensor in plan.constants and key in constants]
        if any(map(is_tracked, given)):
            raise NetworkError("a constant cannot require a gradient. Leave it out of the constants of `optimize`.")
        self._has_tensors = any(map(is_tensor, given))
        self.guard = Guard(plan, self._executor_for) if self._checks else None
        self.constants: dict[Tensor, Any] = {}
        hoisting = Evaluation(self, plan, is_rough=False)
        hoisting.bind(hoisting.admitted(constants), plan.constants)
        hoisting.run_phase(plan.hoisted)
        transient = {tensor for tensor, storage in plan.storage.items() if storage.offset is not None}
        held = hoisting.memory.tensors | hoisting.memory.sources
        self.constants = {tensor: array for tensor, array in held.items() if tensor not in transient}

    @property
    def _executor_for(self) -> Callable[[Plan], Executor]:
        """A function that makes an executor like this one, without checks, for another plan."""
        return partial(Executor, backend=self._wish, check=False)

    def _with_gradients(self, phase: int, arrays: Arrays, outputs: list[Any]) -> list[Any]:
        """Return a phase's outputs as results that PyTorch can trace back to these arrays."""
        from .autograd import Adjoints

        plan = self.plan
        self._adjoints = self._adjoints or Adjoints(plan, self._executor_for)
        constants = {plan.inputs[x]: self.constants[x] for x in plan.constants & plan.streamed}
        for tensor in plan.constants - plan.streamed:
            constants[plan.inputs[tensor]] = self.constants[tensor].reshape(plan.sizes.shape(tensor.spaces))
        return self._adjoints.attach(phase, {**arrays, **constants}, outputs)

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
        return Evaluation(self, plan.shrunk(sizes or {}), is_rough=is_rough)


class Evaluation:
    """One evaluation of a plan with several phases. Get it from `Executor.start`."""

    def __init__(self, executor: Executor, plan: Plan, *, is_rough: bool):
        self.plan = plan
        self.progress: Progress | None = None
        self._executor = executor
        self._is_rough = is_rough
        self._phases_done = 0
        self._checked: dict[Any, Any] = {}
        self._as_given: dict[Any, Any] = {}
        self._begin()

    def _begin(self) -> None:
        """Take the executor's workspace and its constants."""
        executor = self._executor
        backend = executor.backend
        plan = self.plan
        self._program = executor._program(plan, is_rough=self._is_rough)
        memory = executor.workspace.reserve(plan.workspace_bytes, backend)
        workspace = backend.reinterpret(memory, self._program.lowering.dtype)
        self._token = object()
        executor.workspace.user = self._token
        self._unused = workspace[plan.workspace_bytes // plan.entry_bytes :]
        self.memory = Memory(plan, backend, workspace)
        for tensor, array in executor.constants.items():
            self._keep(tensor, array)

    def advance(self, arrays: Arrays) -> list[Any]:
        """Run the next phase.

        Args:
            arrays: The inputs that this phase is the first to need.

        Returns:
            Its outputs.

        Raises:
            RuntimeError: No phase is left, or another evaluation has used the workspace meanwhile.
        """
        executor = self._executor
        phase = self._phases_done
        if phase == len(self.plan.phases):
            raise RuntimeError("this evaluation has run all its phases")
        if executor.workspace.user is not self._token:
            raise RuntimeError("another evaluation has used the workspace since this one's last phase")
        arrays = by_key(arrays, self.plan)
        self._follow_tensors(arrays)
        held = self.memory.tensors | self.memory.sources
        missing = [tensor for tensor in self.plan.inputs if tensor not in held]
        self.bind(self.admitted(arrays), missing)
        self._as_given |= {key: arrays[key] for key in map(self.plan.inputs.get, missing) if key in arrays}
        self._phases_done += 1
        outputs = self.run_phase(self.plan.phases[phase])
        if executor.guard and self._phases_done == len(self.plan.phases):
            executor.guard.check_definitions(self._checked)
        if any(map(is_tracked, self._as_given.values())):
            return executor._with_gradients(phase, self._as_given, outputs)
        gives_tensors = executor._has_tensors or any(map(is_tensor, self._as_given.values()))
        return outputs if gives_tensors else list(map(executor.backend.fetch, outputs))

    def _follow_tensors(self, arrays: Arrays) -> None:
        """Move to the device of any tensors among the arrays."""
        executor = self._executor
        device = executor._device_of(arrays)
        if device in (None, executor.backend.device):
            return
        backend = executor._backend_on(device)
        if self._phases_done:
            raise NetworkError(
                f"a tensor on {device} came after a phase that ran elsewhere. Give the executor that device."
            )
        executor._move_to(backend)
        self._begin()

    def admitted(self, arrays: Arrays) -> Arrays:
        """Return all arrays that this evaluation has been given, once any guard has checked the new ones."""
        if not self._executor.guard:
            return arrays
        self._checked = self._executor.guard.check_arrays(arrays, self._checked, self.memory.backend)
        return self._checked

    def bind(self, arrays: Arrays, tensors: Iterable[Tensor]) -> None:
        """Take the arrays of these inputs, as far as they are given. A constant must be."""
        plan = self.plan
        for tensor in tensors:
            key = plan.inputs[tensor]
            if key in arrays:
                array = checked_input(tensor, arrays[key], plan, self.memory.backend, lazy=tensor in plan.streamed)
                self._keep(tensor, array)
            elif tensor in plan.constants:
                raise NetworkError(f"no array was given for the constant {describe(tensor, plan).rstrip(',')}")

    def run_phase(self, phase: Phase) -> list[Any]:
        """Run the loops of a phase, and return copies of its outputs."""
        with running(self.memory):
            for loop in self._program.loops(phase):
                run_loop(loop, self.memory, self._executor.profile, self.progress)
            return [self._copy(output) for output in self._program.outputs(phase)]

    def _copy(self, output: Output) -> Any:
        array = self.memory.backend.allocate(output.view.size, DOUBLES).reshape(output.view.shape)
        if output.view.size:
            output.copy(self.memory.array(output.view), array)
        return array

    def _keep(self, tensor: Tensor, array: Any) -> None:
        """Keep an input or a hoisted tensor as a flat array in this evaluation's precision."""
        if tensor in self.plan.streamed:
            self.memory.sources[tensor] = array
            return
        flat = array.reshape(-1)
        if not tensor.spaces:
            flat = self.memory.backend.put(flat, DOUBLES)
        elif flat.dtype != self._unused.dtype:
            converted = self._unused[: len(flat)]
            self._unused = self._unused[len(flat) :]
            converted[...] = flat
            flat = converted
        self.memory.tensors[tensor] = flat
