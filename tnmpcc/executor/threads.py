"""Who runs on which threads.

NumPy and SciPy each bring a BLAS with a pool of threads that spin after a call, so two pools that take turns halve each
other's speed. Large products therefore run in SciPy's pool alone. NumPy's BLAS is held to one thread, and small
products and entrywise work are shared out among threads of our own, which sleep when idle.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the pools are listed)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


class SharedLimit:
    """A limit on pools that the whole process shares: the first to ask sets it, and the last to leave lifts it."""

    def __init__(self, pools: Callable[[], Any]):
        self._pools, self._lock, self._users = pools, threading.Lock(), 0

    @contextmanager
    def of(self, threads: int) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._original = [(pool, pool.get_num_threads()) for pool in self._pools()]
                for pool, _ in self._original:
                    pool.set_num_threads(threads)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                for pool, count in () if self._users else self._original:
                    pool.set_num_threads(count)


@cache
def blas_pools() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@cache
def _pools_of(package: str) -> list[Any]:
    """Those that came in the package's wheel. Where NumPy and SciPy share one BLAS, there are none."""
    return [
        pool for pool in blas_pools() if any(x.split(".")[0] == package for x in pool.filepath.split(os.sep)[-3:-1])
    ]


_NUMPY_LIMIT = SharedLimit(lambda: _pools_of("numpy") if _pools_of("scipy") else [])


def one_pool() -> Any:
    """A context in which only SciPy's BLAS uses threads."""
    return _NUMPY_LIMIT.of(1)


def thread_count() -> int:
    """That of BLAS, which follows OMP_NUM_THREADS and a Dask worker's limit."""
    return max((pool.get_num_threads() for pool in _pools_of("scipy") or blas_pools()), default=1)


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """By process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="tnmpcc")


def in_parallel(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The results for all items, in order. Each thread takes the next item that is left."""
    count = min(thread_count(), len(items)) if len(items) > 1 else 1
    results: list = [None] * len(items)
    numbers = iter(range(len(items)))

    def take_turns() -> None:
        for number in numbers:
            results[number] = work(items[number])

    helpers = [_helpers(os.getpid()).submit(take_turns) for _ in range(count - 1)]
    try:
        take_turns()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return results
