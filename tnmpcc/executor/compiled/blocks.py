"""A product as calls of BLAS, each on one block and one thread.

BLAS's own threads would spin after the call, and keep the team off their cores. They also wait for each other, where
the team's take what is left.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import ceil

import numpy as np

from .. import blas
from .language import INT, TYPES, Type, Value, call, choose, constant, either, loop, on_stack, smaller, when
from .switch import made_once
from .tasks import COLUMNS, INNER, LEAST_TASK_FLOPS, LOOPS, ROWS, Job, Shape, Task, cut, job_of
from .team import Kernel, compiled

AMPLE = 700
"""BLAS packs an operand again for each block. With so many rows and columns in one, that hardly counts."""
MIRRORED_AT_ONCE = 32


def _in_memory(value: Value) -> Value:
    """Fortran takes every argument by its address, and integers of 32 bits. A letter is the first byte of one."""
    value = value.converted("trunc", Type("i32")) if value.kind == INT else value
    place = on_stack(value.kind)
    place[0] = value
    return place


def _multiply(task: Task, gemm: int, gemv: int, syrk: int) -> None:
    """C has adjacent rows. Of a matrix times its own transpose, only the lower blocks are computed."""
    settings, start = task.job.settings, task.start
    flag_a, flag_b, lda, ldb, ldc, is_gram, lower = (settings[n] for n in range(7))
    m, k, n = (task.stop[group] - start[group] for group in (ROWS, INNER, COLUMNS))
    alpha, beta = task.alpha, task.beta

    def corner(matrix: Value, array: int, down: int, across: int) -> Value:
        return matrix + start[down] * task.walk(array, down)[1] + start[across] * task.walk(array, across)[1]

    def run(routine: int, *arguments: Value) -> None:
        call(Value(INT, str(routine)), *(x if x.kind.target else _in_memory(x) for x in arguments))

    for _ in when((is_gram.equals(1) & (start[ROWS] < start[COLUMNS])).equals(0)):
        for position in loop(task.start[LOOPS], task.stop[LOOPS]):
            a, b, whole = task.matrices(position)
            a, b, c = corner(a, 0, ROWS, INNER), corner(b, 1, INNER, COLUMNS), corner(whole, 2, ROWS, COLUMNS)
            for is_diagonal in either(is_gram.equals(1) & start[ROWS].equals(start[COLUMNS])):
                if is_diagonal:
                    run(syrk, lower, flag_a, m, k, alpha, a, lda, beta, c, ldc)
                    continue
                for is_vector in either(task.job.lengths[COLUMNS].equals(1)):
                    if is_vector:
                        _clear(c, choose(beta.equals(0), m, 0))
                        shape = (choose(flag_a.equals(ord("N")), *pair) for pair in ((m, k), (k, m)))
                        run(gemv, flag_a, *shape, alpha, a, lda, b, task.walk(1, INNER)[1], beta, c, constant(1))
                    else:
                        run(gemm, flag_a, flag_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc)
            for _ in when(is_gram.equals(1)):
                _mirror(whole, ldc, task)


def _clear(vector: Value, count: Value) -> None:
    """Some builds of gemv multiply what is there by zero, which keeps a NaN."""
    for n in loop(count):
        vector[n] = 0


def _mirror(c: Value, stride: Value, task: Task) -> None:
    """The part of the task's block that lies below the diagonal, while it is in the cache."""
    for first in loop(task.start[COLUMNS], task.stop[COLUMNS], MIRRORED_AT_ONCE):
        last = smaller(first + MIRRORED_AT_ONCE, task.stop[COLUMNS])
        for row in loop(task.start[ROWS], task.stop[ROWS]):
            for column in loop(first, smaller(last, row)):
                c[column + row * stride] = c[row + column * stride]


@made_once
def kernel(dtype: np.dtype) -> Kernel:
    def multiply(job: Value, number: Value) -> None:
        _multiply(Task(job, number, TYPES[dtype]), *(blas.address(x, dtype) for x in ("gemm", "gemv", "syrk")))

    return compiled(multiply)


def cycles(extents: Sequence[int], lanes: int, is_gram: bool) -> float:
    """As `direct.cycles`. Each operand is packed, and the result is cleared and then added to."""
    loops, rows, inner, columns = extents
    moved = inner * (rows + columns) + rows * columns
    if columns == 1:
        return loops * (2 * moved / lanes + 1000)
    return loops * ((rows * inner * columns / (3.4 if is_gram else 2) + 6 * moved) / lanes + 1000)


def job_for(shape: Shape, entry_bytes: int, threads: int, is_gram: bool) -> Job | None:
    """For one axis each in the rows, the inner sum and the columns. None if BLAS cannot take their strides."""
    _, rows, inner, columns = shape.extents
    blocks = cut(shape, threads, (1, 16, 16, 16), AMPLE, entry_bytes == 4)
    if is_gram and blocks[INNER] >= inner:
        count = max(min(ceil(2 * threads**0.5), int((rows**2 * inner / LEAST_TASK_FLOPS) ** 0.5)), ceil(rows / 2000))
        blocks[ROWS] = blocks[COLUMNS] = ceil(rows / count / 16) * 16
    elif is_gram:
        blocks[ROWS] = blocks[COLUMNS] = rows
    shape = shape.for_blocks(blocks, [ROWS, COLUMNS, LOOPS])
    layouts = [
        blas.layout([shape.extents[x] for x in groups], [shape.strides[n].get(shape.groups[x][0], 1) for x in groups])
        for n, groups in enumerate([(ROWS, INNER), (INNER, COLUMNS), (ROWS, COLUMNS)])
    ]
    flags, leading = zip(*layouts, strict=True)
    integers = *leading, rows, inner, columns, shape.walk(1, INNER)[1] if columns == 1 else 1
    if flags[2] != b"N" or not all(0 < x <= blas.LARGEST_INT for x in integers):
        return None
    return job_of(shape, blocks, [ord(flags[0]), ord(flags[1]), *leading, is_gram, ord("L")])
