"""Lowering turns one step of a plan into prepared calls of a back end's kernels. It needs sizes, but no arrays.

A sum is one call. A product is one call too, with a further one for each copy that the plan asks for:

>>> from tnmpcc.executor.backends import NUMPY
>>> from tnmpcc.optimizer.samples import *
>>> plan = plan_of(define("P", [i, j, k], T[i, j, l] * A[l, k]))
>>> (call,) = Lowering(plan, NUMPY).calls(plan.steps[0], {})
>>> [view.shape for view in call.views]
[(40000, 200), (200, 200), (40000, 200)]
"""

from __future__ import annotations

import threading
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..algebra import Access, Index, Tensor
from ..errors import NetworkError
from ..optimizer.plan import Loop, Plan
from ..optimizer.scheduling.matmuls import copy_orders
from ..optimizer.steps import Load, Matmul, Product, Step, Sum
from .backends import Backend, Kernel
from .kinds import is_tensor
from .operations import Apply, Combine, Contract, Operation
from .profile import StepProfile
from .views import Excerpt, Place, Scratch, Span, View, dense_strides, within

Window = Mapping[Index, Span]
"""A window has the positions that some of a step's indices run over in one block. The others run over all."""
Summands = Sequence[tuple[float, View]]
DOUBLES = np.dtype(np.float64)


class Call(NamedTuple):
    """A kernel, with the views of the arrays that it takes. The last of them is the one that it writes."""

    step: Step
    kernel: Kernel
    views: tuple[View | Excerpt, ...]
    operation: Operation | None = None
    """The kernel does this, unless it reads an excerpt."""
    work: StepProfile = StepProfile()
    """Each run of the call adds this to the step's profile."""


class Lowering:
    """The lowering of one plan's steps for one back end, precision and number of threads.

    Attributes:
        places: The tensors of which only a part is in memory, or which are not in their own array, are listed here.
        lock: A thread holds this while it lowers a block, since that changes the places.
    """

    def __init__(self, plan: Plan, backend: Backend, dtype: Any = DOUBLES, threads: int = 1):
        self.plan = plan
        self.backend = backend
        self.dtype = np.dtype(dtype)
        self.threads = threads
        self.places: dict[Tensor, Place] = {}
        self.lock = threading.Lock()

    def dtype_of(self, tensor: Tensor) -> np.dtype:
        """Return a tensor's precision. A scalar is always in double, since an energy needs more than seven digits."""
        return self.dtype if tensor.spaces else DOUBLES

    def spans(self, access: Access, window: Window) -> tuple[Span, ...]:
        """Return the positions on each axis of an access that lie in the window."""
        span_of = self.plan.sizes.span
        return tuple([window[index] if index in window else Span(span_of(index.space)) for index in access.indices])

    def place(self, tensor: Tensor) -> Place:
        """Return where a tensor lies. Unless `places` says otherwise, it is whole and has an array of its own."""
        if tensor in self.places:
            return self.places[tensor]
        spans = [Span(self.plan.sizes.span(space)) for space in tensor.spaces]
        return Place.dense(tensor, self.dtype_of(tensor), spans, self.plan.order(tensor))

    def view(self, access: Access, window: Window) -> View:
        """Return the view of the entries of an access that lie in the window."""
        return self.place(access.tensor).view(access.indices, self.spans(access, window))

    def limits(self, loop: Loop) -> list[int]:
        """Return the positions at which a step of the loop begins or ends. A block across one needs its own calls."""
        spans = [self.plan.sizes.span(index.space) for step in loop.steps for index in step.cuts if index]
        return sorted({limit for span in spans for limit in (span.start, span.stop)})

    def calls(self, step: Step, window: Window, weight: float = 1.0) -> list[Call]:
        """Return the calls that compute a step in a window. A sum over blocks takes this one `weight` times."""
        out = self.view(step.result, window)
        if isinstance(step, Load):
            source = Excerpt(step.source.tensor, self.spans(step.result, window))
            whole = [self.plan.sizes.span(space) for space in step.source.tensor.spaces]
            return [Call(step, partial(_load, self.backend, whole), (source, out), None, self.work(step, [out]))]
        operands = [self.view(access, window) for access in step.operands]
        return self.calls_on(step, operands, out, weight, adds=step.accumulates)

    def calls_on(self, step: Step, operands: Sequence[View], out: View, weight: float, *, adds: bool) -> list[Call]:
        """Return the calls that compute a step on these views. A product that `adds` keeps what `out` holds."""
        if not out.size:
            return []
        if isinstance(step, Sum):
            calls = self._sum(step, operands, out)
        elif isinstance(step, Product) and step.matmul:
            return self.matrix_product(step, step.matmul, operands, out, weight, adds)
        else:
            left, right = operands
            calls = [self.combination(step, [(1.0, left)], out, [(1.0, right)], divides=False)]
        calls[0] = calls[0]._replace(work=self.work(step, [*operands, out]))
        return calls

    def combination(
        self, step: Step, first: Summands, out: View, second: Summands = (), *, divides: bool = True
    ) -> Call:
        """Return the call that writes a weighted sum, over or times any second one. Without terms it writes zeros."""
        order = out.memory_order
        terms = tuple([view.along(order) for _, view in (*first, *second)])
        weights = tuple([weight for weight, _ in (*first, *second)])
        operation = Combine(terms, weights, len(first), out.along(order), divides)
        return Call(step, self.backend.combine(operation, self.threads), operation.views, operation)

    def work(self, step: Step, views: Sequence[View]) -> StepProfile:
        """Return the flops and the bytes of a step on these views."""
        lengths = {index: length for view in views for index, length in zip(view.indices, view.shape, strict=True)}
        flops = sum([count * prod([lengths[index] for index in indices]) for count, indices in step.flops])
        in_single = 0 if self.dtype == DOUBLES else flops
        return StepProfile(0.0, flops, in_single, sum([view.size * view.dtype.itemsize for view in views]))

    def _sum(self, step: Sum, operands: Sequence[View], out: View) -> list[Call]:
        weights = [weight for weight, _ in step.terms + step.denominator]
        summands = list(zip(weights, operands, strict=True))
        count = len(step.terms)
        calls = [self.combination(step, summands[:count], out, summands[count:])]
        if step.function:
            operation = Apply(step.function.values, out.along(out.memory_order))
            kernel = self.backend.apply(operation, self.threads)
            calls.append(Call(step, partial(_apply, step, kernel), operation.views, operation))
        return calls

    def matrix_product(
        self, step: Product, matmul: Matmul, operands: Sequence[View], out: View, weight: float, adds: bool
    ) -> list[Call]:
        """Return a product's calls: the copies of its operands, the multiplication, and the copy of its result."""
        left, right = operands
        if not left.size:
            return [] if adds else [self.combination(step, [], out)]
        stand_ins = self._stand_ins(step, matmul, [left, right, out])
        left_copy, right_copy, out_copy = stand_ins
        calls = []
        for original, copy in zip(operands, stand_ins, strict=False):
            if copy:
                calls.append(self.combination(step, [(1.0, original)], copy))

        a = (left_copy or left).as_matrices(matmul.loops, matmul.rows, matmul.inner)
        c = (out_copy or out).as_matrices(matmul.loops, matmul.rows, matmul.columns)
        assert a and c
        b = (
            a.transposed()
            if matmul.gram
            else (right_copy or right).as_matrices(matmul.loops, matmul.inner, matmul.columns)
        )
        assert b
        is_precise = step.result.tensor in self._parts_of_scalars and not step.blocked
        operation = Contract(a, b, c, weight if adds and not out_copy else None, is_precise)
        kernel = self.backend.contract(operation, self.threads)
        calls.append(Call(step, kernel, operation.views, operation, self.work(step, [left, right, out])))

        if out_copy:
            terms = [(1.0, out), (weight, out_copy)] if adds else [(1.0, out_copy)]
            calls.append(self.combination(step, terms, out))
        return calls

    def _stand_ins(self, step: Product, matmul: Matmul, views: Sequence[View]) -> list[View | None]:
        """Return the view of a copy for each operand and for the result, or None where BLAS takes the original.

        The plan says which are copied. It cannot foresee the strides of a mirrored block or of a worker's piece, so
        those may need a further copy.
        """
        groups = [(matmul.rows, matmul.inner), (matmul.inner, matmul.columns), (matmul.rows, matmul.columns)]
        planned = matmul.copy_left, matmul.copy_right, matmul.copy_result
        is_copied = [
            is_planned or view.as_matrices(matmul.loops, *group) is None
            for view, is_planned, group in zip(views, planned, groups, strict=True)
        ]
        is_copied[1] &= not matmul.gram
        if not any(is_copied):
            return [None] * len(views)

        entries = sum([view.size for view, copied in zip(views, is_copied, strict=True) if copied])
        storage = self.plan.storage[step.result.tensor]
        offset = storage.scratch_offset if entries <= storage.scratch_entries else None
        scratch = Scratch("copies", entries, self.dtype, offset)
        orders = copy_orders(matmul, *(view.memory_order for view in views))
        stand_ins: list[View | None] = []
        start = 0
        for view, copied, order in zip(views, is_copied, orders, strict=True):
            if not copied:
                stand_ins.append(None)
                continue
            shape = view.along(order).shape
            stand_ins.append(View(scratch, self.dtype, start, shape, dense_strides(shape, range(len(shape))), order))
            start += view.size
        return stand_ins

    @cached_property
    def _parts_of_scalars(self) -> set[Tensor]:
        """The scalars and their operands. If one is small, its rounding errors are too few to cancel in an energy."""
        scalars = [step for step in self.plan.steps if not step.result.indices]
        return {access.tensor for step in scalars for access in (step.result, *step.operands)}


def _load(backend: Backend, whole: Sequence[range], excerpt: tuple[Any, Sequence[range]], out: Any) -> None:
    """Read some positions of a streamed input, which may be on disk, in this process's memory or on the device."""
    source, wanted = excerpt
    cuts = tuple(map(within, wanted, whole))

    def read(buffer: np.ndarray) -> None:
        if isinstance(source, np.ndarray):
            buffer[...] = source[cuts]
        elif wanted[1:] == whole[1:] and buffer.flags.c_contiguous:
            source.read(cuts[0].start, buffer)
        else:
            source.read_window(cuts, buffer)

    if is_tensor(source):
        out[...] = source[cuts]
    else:
        backend.fill(out, read)


def _apply(step: Sum, kernel: Kernel, out: Any) -> None:
    """Apply a sum's function, and name it if it fails."""
    try:
        kernel(out)
    except (TypeError, ValueError) as error:
        raise NetworkError(
            f"the function {step.function} failed in {step} ({error}). It must take an array, and give real numbers "
            "of the same shape."
        ) from error
