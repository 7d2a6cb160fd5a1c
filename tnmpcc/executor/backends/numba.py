"""The compiled back end: a sum of transposes is one pass over memory, and a reduction needs no interpreter."""

from __future__ import annotations

import ctypes
import mmap
import os
import sys
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from ...optimizer.blocks import part_of
from ...optimizer.prices import Prices
from ..operations import Combine, Operation
from ..threads import in_parallel
from .numpy import NumpyBackend
from .protocol import Chain, Kernel
from .rows import Rows, rows_of
from .tape import Tape, tape_of

LEAST_ENTRIES = 1 << 11
"""For a smaller result, NumPy has finished before the compiled code has been given its arrays."""
LEAST_ENTRIES_OF_A_TASK = 1 << 17
"""A thread is woken only if it gets to read or write this many entries."""


class NumbaBackend(NumpyBackend):
    """NumPy's arrays and BLAS, with code that numba has compiled for sums and for the loop of a reduction."""

    name = "numba"
    prices = Prices()
    own_bytes = 110e6

    @property
    def is_loaded(self) -> bool:
        return f"{__package__}.compiled" in sys.modules

    def combine(self, operation: Combine, threads: int) -> Kernel:
        out = operation.out
        rows = rows_of(operation) if out.size >= LEAST_ENTRIES else None
        if rows is None:
            return super().combine(operation, threads)
        most_tasks = min(out.size * len(operation.views) // LEAST_ENTRIES_OF_A_TASK, rows.number, 4 * threads)
        tasks = max(most_tasks, 1) if threads > 1 else 1
        shares = [part_of(range(rows.number), task, tasks) for task in range(tasks)]
        return partial(_run_rows, rows, shares, threads)

    def chain(self, operations: Sequence[Operation]) -> Chain | None:
        tape = tape_of(operations)
        return None if tape is None else partial(_play, tape)


def _play(tape: Tape, flat_of: Callable[..., np.ndarray], shifts: Sequence[Sequence[int]]) -> list[float]:
    """Run some blocks from their tape, and return the seconds that each of its instructions has taken."""
    from .compiled import play

    return play(*tape.arguments(flat_of, shifts)).tolist()


def _run_rows(rows: Rows, shares: Sequence[range], threads: int, *arrays: np.ndarray) -> None:
    """Run a sum on its arrays, with one share of its rows at a time on each thread."""
    from .compiled import combine_rows  # Importing numba takes time and memory, which a small run should not pay.

    def run(share: range) -> None:
        combine_rows(rows.record, rows.weights, addresses, share.start, share.stop)

    addresses = np.array([array.ctypes.data for array in arrays], np.int64)
    in_parallel(run, shares, threads)


@cache
def why_numba_cannot_run() -> str:
    """Return what keeps this process from running compiled code, or an empty text if nothing does."""
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        return "NUMBA_DISABLE_JIT is set"
    with mmap.mmap(-1, mmap.PAGESIZE, flags=mmap.MAP_PRIVATE) as page:
        address = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(page)))
        is_refused = ctypes.CDLL(None).mprotect(address, mmap.PAGESIZE, mmap.PROT_READ | mmap.PROT_EXEC)
    return "this process may not make memory executable" if is_refused else ""
