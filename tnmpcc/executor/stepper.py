"""Takes steps: finds the part of each array that a step works on, and calls the kernel."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..algebra import Access, Index, Tensor
from ..algebra.expressions import Identity, Ones, indices_of
from ..errors import NetworkError
from ..optimizer.plan import Loop, Plan
from ..optimizer.steps import Load, Product, Step, Sum
from . import kernels
from .kernels import Operand


@dataclass
class StepProfile:
    """What one step has taken so far, over all slices and evaluations.

    Attributes:
        seconds (float): Wall time.
        flops (int): A multiplication and an addition are two.
        single_precision_flops (int): The part of those that was done in single precision.
        bytes (int): Of its operands and results.
    """

    seconds: float = 0.0
    flops: int = 0
    single_precision_flops: int = 0
    bytes: int = 0

    def add(self, other: StepProfile) -> None:
        for name, amount in vars(other).items():
            setattr(self, name, getattr(self, name) + amount)


class Stepper(ABC):
    """Subclasses say where the memory comes from."""

    def __init__(self, plan: Plan, profile: Mapping[Step, StepProfile], dtype: type = np.float64):
        self.plan, self.profile, self.dtype = plan, profile, dtype
        self.values: dict[Tensor, Any] = {}
        self.held: dict[Tensor, tuple[int, range]] = {}
        """For a tensor of which only a part is here: the axis that is cut, and the positions along it."""

    @abstractmethod
    def memory(self, offset: int | None, entries: int) -> np.ndarray:
        """A flat array of at least this many entries, which the plan puts at this offset in its workspace."""

    def run_loop(self, loop: Loop, part: range | None = None) -> None:
        """With `part`, only the slices in that range are computed, and only that much of each result is held."""
        for step in loop.steps:
            if self.plan.storage[step.result.tensor].sliced_axis is None:
                self._allocate(step, None if step.accumulates else part)
            if step.accumulates:
                self.values[step.result.tensor].fill(0.0)
        small = (self.values[step.result.tensor] for step in loop.steps if step.accumulates)
        totals = [(x, np.zeros(x.shape)) for x in small if x.dtype == np.float32 and x.size <= kernels.MOST_DOUBLED]
        for window in loop.windows(part):
            for step in loop.steps:
                if window is None or step.sliced is None or overlap(self.plan.sizes.span(step.sliced.space), window):
                    self._run_step(step, window)
            for piece, total in totals:
                total += piece
                piece.fill(0.0)
        for piece, total in totals:
            piece[...] = total

    def output(
        self, value: Access, request: Access, sliced: Index | None = None, window: range | None = None
    ) -> np.ndarray:
        return self._operand(value, sliced, window).along(indices_of([request])).astype(float, order="C")

    def _allocate(self, step: Step, window: range | None) -> None:
        tensor = step.result.tensor
        if window is not None and step.sliced:
            cut = overlap(self.plan.sizes.span(step.sliced.space), window)
            self.held[tensor] = step.result.indices.index(step.sliced), cut
        shape, storage = [len(span) for span in self._spans(tensor)], self.plan.storage[tensor]
        self.values[tensor] = shaped(self.memory(storage.offset, prod(shape)), shape, storage.order)

    def _run_step(self, step: Step, window: range | None) -> None:
        started = time.perf_counter()
        if self.plan.storage[step.result.tensor].sliced_axis is not None:
            self._allocate(step, window)
        out = self._operand(step.result, step.sliced, window)
        if isinstance(step, Load):
            self._load(step, out.array, window)
            operands, flops = [], 0
        else:
            operands = [self._operand(access, step.sliced, window) for access in step.operands]
            flops = self._compute(step, operands, out)
        profile = self.profile[step]
        profile.flops += flops
        profile.single_precision_flops += flops * (self.dtype is np.float32)
        profile.bytes += out.array.nbytes + sum(operand.array.nbytes for operand in operands)
        profile.seconds += time.perf_counter() - started

    def _compute(self, step: Step, operands: list[Operand], out: Operand) -> int:
        if isinstance(step, Sum):
            summands = [(weight, x) for (weight, _), x in zip(step.terms + step.denominator, operands, strict=True)]
            return kernels.combine(summands[: len(step.terms)], summands[len(step.terms) :], out)
        assert isinstance(step, Product)
        left, right = operands
        if step.matmul is None:
            return kernels.multiply(left, right, out)
        storage = self.plan.storage[step.result.tensor]
        scratch = self.memory(storage.scratch_offset, storage.scratch_entries)
        return kernels.contract(left, right, out, step.matmul, scratch, add=step.accumulates)

    def _load(self, step: Load, out: np.ndarray, window: range | None) -> None:
        source, span = self._array(step.source.tensor), self._spans(step.source.tensor)[0]
        start = overlap(span, window or span).start - span.start
        if isinstance(source, np.ndarray):
            out[...] = source[start : start + len(out)]
        else:
            source.read(start, out)

    def _spans(self, tensor: Tensor) -> list[range]:
        """The positions that the tensor's array holds along each axis."""
        spans = [self.plan.sizes.span(space) for space in tensor.spaces]
        if tensor in self.held:
            axis, spans[axis] = self.held[tensor]
        return spans

    def _array(self, tensor: Tensor) -> Any:
        if tensor not in self.values:
            if not isinstance(tensor, Identity | Ones):
                raise NetworkError(f"no array was given for {describe(tensor, self.plan).rstrip(',')}")
            make = np.eye if isinstance(tensor, Identity) else np.ones
            self.values[tensor] = make(self.plan.sizes[tensor.spaces[0]], dtype=self.dtype)
        return self.values[tensor]

    def _operand(self, access: Access, sliced: Index | None = None, window: range | None = None) -> Operand:
        array = self._array(access.tensor)
        if window or access.spaces != access.tensor.spaces:
            cuts = []
            for index, held in zip(access.indices, self._spans(access.tensor), strict=True):
                span = self.plan.sizes.span(index.space)
                span = overlap(span, window) if window and index is sliced else span
                cuts.append(slice(span.start - held.start, span.stop - held.start))
            array = array[(*cuts, ...)]
        if len(set(access.indices)) < len(access.indices):
            return _diagonal(array, access.indices)
        return Operand(array, access.indices)


def checked_input(tensor: Tensor, array: Any, plan: Plan, *, lazy: bool) -> Any:
    """If `lazy`, an array that can be read in slices is left where it is."""
    if not (lazy and hasattr(array, "read")):
        if np.iscomplexobj(array):
            raise NetworkError(f"the array for {describe(tensor, plan)} is complex")
        try:
            array = np.asarray(array, dtype=float, order="C")
        except (TypeError, ValueError):
            raise NetworkError(f"the value for {describe(tensor, plan)} is not an array of numbers") from None
    if tuple(array.shape) != (shape := plan.sizes.shape(tensor.spaces)):
        raise NetworkError(f"the array for {describe(tensor, plan)} has shape {array.shape}, not {shape}")
    return array


def describe(tensor: Tensor, plan: Plan) -> str:
    users = (step for step in plan.hoisted.steps + plan.steps if any(x.tensor is tensor for x in step.operands))
    spaces = ", ".join(space.symbol for space in tensor.spaces)
    return f"{tensor}({spaces})" + next((f", used by {step.equation} in {step}," for step in users), "")


def shaped(memory: np.ndarray, shape: Sequence[int], order: Sequence[int]) -> np.ndarray:
    """An array at the start of the memory, whose axes lie there in the given order."""
    stored = memory[: prod(shape)].reshape([shape[axis] for axis in order])
    return stored.transpose([order.index(axis) for axis in range(len(shape))])


def overlap(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


def _diagonal(array: np.ndarray, indices: tuple[Index, ...]) -> Operand:
    lengths = dict(zip(indices, array.shape, strict=True))
    strides = [sum(s for s, other in zip(array.strides, indices, strict=True) if other is x) for x in lengths]
    return Operand(as_strided(array, list(lengths.values()), strides, writeable=False), tuple(lengths))
