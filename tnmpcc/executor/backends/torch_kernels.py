"""The kernels of the back end on PyTorch. None of them reads a value, so none waits for the device."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..operations import Combine, Contract
from ..views import Axis, View, merged_axes
from .products import LONG_SUM, MOST_ENTRIES_OF_A_SMALL_RESULT
from .protocol import Kernel

LEAST_RUN = 512
"""A long sum into a small result is cut into runs of at least this length, which a GPU takes side by side."""
LEAST_STRIP = 1024
"""PyTorch has no product of a matrix with its transpose, so that goes in strips, of a multiple of so many rows."""
MOST_STRIPS = 8
"""More strips than about this would spare little more."""


class _Runs(NamedTuple):
    """The way in which a long sum is cut."""

    length: int
    at_once: int
    """So many runs are multiplied in one call."""
    in_double: bool
    """Whether the operands are converted to double precision first."""


def product_kernel(operation: Contract, piece_bytes: int) -> Kernel:
    """Return the kernel of a product, whose temporary arrays have at most about so many bytes."""
    left, _, out, adds_with, is_precise = operation
    is_long = left.shape[-1] > LONG_SUM
    changes_precision = out.dtype != left.dtype
    if out.size <= MOST_ENTRIES_OF_A_SMALL_RESULT and (is_long or is_precise or changes_precision):
        return partial(_long_sum, _runs_of(operation, piece_bytes), adds_with)
    rows = out.shape[0]
    if operation.is_gram and len(out.shape) == 2 and adds_with is None and rows >= 2 * LEAST_STRIP:
        multiple = max(rows // (MOST_STRIPS * LEAST_STRIP), 1)
        return partial(_mirrored, multiple * LEAST_STRIP)
    return partial(_stacks, _Stack(operation.views), adds_with)


def _runs_of(operation: Contract, piece_bytes: int) -> _Runs:
    """Return runs whose products, with any copies of their operands, fit in so many bytes."""
    left, right, out = operation.views
    inner = left.shape[-1]
    length = min(max(LEAST_RUN, 4 * min(out.shape[-2:])), inner)
    in_double = operation.is_precise and left.dtype != np.float64
    entries_of_a_run = out.size
    if in_double or len(out.shape) > 2:
        # PyTorch copies operands to convert them, and also to join the runs with another axis of a stack.
        entries_of_a_run += (left.size + right.size) // inner * length
    return _Runs(length, max(piece_bytes // (8 * entries_of_a_run), 1), in_double)


def _mirrored(width: int, a: Tensor, b: Tensor, c: Tensor) -> None:
    """Compute a symmetric result in strips as far as the diagonal, and copy those to their mirror images."""
    for start in range(0, len(c), width):
        rows = slice(start, start + width)
        c[None, rows, : rows.stop].baddbmm_(a[None, rows], b[None, :, : rows.stop], beta=0)
        c[:start, rows] = c[rows, :start].T


class _Stack:
    """A product of stacks as calls of PyTorch, each of which takes the longest axis of the stack.

    Attributes:
        shapes: Each of the three arrays has this shape in a call.
        strides: Each has these strides in a call.
        offsets: For each call, each array starts so many entries behind its first.
    """

    def __init__(self, views: Sequence[View]):
        *outer, longest = sorted(merged_axes(views, len(views[-1].shape) - 2)) or [Axis(1, (0, 0, 0))]
        self.shapes = [(longest.length, *view.shape[-2:]) for view in views]
        self.strides = [(stride, *view.strides[-2:]) for stride, view in zip(longest.strides, views, strict=True)]
        offsets = np.zeros((1, len(views)), int)
        for axis in outer:
            moves = np.outer(range(axis.length), axis.strides)
            offsets = (offsets[:, None] + moves).reshape(-1, len(views))
        self.offsets = offsets.tolist()


def _stacks(stack: _Stack, adds_with: float | None, *arrays: Tensor) -> None:
    for offsets in stack.offsets:
        layouts = zip(arrays, stack.shapes, stack.strides, offsets, strict=True)
        a, b, c = [x.as_strided(shape, strides, x.storage_offset() + offset) for x, shape, strides, offset in layouts]
        if adds_with is None:
            c.baddbmm_(a, b, beta=0)
        else:
            c.baddbmm_(a, b, alpha=adds_with)


def _long_sum(runs: _Runs, adds_with: float | None, a: Tensor, b: Tensor, c: Tensor) -> None:
    """Multiply in runs along the common axis, and add up their products in double precision."""

    def sum_over(start: int, stop: int) -> Tensor:
        length = min(runs.length, stop - start)
        left = a[..., start:stop].unflatten(-1, (-1, length)).movedim(-2, -3)
        right = b[..., start:stop, :].unflatten(-2, (-1, length))
        products = left.double() @ right.double() if runs.in_double else left @ right
        return products.sum(-3, dtype=torch.float64)

    inner = a.shape[-1]
    end_of_whole_runs = inner - inner % runs.length
    starts = range(0, end_of_whole_runs, runs.length * runs.at_once)
    ends = sorted({*starts, end_of_whole_runs, inner})  # A last, shorter run gets a call of its own.
    total = reduce(Tensor.add_, itertools.starmap(sum_over, itertools.pairwise(ends)))
    if adds_with is None:
        c.copy_(total)
    else:
        c.add_(total, alpha=adds_with)


def combine(operation: Combine, *arrays: Tensor) -> None:
    """Run a combination on arrays, of which the last is the result."""
    *terms, out = arrays
    weights = operation.weights
    count = operation.first_count
    if not count:
        out.zero_()
        return
    total = terms[0].expand_as(out)
    if weights[0] != 1:
        total = torch.mul(total, weights[0], out=out)
    for weight, term in zip(weights[1:count], terms[1:count], strict=True):
        total = torch.add(total, term, alpha=weight, out=out)
    if count < len(terms):
        # Terms that lack most indices come first, so that the partial sums stay small.
        (weight, second), *others = sorted(zip(weights[count:], terms[count:], strict=True), key=lambda x: x[1].numel())
        second = second if weight == 1 else weight * second
        for weight, term in others:
            second = torch.add(second, term, alpha=weight)
        join = torch.div if operation.divides else torch.mul
        join(total, second, out=out)
    elif total is not out:
        out.copy_(total)


class _ForNumpy(Tensor):
    """A tensor on which NumPy's functions call PyTorch's of the same name, so that they stay on the device."""

    def __array_ufunc__(self, function: Any, method: str, *arguments: Any) -> Any:
        tensors = [x if isinstance(x, Tensor) else self.new_full((), x) for x in arguments]
        return _namesake(function)(*tensors)

    def __array_function__(self, function: Any, types: Any, arguments: tuple, named: dict) -> Any:
        return _namesake(function)(*arguments, **named)


def _namesake(function: Callable) -> Callable:
    name = {"power": "pow", "equal": "eq"}.get(function.__name__, function.__name__)
    if not hasattr(torch, name):
        raise TypeError(f"PyTorch has no function {name}")
    return getattr(torch, name)


def apply_function(function: Callable[[Any], Any], out: Tensor) -> None:
    """Replace each entry by a function of it, which may be written with NumPy's functions or with PyTorch's."""
    values = function(out.as_subclass(_ForNumpy))
    if not isinstance(values, Tensor) or values.shape != out.shape or values.is_complex():
        raise ValueError(f"it gave no real tensor of the shape {tuple(out.shape)}")
    out.copy_(values)
