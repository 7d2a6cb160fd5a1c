"""Who runs on which threads.

NumPy and SciPy each bring a BLAS with a pool of threads that spin after a call, so two pools that take turns halve each
other's speed. Large products therefore run in SciPy's pool alone. NumPy's BLAS is held to one thread, and small
products and entrywise work are shared out among threads of our own, which sleep when idle. With the
`compiled` kernels, those threads take the large products too, and neither pool wakes.
"""

from __future__ import annotations

import ctypes
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the pools are listed)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_SUFFIXES = "", "64_", "_64"
"""The symbols of OpenBLAS end in one of these, which depends on the width of its integers."""
BEFORE_PARALLEL_WORK: list[Callable[[], None]] = []
"""Each sends away some threads that are waiting on the cores."""


class _SharedPool:
    """A pool of OpenBLAS, which all threads of the process share. The lowest count that any of them asks for holds.

    threadpoolctl gives such a pool to the first thread that limits it, and ignores the others. Our limits begin and end
    in any thread, and must not take the pool from the user's own, so they go to OpenBLAS directly.
    """

    def __init__(self, pool: Any):
        names = (f"{prefix}openblas_set_num_threads{suffix}" for prefix in ("", "scipy_") for suffix in _SUFFIXES)
        self._set = next(getattr(pool.dynlib, name) for name in names if hasattr(pool.dynlib, name))
        self._get, self._lock, self._requests = pool.get_num_threads, threading.Lock(), list[int]()
        self._ours = self._users_own = 0

    @contextmanager
    def limited(self, threads: int) -> Iterator[None]:
        self._change(self._requests.append, threads)
        try:
            yield
        finally:
            self._change(self._requests.remove, threads)

    def _change(self, change_requests: Callable[[int], None], threads: int) -> None:
        with self._lock:
            found = self._get()
            if not self._requests or found != self._ours:  # the user may set a count while one of ours holds
                self._users_own = found
            change_requests(threads)
            if (wanted := min(self._requests, default=self._users_own)) != found:
                self._set(wanted)
            self._ours = self._get()


class _Pools:
    """The libraries with threads that are loaded in this process."""

    def __init__(self) -> None:
        controller = ThreadpoolController()
        self.blas = controller.select(user_api="blas").lib_controllers
        shared = [pool for pool in self.blas if pool.internal_api == "openblas" and pool.threading_layer == "pthreads"]
        self.shared = {pool: _SharedPool(pool) for pool in shared}
        others = [pool.filepath for pool in controller.lib_controllers if pool not in shared]
        self.by_thread = controller.select(filepath=others)
        """OpenMP and what builds on it, whose limits hold for the calling thread alone."""
        self.of_scipy = self._in_wheel_of("scipy")
        self.of_numpy = self._in_wheel_of("numpy") if self.of_scipy else []

    def _in_wheel_of(self, package: str) -> list[Any]:
        """Where NumPy and SciPy share one BLAS, it is in neither's wheel."""
        return [x for x in self.shared if package in (name.split(".")[0] for name in x.filepath.split(os.sep)[-3:-1])]


_LISTING = threading.Lock()
_listed_pools = cache(_Pools)


def _pools() -> _Pools:
    with _LISTING:  # two threads must not get a list each
        return _listed_pools()


@contextmanager
def _limited(pools: Iterable[Any], threads: int) -> Iterator[None]:
    with ExitStack() as limits:
        for pool in pools:
            limits.enter_context(_pools().shared[pool].limited(threads))
        yield


def one_pool() -> AbstractContextManager[None]:
    """A context in which only SciPy's BLAS uses threads."""
    return _limited(_pools().of_numpy, 1)


def can_hold_blas() -> bool:
    return bool(_pools().of_scipy)


def single_blas() -> AbstractContextManager[None]:
    """A context in which SciPy's BLAS runs in the thread that calls it, if it `can_hold_blas`."""
    return _limited(_pools().of_scipy, 1)


@contextmanager
def all_pools_at(threads: int) -> Iterator[None]:
    """A context in which every BLAS and OpenMP has so many threads."""
    with _limited(_pools().shared, threads), _pools().by_thread.limit(limits=threads):
        yield


def thread_count() -> int:
    """Return the number of threads that BLAS has, which follows OMP_NUM_THREADS and a Dask worker's limit."""
    return max((pool.get_num_threads() for pool in _pools().of_scipy or _pools().blas), default=1)


def start_helper(work: Callable[..., None], *arguments: Any) -> Future | None:
    """Start work on one of our threads. Return None if Python is shutting down, when the caller must work alone."""
    try:
        return _helpers(os.getpid()).submit(work, *arguments)
    except RuntimeError:
        return None


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Return the pool of our threads. Each process has its own, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="tnmpcc", initializer=_use_all_cores)


def _use_all_cores() -> None:
    """Let the calling thread run on all of OpenMP's cores.

    With OMP_PROC_BIND, OpenMP binds the main thread to one core, and every thread that it starts inherits that.
    """
    cores: set[int] = set()
    for pool in _pools().by_thread.select(user_api="openmp").lib_controllers:
        openmp = pool.dynlib
        for place in range(openmp.omp_get_num_places() if hasattr(openmp, "omp_get_num_places") else 0):
            cores_of_place = (ctypes.c_int * openmp.omp_get_place_num_procs(place))()
            openmp.omp_get_place_proc_ids(place, cores_of_place)
            cores.update(cores_of_place)
    if cores and hasattr(os, "sched_setaffinity"):
        with suppress(OSError):  # The batch system may have taken those cores away since.
            os.sched_setaffinity(0, cores)


def in_parallel(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return the results for all items, in order. Each thread takes the next item that is left, and does it alone."""
    count = min(thread_count(), len(items)) if len(items) > 1 else 1
    results: list = [None] * len(items)
    numbers = iter(range(len(items)))

    def take_turns() -> None:
        for number in numbers:
            results[number] = work(items[number])

    if count == 1:
        take_turns()
        return results
    for prepare in BEFORE_PARALLEL_WORK:
        prepare()
    with single_blas():
        helpers = [start_helper(take_turns) for _ in range(count - 1)]
        try:
            take_turns()
        finally:
            deque(numbers, maxlen=0)  # after an error, no further item is begun
            for helper in helpers:
                if helper and not helper.cancel():
                    helper.result()
    return results
