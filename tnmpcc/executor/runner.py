"""The local runner: binds arrays to a plan and takes its steps in order."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..algebra import Access, Index, Tensor
from ..algebra.expressions import Identity, Ones, indices_of
from ..errors import NetworkError
from ..optimizer.plan import ENTRY_BYTES, Phase, Plan
from ..optimizer.steps import Load, Product, Step, Sum
from . import kernels
from .kernels import Operand

Arrays = Mapping[Any, Any]
"""Arrays by their `Tensor`, or by the block that was declared for them."""


class Workspace:
    """The memory that intermediates live in. Executors that never run at the same time can share one."""

    def __init__(self) -> None:
        self._memory = np.empty(0)
        self.user: object = None
        """Marks the evaluation whose intermediates are in here now."""

    def reserve(self, size_in_bytes: int) -> np.ndarray:
        if self._memory.nbytes < size_in_bytes:
            self.release()
            self._memory = np.empty(size_in_bytes // ENTRY_BYTES)
        return self._memory

    def release(self) -> None:
        self._memory = np.empty(0)
        self.user = None


@dataclass
class StepProfile:
    """What one step has taken so far, over all slices and evaluations."""

    seconds: float = 0.0
    flops: int = 0
    single_precision_flops: int = 0
    """The part of `flops` that was done in single precision."""
    bytes: int = 0


class Executor:
    """Evaluates one plan, any number of times. Hoisted steps run once, when it is made."""

    def __init__(
        self,
        plan: Plan,
        constants: Arrays | None = None,
        *,
        workspace: Workspace | None = None,
        profile: dict[Step, StepProfile] | None = None,
    ):
        self.plan = plan
        self.workspace = workspace or Workspace()
        self.profile = {} if profile is None else profile
        """By step. Executors that are given the same one add to it."""
        for step in plan.hoisted.steps + plan.steps:
            self.profile.setdefault(step, StepProfile())
        self._constants: dict[Tensor, Any] = {}
        hoisting = Evaluation(self, self._constants)
        hoisting.bind(constants or {}, plan.constants)
        hoisting.run_phase(plan.hoisted)
        self._constants = {x: array for x, array in hoisting.values.items() if not hoisting.is_transient(x)}
        self.workspace.user = None

    def start(self, *, rough: bool = False) -> Evaluation:
        """An evaluation to be taken one phase at a time.

        If `rough`, it runs in single precision, provided that the half of the workspace which this frees can
        hold the converted inputs. The outputs are in double precision either way.
        """
        plan = self.plan
        single = rough and plan.input_bytes + plan.hoisted_bytes <= plan.workspace_bytes
        return Evaluation(self, self._constants, np.float32 if single else np.float64)

    def run(self, arrays: Arrays | None = None, *, rough: bool = False) -> list[np.ndarray]:
        """The outputs of all phases, in the order in which they were asked for."""
        evaluation = self.start(rough=rough)
        return [output for _ in self.plan.phases for output in evaluation.advance(arrays or {})]


class Evaluation:
    def __init__(self, executor: Executor, constants: Mapping[Tensor, Any], dtype: type = np.float64):
        self._plan = executor.plan
        self._profile = executor.profile
        self._workspace = executor.workspace
        self._memory: np.ndarray = self._workspace.reserve(self._plan.workspace_bytes).view(dtype)
        self._unused = self._memory[self._plan.workspace_bytes // ENTRY_BYTES :]
        self._workspace.user = self._token = object()
        self._phases = list(self._plan.phases)
        self.values = {tensor: self._converted(tensor, array) for tensor, array in constants.items()}

    def advance(self, arrays: Arrays) -> list[np.ndarray]:
        """Run the next phase, given the inputs that it is the first to need, and return its outputs."""
        if not self._phases:
            raise RuntimeError("this evaluation has run all its phases")
        if self._workspace.user is not self._token:
            raise RuntimeError("another evaluation has used the workspace since this one's last phase")
        self.bind(arrays, (tensor for tensor in self._plan.inputs if tensor not in self.values))
        phase = self._phases.pop(0)
        self.run_phase(phase)
        outputs = [
            self._operand(output).along(indices_of([request])).astype(float, order="C")
            for output, request in zip(phase.outputs, phase.requests, strict=True)
        ]
        if not self._phases:
            self.values.clear()
        return outputs

    def is_transient(self, tensor: Tensor) -> bool:
        return tensor in self._plan.storage and self._plan.storage[tensor].offset is not None

    def bind(self, arrays: Arrays, tensors: Iterable[Tensor]) -> None:
        for tensor in list(tensors):
            key = self._plan.inputs[tensor]
            if key in arrays:
                self.values[tensor] = self._converted(tensor, self._checked(tensor, arrays[key]))
            elif tensor in self._plan.constants:
                raise NetworkError(f"no array was given for the constant {self._describe(tensor)}")

    def _checked(self, tensor: Tensor, array: Any) -> Any:
        if not (tensor in self._plan.streamed and hasattr(array, "read")):
            if np.iscomplexobj(array):
                raise NetworkError(f"the array for {self._describe(tensor)} is complex")
            array = np.asarray(array, dtype=float, order="C")
        shape = self._plan.sizes.shape(tensor.spaces)
        if tuple(array.shape) != shape:
            raise NetworkError(f"the array for {self._describe(tensor)} has shape {array.shape}, not {shape}")
        return array

    def _converted(self, tensor: Tensor, array: Any) -> Any:
        """The array in this evaluation's precision, with the same layout."""
        if tensor in self._plan.streamed or array.dtype == self._memory.dtype:
            return array
        order = self._plan.storage[tensor].order if tensor in self._plan.storage else tuple(range(array.ndim))
        copy, self._unused = _shaped(self._unused, array.shape, order), self._unused[array.size :]
        copy[...] = array
        return copy

    def _describe(self, tensor: Tensor) -> str:
        users = (step for step in self._profile if any(x.tensor is tensor for x in step.operands))
        spaces = ", ".join(space.symbol for space in tensor.spaces)
        return f"{tensor}({spaces})" + next((f", used by {step.equation} in {step}," for step in users), "")

    def run_phase(self, phase: Phase) -> None:
        for loop in phase.loops:
            for step in loop.steps:
                if self._plan.storage[step.result.tensor].sliced_axis is None:
                    self._allocate(step.result.tensor, None)
                if step.accumulates:
                    self.values[step.result.tensor].fill(0.0)
            for window in loop.windows:
                for step in loop.steps:
                    self._run_step(step, window)

    def _run_step(self, step: Step, window: range | None) -> None:
        started = time.perf_counter()
        storage = self._plan.storage[step.result.tensor]
        if step.sliced and window and not _overlap(self._plan.sizes.span(step.sliced.space), window):
            return
        if storage.sliced_axis is not None:
            self._allocate(step.result.tensor, window)
        out = self._operand(step.result, step.sliced, window)
        if isinstance(step, Load):
            self._load(step, out.array, window)
            operands, flops = [], 0
        else:
            operands = [self._operand(access, step.sliced, window) for access in step.operands]
            flops = self._compute(step, operands, out, storage.scratch)
        profile = self._profile[step]
        profile.flops += flops
        profile.single_precision_flops += flops * (self._memory.dtype == np.float32)
        profile.bytes += out.array.nbytes + sum(operand.array.nbytes for operand in operands)
        profile.seconds += time.perf_counter() - started

    def _compute(self, step: Step, operands: list[Operand], out: Operand, scratch: int | None) -> int:
        if isinstance(step, Sum):
            summands = [(weight, x) for (weight, _), x in zip(step.terms + step.denominator, operands, strict=True)]
            return kernels.combine(summands[: len(step.terms)], summands[len(step.terms) :], out)
        assert isinstance(step, Product)
        left, right = operands
        if step.matmul is None:
            return kernels.multiply(left, right, out)
        memory = self._memory[scratch or 0 :]
        return kernels.contract(left, right, out, step.matmul, memory, add=step.accumulates)

    def _load(self, step: Load, out: np.ndarray, window: range | None) -> None:
        source = self._array(step.source.tensor)
        span = self._plan.sizes.span(step.source.spaces[0])
        start = _overlap(span, window or span).start - span.start
        if isinstance(source, np.ndarray):
            out[...] = source[start : start + len(out)]
        else:
            source.read(start, out)

    def _spans(self, tensor: Tensor, window: range | None) -> list[range]:
        """The positions that the tensor's array holds along each axis."""
        spans = [self._plan.sizes.span(space) for space in tensor.spaces]
        storage = self._plan.storage.get(tensor)
        if window and storage and storage.sliced_axis is not None:
            spans[storage.sliced_axis] = _overlap(spans[storage.sliced_axis], window)
        return spans

    def _allocate(self, tensor: Tensor, window: range | None) -> None:
        storage = self._plan.storage[tensor]
        shape = [len(span) for span in self._spans(tensor, window)]
        memory = np.empty(prod(shape)) if storage.offset is None else self._memory[storage.offset :]
        self.values[tensor] = _shaped(memory, shape, storage.order)

    def _array(self, tensor: Tensor) -> Any:
        if tensor not in self.values:
            if not isinstance(tensor, Identity | Ones):
                raise NetworkError(f"no array was given for {self._describe(tensor).rstrip(',')}")
            size = self._plan.sizes[tensor.spaces[0]]
            self.values[tensor] = (np.eye if isinstance(tensor, Identity) else np.ones)(size, dtype=self._memory.dtype)
        return self.values[tensor]

    def _operand(self, access: Access, sliced: Index | None = None, window: range | None = None) -> Operand:
        array = self._array(access.tensor)
        if window or access.spaces != access.tensor.spaces:
            cuts = []
            for index, held in zip(access.indices, self._spans(access.tensor, window), strict=True):
                span = self._plan.sizes.span(index.space)
                span = _overlap(span, window) if window and index is sliced else span
                cuts.append(slice(span.start - held.start, span.stop - held.start))
            array = array[(*cuts, ...)]
        if len(set(access.indices)) < len(access.indices):
            return _diagonal(array, access.indices)
        return Operand(array, access.indices)


def _shaped(memory: np.ndarray, shape: Sequence[int], order: Sequence[int]) -> np.ndarray:
    """An array at the start of the memory, whose axes lie there in the given order."""
    stored = memory[: prod(shape)].reshape([shape[axis] for axis in order])
    return stored.transpose([order.index(axis) for axis in range(len(shape))])


def _overlap(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


def _diagonal(array: np.ndarray, indices: tuple[Index, ...]) -> Operand:
    lengths = dict(zip(indices, array.shape, strict=True))
    strides = [sum(s for s, other in zip(array.strides, indices, strict=True) if other is x) for x in lengths]
    return Operand(as_strided(array, list(lengths.values()), strides, writeable=False), tuple(lengths))
