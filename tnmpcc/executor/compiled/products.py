"""A product on the kernel that is fastest for its lengths and strides. That is worked out once for each such case."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import nullcontext
from functools import lru_cache
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from .. import blas
from ..threads import can_hold_blas, single_blas, thread_count
from . import blocks, direct
from .calls import Call
from .switch import vector_bytes
from .tasks import Job, Shape
from .team import on_team

Layouts = tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]
"""The shape and the strides of A, B and C."""
Strides = dict[int, int]


class _Choice(NamedTuple):
    cycles: float
    job: Job
    is_swapped: bool
    """Whether B takes the place of A, so that the kernel computes the transposed product."""
    in_blas: bool


def multiply(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, alpha: float, beta: float, rival: float | None = None
) -> bool:
    """c = alpha a b + beta c, for arrays with the same axes, each of length one in those that it lacks.

    Unless a `rival` is given, the last three axes are the rows, the inner sum and the columns of a stack of matrices.
    False, with nothing done, if no kernel suits, or if the rival takes fewer cycles.
    """
    layouts = _layouts(a, b, c)
    is_gram = not beta and a.ctypes.data == b.ctypes.data and rival is None and _are_transposes(a, b)
    choice = _choose(layouts, c.dtype, vector_bytes(), threads := thread_count(), rival is None, is_gram)
    if choice is None or choice.cycles > (inf if rival is None else rival):
        return False
    job, parts = choice.job.template.copy(), choice.job.parts
    out = c if parts == 1 else np.empty((parts, c.size), c.dtype)
    job["addresses"] = [x.ctypes.data for x in ((b, a, out) if choice.is_swapped else (a, b, out))]
    job["factors"] = alpha, beta * (parts == 1)
    kernel = blocks.kernel(c.dtype) if choice.in_blas else direct.kernel(c.dtype, vector_bytes())
    with single_blas() if choice.in_blas else nullcontext():
        on_team(kernel, job, choice.job.tasks, threads)
    if parts > 1:
        strides = [8 * choice.job.result_strides.get(axis, 0) for axis in range(c.ndim)]
        c[...] = as_strided(out.sum(axis=0, dtype=float), c.shape, strides) + (beta * c if beta else 0)
    return True


def call(a: np.ndarray, b: np.ndarray, c: np.ndarray, alpha: float, beta: float) -> Call:
    """The same for one thread, on the direct kernel. The inner sum is not cut, so it should not be very long."""
    lanes, (lengths, strides) = vector_bytes() // c.itemsize, _in_entries(_layouts(a, b, c), c.itemsize)
    _, shape, is_swapped = _best_arrangement(lengths, strides, lanes, c.itemsize)
    job, arrays = direct.job_for(shape, lanes, c.itemsize, threads=None), (b, a, c) if is_swapped else (a, b, c)
    job.template["addresses"], job.template["factors"] = [x.ctypes.data for x in arrays], (alpha, beta)
    return Call(direct.kernel(c.dtype, vector_bytes()), job.template, job.tasks, arrays)


def _layouts(*arrays: np.ndarray) -> Layouts:
    return tuple([(x.shape, x.strides) for x in arrays])


def _in_entries(layouts: Layouts, size: int) -> tuple[dict[int, int], list[Strides]]:
    """The length of each axis, and each array's strides along those that it has."""
    lengths = dict(enumerate(map(max, *(shape for shape, _ in layouts))))
    return lengths, [{x: steps[x] // size for x in lengths if shape[x] > 1} for shape, steps in layouts]


def _best_arrangement(
    lengths: dict[int, int], strides: list[Strides], lanes: int, size: int
) -> tuple[float, Shape, bool]:
    options = ((direct.cycles(x, lanes, size), x, is_swapped) for x, is_swapped in _arrangements(lengths, strides))
    return min(options, key=lambda option: option[0])


def _are_transposes(a: np.ndarray, b: np.ndarray) -> bool:
    return a.ndim == 3 and (a.shape[:2], a.strides[:2]) == (b.shape[:0:-1], b.strides[:0:-1])


@lru_cache(maxsize=1024)
def _choose(
    layouts: Layouts, dtype: np.dtype, width: int, threads: int, is_stack: bool, is_gram: bool
) -> _Choice | None:
    size, lanes = dtype.itemsize, width // dtype.itemsize
    lengths, strides = _in_entries(layouts, size)
    if not (strides[0].keys() ^ strides[1].keys()):
        return None  # each result is one dot product, which fills no tile
    cycles, shape, is_swapped = _best_arrangement(lengths, strides, lanes, size)
    if is_stack and can_hold_blas() and blas.address("gemm", dtype):
        *loops, rows, inner, columns = lengths
        for swapped, (x, y) in enumerate([(rows, columns), (columns, rows)]):
            arrays = [strides[swapped], strides[not swapped], strides[2]]
            stack = Shape([loops[::-1], [x], [inner], [y]], lengths, arrays)
            theirs = blocks.cycles(stack.extents, lanes, is_gram)
            if theirs < cycles and lengths[x] > 1 and (job := blocks.job_for(stack, size, threads, is_gram)):
                return _Choice(theirs, job, bool(swapped), in_blas=True)
    return _Choice(cycles, direct.job_for(shape, lanes, size, threads), is_swapped, in_blas=False)


def _arrangements(lengths: dict[int, int], strides: list[Strides]) -> Iterator[tuple[Shape, bool]]:
    """Either operand may be the packed one, and each group of axes may follow any array that has it."""

    def orders(axes: set[int], *arrays: Strides) -> list[tuple[int, ...]]:
        return list(dict.fromkeys(tuple(x for _, x in sorted((abs(y[x]), x) for x in axes)) for y in arrays))

    for is_swapped in False, True:
        a, b, c = strides[is_swapped], strides[not is_swapped], strides[2]
        loops, inner = orders({*a} & {*b} & {*c}, c), orders({*a} - {*c}, a, b)
        for groups in itertools.product(loops, orders({*a} - {*b}, a, c), inner, orders({*b} - {*a}, b, c)):
            yield Shape(groups, lengths, [a, b, c]), is_swapped
