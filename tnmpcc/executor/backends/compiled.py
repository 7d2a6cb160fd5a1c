"""All the code that numba compiles. It knows no equation: the same functions serve any sum and any reduction.

The number of arrays and of axes differs from call to call. So arrays are passed by their addresses, and all else as
records of integers, and each function is compiled only once for each precision.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from .rows import Kind
from .tape import Routine

RUN_OF_A_DOT = 256
"""A dot product is summed in runs of this length, and the runs are added in double precision."""


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function under numba, which keeps the machine code on disk if it finds a folder to write to."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


@numba.njit(locals={"pointer": numba.types.voidptr})
def _array_at(address: int, length: int, like: np.ndarray) -> np.ndarray:
    """Return the memory at an address as an array with the precision of another."""
    pointer: Any = np.uintp(address)
    return numba.carray(pointer, length, like.dtype)


@numba.njit(inline="always")
def _add_row(
    total: np.ndarray,
    weight: float,
    address: int,
    kind: int,
    table: np.ndarray,
    fours: np.ndarray,
    gathered: np.ndarray,
) -> None:
    """Add a multiple of one array's row to a sum. Entries that lie apart are gathered first, to be added in vectors."""
    source = _array_at(address, len(total), total)
    if kind == Kind.IN_FOURS:
        one = np.uint64(1)
        two = np.uint64(2)
        three = np.uint64(3)
        for entry in fours:
            start = table[entry]
            values = source[start], source[start + one], source[start + two], source[start + three]
            gathered[entry], gathered[entry + one], gathered[entry + two], gathered[entry + three] = values
        source = gathered
    elif kind != Kind.DENSE:
        for entry in range(len(total)):
            gathered[entry] = source[table[entry]]
        source = gathered
    for entry in range(len(total)):
        total[entry] += weight * source[entry]


@_compiled
def combine_rows(record: np.ndarray, weights: np.ndarray, addresses: np.ndarray, first_row: int, last_row: int) -> None:
    """Compute some rows of a sum, or of the quotient or the product of two sums. The result is the last array."""
    # numba counts the references to each slice of an array, which is slow, but not to a slice of plain memory.
    record = _array_at(record.ctypes.data, len(record), record)
    arrays = len(addresses)
    terms = arrays - 1
    first_count = record[0]
    divides = record[1]
    width = record[2]
    axes = record[3]
    groups = record[4]
    kinds = record[5:]  # Each array lies along a row in this way.
    lengths = kinds[arrays:]  # The rows are counted by axes of these lengths, of which the last changes fastest.
    strides = lengths[axes:]  # For each of those axes, each array's rows are so many bytes apart.
    rest = strides[axes * arrays :].view(np.uint64)
    fours = rest[:groups]  # Groups of four entries, which may overlap, start here and cover a row.
    tables = rest[groups:]  # For each array, each entry of a row is so far from the row's start.

    position = np.empty(axes, np.int64)
    starts = addresses.copy()
    number = first_row
    for axis in range(axes - 1, -1, -1):
        position[axis] = number % lengths[axis]
        number //= lengths[axis]
        for array in range(arrays):
            starts[array] += position[axis] * strides[axis * arrays + array]

    # Terms that are the same in every row, as orbital energies often are, are added up only once.
    gathered = np.empty(width, weights.dtype)
    shared_sums = np.zeros((2, width), weights.dtype)
    for term in range(terms):
        if kinds[term] == Kind.SHARED:
            total = shared_sums[int(term >= first_count)]
            _add_row(total, weights[term], starts[term], kinds[term], tables[term * width :], fours, gathered)

    sums = np.empty((2, width), weights.dtype)
    top = sums[0]
    bottom = sums[1]
    for _ in range(first_row, last_row):
        for side in range(1 + (first_count < terms)):
            own_terms = range(first_count, terms) if side else range(first_count)
            constant = weights.dtype.type(0)
            for term in own_terms:
                if kinds[term] == Kind.CONSTANT:
                    constant += weights[term] * _array_at(starts[term], 1, weights)[0]
            total = sums[side]
            shared_sum = shared_sums[side]
            for entry in range(width):
                total[entry] = shared_sum[entry] + constant
            for term in own_terms:
                if kinds[term] < Kind.CONSTANT:
                    _add_row(total, weights[term], starts[term], kinds[term], tables[term * width :], fours, gathered)

        out = _array_at(starts[terms], width, weights)
        target = out if kinds[terms] == Kind.DENSE else gathered
        if first_count == terms:
            for entry in range(width):
                target[entry] = top[entry]
        elif divides:
            for entry in range(width):
                target[entry] = top[entry] / bottom[entry]
        else:
            for entry in range(width):
                target[entry] = top[entry] * bottom[entry]
        if kinds[terms] != Kind.DENSE:
            table = tables[terms * width :]
            for entry in range(width):
                out[table[entry]] = gathered[entry]

        for axis in range(axes - 1, -1, -1):
            position[axis] += 1
            has_ended = position[axis] == lengths[axis]
            steps = 1 - lengths[axis] if has_ended else 1
            for array in range(arrays):
                starts[array] += steps * strides[axis * arrays + array]
            if not has_ended:
                break
            position[axis] = 0


@numba.njit
def _multiply_stack(record: np.ndarray, weights: np.ndarray, addresses: np.ndarray, count: int, gemm: Any) -> None:
    """Multiply each pair of matrices of two stacks. The record starts with the eight integers that gemm takes."""
    axes = record[8]
    lengths = record[9:]
    strides = lengths[axes:]  # For each axis of the stack, the matrices of each array are so many bytes apart.
    for matrix in range(count):
        a = addresses[0]
        b = addresses[1]
        c = addresses[2]
        number = matrix
        for axis in range(axes - 1, -1, -1):
            position = number % lengths[axis]
            number //= lengths[axis]
            a += position * strides[3 * axis]
            b += position * strides[3 * axis + 1]
            c += position * strides[3 * axis + 2]
        # fmt: off
        gemm(
            record[0:].ctypes, record[1:].ctypes, record[2:].ctypes, record[3:].ctypes, record[4:].ctypes,
            weights[0:].ctypes, np.uintp(a), record[5:].ctypes, np.uintp(b), record[6:].ctypes,
            weights[1:].ctypes, np.uintp(c), record[7:].ctypes,
        )
        # fmt: on


@numba.njit(fastmath={"contract", "reassoc"})
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for start in range(0, len(left), RUN_OF_A_DOT):
        left_run = left[start : start + RUN_OF_A_DOT]
        right_run = right[start : start + RUN_OF_A_DOT]
        in_run = left.dtype.type(0)
        for entry in range(len(left_run)):
            in_run += left_run[entry] * right_run[entry]
        total += in_run
    return total


@_compiled
def play(
    contents: np.ndarray,
    records: np.ndarray,
    weights: np.ndarray,
    addresses: np.ndarray,
    gemm: Any,
    read_clock: Any,
    clock: int,
) -> np.ndarray:
    """Play a tape for each row of `addresses`, and return the seconds that each of its instructions has taken.

    For each instruction, `contents` has its routine, the length of its record, its number of arrays and its repeats.
    """
    seconds = np.zeros(len(contents))
    now = np.zeros(2, np.int64)
    for block in range(len(addresses)):
        record_start = 0
        array_start = 0
        for number in range(len(contents)):
            read_clock(clock, now.ctypes)
            whole_seconds = now[0]
            nanoseconds = now[1]
            routine, length, arrays, repeats = contents[number]
            record = records[record_start : record_start + length]
            own_weights = weights[array_start : array_start + arrays]
            own = addresses[block][array_start : array_start + arrays]
            if routine == Routine.COMBINE:
                combine_rows(record, own_weights, own, np.int64(0), repeats)
            elif routine == Routine.MULTIPLY:
                _multiply_stack(record, own_weights, own, repeats, gemm)
            else:
                product = _dot(_array_at(own[0], repeats, weights), _array_at(own[1], repeats, weights))
                _array_at(own[2], 1, seconds)[0] += own_weights[0] * product
            record_start += length
            array_start += arrays
            read_clock(clock, now.ctypes)
            seconds[number] += now[0] - whole_seconds + 1e-9 * (now[1] - nanoseconds)
    return seconds
