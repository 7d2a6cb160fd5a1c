"""A task reuses the memory that it frees.

Dask's nanny starts a worker with glibc set to hand freed memory back at once. Each array above 128 kB is then mapped
anew, and its page faults take about a tenth of a tile's time.
"""

from __future__ import annotations

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

M_TRIM_THRESHOLD = -1
M_MMAP_THRESHOLD = -3
"""glibc's malloc.h has these numbers for the two settings."""


class Thresholds(NamedTuple):
    """The two settings by which glibc's allocator gives memory back to the system."""

    trim: int
    """Free bytes at the end of the heap go back to the system from this amount on."""
    mmap: int
    """An allocation gets a mapping of its own from this size on."""


UNDER_NANNY = Thresholds(trim=2**16, mmap=2**17)
UNDER_PYTHON = Thresholds(trim=2**26, mmap=2**25)
"""In an ordinary process, glibc raises its thresholds up to these by itself."""


@contextmanager
def reusing_memory(worker: Any) -> Iterator[None]:
    """Let a task reuse freed memory, and give that back afterwards, since Dask judges a worker by its size.

    A user's own thresholds are kept.
    """
    settings = os.environ.get("MALLOC_TRIM_THRESHOLD_"), os.environ.get("MALLOC_MMAP_THRESHOLD_")
    if not worker.nanny or settings != (str(UNDER_NANNY.trim), None) or platform.libc_ver()[0] != "glibc":
        yield
        return
    glibc = ctypes.CDLL(None)
    _set(glibc, UNDER_PYTHON)
    try:
        yield
    finally:
        _set(glibc, UNDER_NANNY)
        glibc.malloc_trim(ctypes.c_size_t(0))


def _set(glibc: ctypes.CDLL, thresholds: Thresholds) -> None:
    glibc.mallopt(M_TRIM_THRESHOLD, thresholds.trim)
    glibc.mallopt(M_MMAP_THRESHOLD, thresholds.mmap)
