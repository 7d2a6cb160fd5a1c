"""The operations of a reduction's block as a tape, which compiled code plays for one block after another.

Such blocks are so small that the interpreter would take as long as the kernels, and only one thread can interpret.
"""

from __future__ import annotations

import ctypes
import time
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import cache
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..operations import Combine, Contract, Operation
from ..views import Owner, View
from .rows import rows_of

LARGEST_INT = 2**31 - 1
"""SciPy's BLAS takes integers of 32 bits."""


class Routine(IntEnum):
    """The compiled function that runs an instruction."""

    COMBINE = 0
    MULTIPLY = 1
    DOT = 2


class _Instruction(NamedTuple):
    routine: Routine
    record: np.ndarray
    weights: np.ndarray
    repeats: int
    """The routine runs for so many rows of a sum, matrices of a stack, or entries of a dot product."""
    views: Sequence[View]


class Tape:
    """The instructions for one kind of block."""

    def __init__(self, instructions: Sequence[_Instruction]):
        self._views = [view for instruction in instructions for view in instruction.views]
        self._records = np.concatenate([instruction.record for instruction in instructions])
        self._weights = np.concatenate([instruction.weights for instruction in instructions])
        self._contents = np.array([(x.routine, len(x.record), len(x.views), x.repeats) for x in instructions], np.int64)

    def arguments(self, flat_of: Callable[[Owner, np.dtype], np.ndarray], shifts: Sequence[Sequence[int]]) -> tuple:
        """Return the arguments with which `compiled.play` runs the blocks that have these shifts."""
        # An array may be replaced by a larger one when it is first asked for, so the addresses are taken after that.
        owners = {view.owner: view.dtype for view in self._views}
        for owner, dtype in owners.items():
            flat_of(owner, dtype)
        starts = {owner: flat_of(owner, dtype).ctypes.data for owner, dtype in owners.items()}
        origins = np.array([starts[view.owner] + view.offset * view.dtype.itemsize for view in self._views], np.int64)
        moves = np.zeros((len(shifts[0]), len(self._views)), np.int64)
        for number, view in enumerate(self._views):
            for index, move in view.moves:
                moves[index, number] = move * view.dtype.itemsize
        addresses = origins + np.array(shifts, np.int64) @ moves
        gemm = _gemm(self._weights.dtype)
        return self._contents, self._records, self._weights, addresses, gemm, _clock(), time.CLOCK_MONOTONIC


def tape_of(operations: Sequence[Operation]) -> Tape | None:
    """Return the tape of a block's operations, or None if compiled code has no routine for one of them."""
    instructions = []
    for operation in operations:
        instruction = _instruction(operation)
        if instruction is None:
            return None
        instructions.append(instruction)
    return Tape(instructions) if instructions else None


def _instruction(operation: Operation) -> _Instruction | None:
    if isinstance(operation, Combine):
        rows = rows_of(operation)
        return rows and _Instruction(Routine.COMBINE, rows.record, rows.weights, rows.number, operation.views)
    if not isinstance(operation, Contract):
        return None
    left, right, out = operation.views
    if out.size == 1 and operation.adds_with is not None and left.strides[-1] == right.strides[-2] == 1:
        weights = np.array([operation.adds_with, 0, 0], left.dtype)
        return _Instruction(Routine.DOT, np.empty(0, np.int64), weights, left.shape[-1], operation.views)
    return _multiplication(left, right, out) if operation.adds_with is None and out.dtype == left.dtype else None


def _multiplication(left: View, right: View, out: View) -> _Instruction | None:
    """Return the instruction of a product. Fortran stores by columns, so for a result by rows it gets the transpose."""
    if _for_fortran(out)[0] == ord("T"):
        left, right, out = right.transposed(), left.transposed(), out.transposed()
    views = left, right, out
    flags, leading = zip(*map(_for_fortran, views), strict=True)
    *stack, rows, columns = out.shape
    arguments = [*flags[:2], rows, columns, left.shape[-1], *leading]
    if flags[2] != ord("N") or not all(0 < argument <= LARGEST_INT for argument in arguments):
        return None
    byte_strides = [view.moving_strides[axis] * view.dtype.itemsize for axis in range(len(stack)) for view in views]
    record = np.array([*arguments, len(stack), *stack, *byte_strides], np.int64)
    return _Instruction(Routine.MULTIPLY, record, np.array([1, 0, 0], out.dtype), prod(stack), views)


def _for_fortran(view: View) -> tuple[int, int]:
    """Return whether BLAS takes a matrix as it is (N) or transposed (T), and its leading dimension or else zero."""
    for flag, matrix in ("N", view), ("T", view.transposed()):
        rows, columns = matrix.shape[-2:]
        down, across = matrix.strides[-2:]
        if (down == 1 or rows == 1) and (across >= rows or columns == 1):
            return ord(flag), across if columns > 1 else rows
    return ord("N"), 0


@cache
def _gemm(dtype: np.dtype) -> Any:
    """Return the matrix product of SciPy's BLAS in this precision, as a function that compiled code can call."""
    from numba.extending import get_cython_function_address

    address = get_cython_function_address("scipy.linalg.cython_blas", "sgemm" if dtype == np.float32 else "dgemm")
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)(address)


@cache
def _clock() -> Any:
    return ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int, ctypes.c_void_p)(("clock_gettime", ctypes.CDLL(None)))
