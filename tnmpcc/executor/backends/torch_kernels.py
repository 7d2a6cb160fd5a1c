"""The kernels of the back end on PyTorch. None of them reads a value, so none waits for the device."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any

import torch
from torch import Tensor

from ..operations import Combine, Contract
from ..views import View
from .products import LONG_SUM, MOST_ENTRIES_OF_A_SMALL_RESULT
from .protocol import Kernel

LEAST_RUN = 512
"""A long sum into a small result is cut into runs of at least this length, which a GPU takes side by side."""
LEAST_STRIP = 1024
"""PyTorch has no product of a matrix with its transpose, so that goes in strips, of a multiple of so many rows."""
MOST_STRIPS = 8
"""More strips than about this would spare little more."""


def product_kernel(operation: Contract, piece_bytes: int) -> Kernel:
    """Return the kernel of a product, whose temporary arrays have at most about so many bytes."""
    left, right, out, adds_with, is_precise = operation
    inner = left.shape[-1]
    is_small = out.size <= MOST_ENTRIES_OF_A_SMALL_RESULT
    if is_small and (inner > LONG_SUM or is_precise or out.dtype != left.dtype):
        needs_double = is_precise and left.dtype.itemsize < 8
        copied = (left.size + right.size) // inner if needs_double or len(out.shape) > 2 else 0
        run = min(max(LEAST_RUN, 4 * min(out.shape[-2:])), inner)
        runs = max(piece_bytes // (8 * (out.size + copied * run)), 1)
        return partial(_long_sum, run, runs, needs_double, adds_with)
    if operation.is_gram and len(out.shape) == 2 and adds_with is None and out.shape[0] >= 2 * LEAST_STRIP:
        return partial(_mirrored, max(LEAST_STRIP, out.shape[0] // MOST_STRIPS // LEAST_STRIP * LEAST_STRIP))
    return partial(_stacks, _Stack(operation.views), adds_with)


def _mirrored(width: int, a: Tensor, b: Tensor, c: Tensor) -> None:
    """Compute a symmetric result in strips as far as the diagonal, and copy those to their mirror images."""
    for start in range(0, len(c), width):
        rows = slice(start, start + width)
        c[None, rows, : rows.stop].baddbmm_(a[None, rows], b[None, :, : rows.stop], beta=0)
        c[:start, rows] = c[rows, :start].T


class _Stack:
    """The axes of a stack of matrices, as one that PyTorch takes in a single call and others that we loop over."""

    def __init__(self, views: Sequence[View]):
        axes: list[tuple[int, tuple[int, ...]]] = []
        for axis, length in enumerate(views[-1].shape[:-2]):
            strides = tuple([view.strides[axis] * (view.shape[axis] > 1) for view in views])
            if axes and axes[-1][1] == tuple([length * stride for stride in strides]):
                length *= axes.pop()[0]
            if length > 1:
                axes.append((length, strides))
        *self._outer, (count, strides) = sorted(axes) or [(1, (0, 0, 0))]
        self.shapes = [(count, *view.shape[-2:]) for view in views]
        self.strides = [(stride, *view.strides[-2:]) for stride, view in zip(strides, views, strict=True)]

    def offsets(self) -> list[list[int]]:
        """Return, for each call, how many entries behind its first each of the three arrays starts."""
        positions = itertools.product(*(range(length) for length, _ in self._outer))
        moves = [[strides[array] for _, strides in self._outer] for array in range(3)]
        return [[sum(map(prod, zip(position, own, strict=True))) for own in moves] for position in positions]


def _stacks(stack: _Stack, adds_with: float | None, *arrays: Tensor) -> None:
    for offsets in stack.offsets():
        layouts = zip(arrays, stack.shapes, stack.strides, offsets, strict=True)
        a, b, c = [x.as_strided(shape, strides, x.storage_offset() + offset) for x, shape, strides, offset in layouts]
        if adds_with is None:
            c.baddbmm_(a, b, beta=0)
        else:
            c.baddbmm_(a, b, alpha=adds_with)


def _long_sum(run: int, runs: int, in_double: bool, adds_with: float | None, a: Tensor, b: Tensor, c: Tensor) -> None:
    """Multiply in runs along the common axis, so many at a time, and add up their products in double precision."""
    inner = a.shape[-1]
    in_whole_runs = inner - inner % run
    total = None
    for start, stop in itertools.pairwise(dict.fromkeys([*range(0, in_whole_runs, run * runs), in_whole_runs, inner])):
        length = min(run, stop - start)
        left = a[..., start:stop].unflatten(-1, (-1, length)).movedim(-2, -3)
        right = b[..., start:stop, :].unflatten(-2, (-1, length))
        products = left.double() @ right.double() if in_double else left @ right
        part = products.sum(-3, dtype=torch.float64)
        total = part if total is None else total.add_(part)
    assert total is not None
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
        (torch.div if operation.divides else torch.mul)(total, second, out=out)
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
