"""Takes steps: finds the part of each array that a step works on, and calls the kernel."""

from __future__ import annotations

import itertools
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..algebra import Access, Index, Tensor
from ..algebra.expressions import Identity, Ones, indices_of
from ..algebra.permutations import Permutation, permute
from ..errors import NetworkError
from ..optimizer.blocks import Block, overlap, part_of
from ..optimizer.plan import SINGLE, Loop, Plan
from ..optimizer.scheduling.symmetry import axes_moved_by
from ..optimizer.steps import Load, Product, Step, Sum
from . import entrywise, products
from .entrywise import Operand

Window = dict[Index, range]
"""The positions that some of a step's indices run over in one block."""


@dataclass
class StepProfile:
    """What one step has taken so far, over all slices and evaluations.

    Attributes:
        seconds (float): Wall time.
        flops (int): A multiplication and an addition are two.
        single_precision_flops (int): The part of those that was done in single precision.
        bytes (int): Of its operands and results.
        saved_flops (int): Those that were planned but not done, since an equal block could be copied.
    """

    seconds: float = 0.0
    flops: int = 0
    single_precision_flops: int = 0
    bytes: int = 0
    saved_flops: int = 0

    def add(self, other: StepProfile, times: int = 1) -> None:
        for name, amount in vars(other).items():
            setattr(self, name, getattr(self, name) + times * amount)


class Stepper(ABC):
    """Subclasses say where the memory comes from."""

    def __init__(self, plan: Plan, profile: Mapping[Step, StepProfile], dtype: type = np.float64):
        self.plan, self.profile, self.dtype = plan, profile, dtype
        self.values: dict[Tensor, Any] = {}
        self.progress: Callable[[float], None] | None = None
        """Told after each block what part of its loop is done."""
        self.held: dict[Tensor, dict[int, range]] = {}
        """For a tensor of which only a part is here: the axes that are cut, and the positions along them."""

    @abstractmethod
    def memory(self, offset: int | None, entries: int) -> np.ndarray:
        """A flat array of at least this many entries, which the plan puts at this offset in its workspace."""

    def run_loop(self, loop: Loop, part: tuple[int, int] | None = None) -> None:
        """With `part`, which is one of so many, only that share of the slices or blocks is computed.

        Of a result of slices, only that much is then held. One of blocks is whole, with zeros for the other shares.
        """
        if loop.blocks is None:
            self._allocate(loop.steps[0], {})
            self._run_step(loop.steps[0], {})
            return
        span = None if part is None or loop.span is None else part_of(loop.span, *part)
        blocks = loop.blocks if span is None else replace(loop.blocks, spans=(span,))
        numbers = range(blocks.count()) if part is None or span is not None else part_of(range(blocks.count()), *part)
        whole = [step for step in loop.steps if not self.plan.storage[step.result.tensor].in_slices]
        for step in whole:
            self._allocate(step, {} if span is None or step.accumulates else self._window(step, (span,)))
            if step.accumulates or len(numbers) < blocks.count():
                self.values[step.result.tensor].fill(0.0)
        sums = [self.values[step.result.tensor] for step in whole if step.accumulates]
        totals = [(x, np.zeros(x.shape)) for x in sums if x.dtype == np.float32 and x.size <= products.MOST_DOUBLED]
        for done, block in enumerate(itertools.islice(blocks, numbers.start, numbers.stop), 1):
            self._run_block(loop, block, blocks.images(block))
            if self.progress:
                self.progress(done / len(numbers))
            for array, total in totals:
                total += array
                array.fill(0.0)
        for array, total in totals:
            array[...] = total

    def output(self, value: Access, request: Access, window: Window | None = None) -> np.ndarray:
        return self._operand(value, window or {}).along(indices_of([request])).astype(float, order="C")

    def _run_block(self, loop: Loop, block: Block, images: list[tuple[int, ...]]) -> None:
        """All steps on the block; then, on each of its mirror images, those that do not run only once."""
        twins = loop.twins if len(set(block)) < len(block) else {}
        ran = [x for x in loop.steps if self._run_in_loop(x, block, len(images) if x.once else 1, twins.get(x, ()))]
        for step in ran:
            if step.once and not step.accumulates and not self.plan.storage[step.result.tensor].in_slices:
                self._copy_to_images(step, block, images[1:])
        again = [step for step in loop.steps if not step.once] if images[1:] else []
        read = {operand.tensor for step in again for operand in step.operands}
        mirrored = [(step, self.values[step.result.tensor]) for step in ran if step.once and step.result.tensor in read]
        signs = dict.fromkeys(ran, 1)
        for order in images[1:] if again else ():
            image = permute(block, order)
            for step, array in mirrored:
                permutation, sign = _mirror(step, order)
                if sign != signs[step]:
                    signs[step] = sign
                    np.negative(array, out=array)
                self.values[step.result.tensor] = array.transpose(permutation)
                self._hold(step, self._window(step, image))
            for step in again:
                self._run_in_loop(step, image, 1)

    def _copy_to_images(self, step: Step, block: Block, images: list[tuple[int, ...]]) -> None:
        """A symmetric result's other blocks are transposes of the one that was computed."""
        computed = self._operand(step.result, self._window(step, block)).array
        for order in images:
            permutation, sign = _mirror(step, order)
            image = self._operand(step.result, self._window(step, permute(block, order)))
            entrywise.combine([(sign, Operand(computed.transpose(permutation), image.indices))], [], image)

    def _run_in_loop(self, step: Step, block: Block, weight: int, twins: Sequence[Step] = ()) -> bool:
        """Says whether the step has any part in the block. One on a subspace may not."""
        window = self._window(step, block)
        if not all(window.values()):
            return False
        if self.plan.storage[step.result.tensor].in_slices:
            self._allocate(step, window)
        if twin := next((x for x in twins if self._window(x, block) == window), None):
            started, source, out = time.perf_counter(), *(self._operand(x.result, window) for x in (twin, step))
            entrywise.combine([(1.0, source)], [], out)
            self.profile[step].seconds += time.perf_counter() - started
            self.profile[step].saved_flops += _flops(step, [out, *(self._operand(x, window) for x in step.operands)])
        else:
            self._run_step(step, window, weight)
        return True

    def _window(self, step: Step, block: Block) -> Window:
        span = self.plan.sizes.span
        return {index: overlap(span(index.space), x) for index, x in zip(step.cuts, block, strict=True) if index}

    def _hold(self, step: Step, window: Window) -> None:
        self.held[step.result.tensor] = {step.result.indices.index(index): span for index, span in window.items()}

    def _allocate(self, step: Step, window: Window) -> None:
        tensor = step.result.tensor
        if window:
            self._hold(step, window)
        shape, storage = [len(span) for span in self._spans(tensor)], self.plan.storage[tensor]
        # A scalar is always in double precision: an energy needs more than seven digits.
        memory = self.memory(storage.offset, prod(shape)) if shape else np.empty(1)
        self.values[tensor] = shaped(memory, shape, storage.order)

    def _run_step(self, step: Step, window: Window, weight: int = 1) -> None:
        started = time.perf_counter()
        out = self._operand(step.result, window)
        operands = [] if isinstance(step, Load) else [self._operand(access, window) for access in step.operands]
        if isinstance(step, Load):
            self._load(step, out.array, window)
        elif isinstance(step, Product) and step.matmul and any(map(_is_zero, operands)):
            if not step.accumulates:
                out.array.fill(0.0)
            return
        else:
            self._compute(step, operands, out, weight)
        self._note(step, operands, out, started)

    def _note(self, step: Step, operands: list[Operand], out: Operand, started: float) -> None:
        self.profile[step].add(self._work(step, [out, *operands]))
        self.profile[step].seconds += time.perf_counter() - started

    def _work(self, step: Step, arrays: list[Operand]) -> StepProfile:
        flops = _flops(step, arrays)
        return StepProfile(0.0, flops, flops * (self.dtype is np.float32), sum([x.array.nbytes for x in arrays]))

    def _compute(self, step: Step, operands: list[Operand], out: Operand, weight: int) -> None:
        """A sum over blocks takes this one `weight` times, for its mirror images."""
        if isinstance(step, Sum):
            summands = [(factor, x) for (factor, _), x in zip(step.terms + step.denominator, operands, strict=True)]
            entrywise.combine(summands[: len(step.terms)], summands[len(step.terms) :], out)
            if step.function:
                _apply(step, out)
            return
        assert isinstance(step, Product)
        left, right = operands
        if step.matmul is None:
            entrywise.multiply(left, right, out)
            return
        alpha, beta = (float(weight), 1.0) if step.accumulates else (1.0, 0.0)
        is_precise = self.dtype is np.float32 and step.result.tensor in self._in_scalars
        scratch = self._scratch(step, [*operands, out])
        products.contract(left, right, out, step.matmul, scratch, alpha, beta, is_precise, is_block=bool(step.blocked))

    @cached_property
    def _in_scalars(self) -> set[Tensor]:
        """If one of these is small, its rounding errors are too few to cancel in an energy."""
        return {operand.tensor for step in self.plan.steps if not step.result.indices for operand in step.operands}

    def _scratch(self, step: Product, operands: list[Operand]) -> np.ndarray:
        storage = self.plan.storage[step.result.tensor]
        return self.memory(storage.scratch_offset, storage.scratch_entries)

    def _load(self, step: Load, out: np.ndarray, window: Window) -> None:
        source, spans = self.array(step.source.tensor), self._spans(step.source.tensor)
        cuts = tuple(map(within, self._wanted(step.result, window), spans))
        if isinstance(source, np.ndarray):
            out[...] = source[cuts]
        elif step.blocked:
            source.read_window(cuts, out)
        else:
            source.read(cuts[0].start, out)

    def _spans(self, tensor: Tensor) -> list[range]:
        """The positions that the tensor's array holds along each axis."""
        spans = [self.plan.sizes.span(space) for space in tensor.spaces]
        for axis, span in self.held.get(tensor, {}).items():
            spans[axis] = span
        return spans

    def array(self, tensor: Tensor) -> Any:
        """All that is held of a tensor. Deltas and ones are made when they are first asked for."""
        if tensor not in self.values:
            if not isinstance(tensor, Identity | Ones):
                raise NetworkError(f"no array was given for {describe(tensor, self.plan).rstrip(',')}")
            shape = self.plan.sizes.shape(tensor.spaces)
            is_delta = isinstance(tensor, Identity)
            self.values[tensor] = np.eye(shape[0], dtype=self.dtype) if is_delta else np.ones(shape, self.dtype)
        return self.values[tensor]

    def _wanted(self, access: Access, window: Window) -> list[range]:
        """The positions on each axis that a step reads or writes."""
        return [window[index] if index in window else self.plan.sizes.span(index.space) for index in access.indices]

    def _operand(self, access: Access, window: Window) -> Operand:
        array = self.array(access.tensor)
        if window or access.spaces != access.tensor.spaces:
            array = array[(*map(within, self._wanted(access, window), self._spans(access.tensor)), ...)]
        if len(set(access.indices)) < len(access.indices):
            return diagonal(array, access.indices)
        return Operand(array, access.indices)


def within(wanted: range, held: range) -> slice:
    """Where some positions lie on an axis that holds only a range of all."""
    return slice(wanted.start - held.start, wanted.stop - held.start)


def _flops(step: Step, arrays: list[Operand]) -> int:
    lengths = {index: n for x in arrays for index, n in zip(x.indices, x.array.shape, strict=True)}
    return sum(count * prod([lengths[index] for index in indices]) for count, indices in step.flops)


def _is_zero(operand: Operand) -> bool:
    """Amplitudes start as zero, and so do changes since an earlier point. Their products need not be computed."""
    array = operand.array
    return array.size > 1 << 18 and not (array[(0,) * array.ndim] or array[(-1,) * array.ndim] or array.any())


def _apply(step: Sum, out: Operand) -> None:
    assert step.function
    try:
        entrywise.apply(step.function.values, out)
    except (TypeError, ValueError) as error:
        raise NetworkError(
            f"the function {step.function} failed in {step} ({error}). It must take an array, and give real numbers "
            "of the same shape."
        ) from error


def _mirror(step: Step, order: tuple[int, ...]) -> tuple[Permutation, int]:
    """The transposition and the sign that turn a block of a result into its image with the ranges in this order."""
    permutation = axes_moved_by(step.result.tensor, [step.result.indices.index(x) for x in step.blocked], order)
    assert permutation
    return permutation, step.result.tensor.signs[permutation]


def checked_input(tensor: Tensor, array: Any, plan: Plan, *, lazy: bool) -> Any:
    """If `lazy`, an array that can be read in slices is left where it is."""
    if not (lazy and hasattr(array, "read")):
        if np.iscomplexobj(array):
            raise NetworkError(f"the array for {describe(tensor, plan)} is complex")
        try:
            array = np.asarray(array, dtype=np.float32 if plan.entry_bytes == SINGLE else float, order="C")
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


def diagonal(array: np.ndarray, indices: tuple[Index, ...]) -> Operand:
    lengths = dict(zip(indices, array.shape, strict=True))
    strides = [sum(s for s, other in zip(array.strides, indices, strict=True) if other is x) for x in lengths]
    return Operand(as_strided(array, list(lengths.values()), strides, writeable=False), tuple(lengths))
