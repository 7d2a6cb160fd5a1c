"""Who runs on which threads.

NumPy and SciPy each bring a BLAS, whose threads spin for a while after each call and keep the cores from all others.
So our work is shared out among threads of our own, which sleep when idle, and each of them calls BLAS on one thread.
There are as many as the user has given BLAS. Only SciPy's large factorizations still run on its own threads.
"""

from __future__ import annotations

import ctypes
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from queue import SimpleQueue
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the pools are listed)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
Check = Callable[[], None]

THREADED_MATRICES = 1000
"""Work on a matrix with fewer rows than this gains less from BLAS's threads than their spinning costs afterwards."""
_SUFFIXES = "", "64_", "_64"
"""The symbols of OpenBLAS end in one of these, which depends on the width of its integers."""
_NO_THREADS = "disabled", "sequential"
"""A BLAS that was built without threads, as the one in PySCF's wheel is, names one of these as its layer."""
_this_thread = threading.local()
"""Within `single_blas`, its function `count` gives the number of threads that the calling one may share work among."""


class _SharedPool:
    """A pool of OpenBLAS, which all threads of the process share. The lowest count that any of them asks for holds.

    threadpoolctl gives such a pool to the first thread that limits it, and ignores the others. Our limits begin and end
    in any thread, and must not take the pool from the user's own, so they go to OpenBLAS directly.
    """

    def __init__(self, pool: Any):
        names = (f"{prefix}openblas_set_num_threads{suffix}" for prefix in ("", "scipy_") for suffix in _SUFFIXES)
        self._set = next(getattr(pool.dynlib, name) for name in names if hasattr(pool.dynlib, name))
        self._get = pool.get_num_threads
        self._lock = threading.Lock()
        self._limits: list[int] = []
        self._loans: list[int] = []
        self._ours = 0
        self._users_own = 0

    @property
    def threads(self) -> int:
        """The number of threads that the pool would have if none were lent to our own."""
        with self._lock:
            self._notice_the_users_count()
            return min(self._limits, default=self._users_own)

    def limited(self, threads: int) -> AbstractContextManager[None]:
        """Return a context in which the pool has at most so many threads."""
        return self._requesting(self._limits, threads)

    def lent(self) -> AbstractContextManager[None]:
        """Return a context in which the pool runs on one thread, and our own threads take the place of its others."""
        return self._requesting(self._loans, 1)

    @contextmanager
    def _requesting(self, requests: list[int], threads: int) -> Iterator[None]:
        self._change(requests.append, threads)
        try:
            yield
        finally:
            self._change(requests.remove, threads)

    def _change(self, change_requests: Callable[[int], None], threads: int) -> None:
        with self._lock:
            self._notice_the_users_count()
            change_requests(threads)
            wanted = min(self._limits + self._loans, default=self._users_own)
            if wanted != self._get():
                self._set(wanted)
            self._ours = self._get()

    def _notice_the_users_count(self) -> None:
        """Note the count that the user has set, which may also happen while one of our requests holds."""
        found = self._get()
        if not (self._limits or self._loans) or found != self._ours:
            self._users_own = found


class _Pools:
    """The libraries with threads that are loaded in this process."""

    def __init__(self) -> None:
        self.shared: list[_SharedPool] = []
        self.of_numpy: list[_SharedPool] = []
        self._shared_files: set[str] = set()
        self._modules = 0

    def update(self) -> None:
        """List the libraries again if a module has been imported since, which may have loaded one."""
        if self._modules == len(sys.modules):
            return
        self._modules = len(sys.modules)
        controller = ThreadpoolController()
        for library in controller.select(internal_api="openblas").lib_controllers:
            if library.threading_layer == "pthreads" and library.filepath not in self._shared_files:
                self._shared_files.add(library.filepath)
                self.shared.append(_SharedPool(library))
                if _is_in_wheel_of_numpy(library.filepath):
                    self.of_numpy.append(self.shared[-1])
        others = [x.filepath for x in controller.lib_controllers if x.filepath not in self._shared_files]
        self.by_thread = controller.select(filepath=others)
        """OpenMP and the libraries that build on it are listed here. Their limits hold for the calling thread alone."""


def _is_in_wheel_of_numpy(path: str) -> bool:
    """Return whether a library came with NumPy. If NumPy and SciPy share one BLAS, that is in neither's wheel."""
    return any(folder.split(".")[0] == "numpy" for folder in path.split(os.sep)[-3:-1])


_LISTING = threading.Lock()
_POOLS = _Pools()


def _pools() -> _Pools:
    with _LISTING:
        _POOLS.update()
    return _POOLS


@contextmanager
def _all_of(contexts: Iterable[AbstractContextManager]) -> Iterator[None]:
    with ExitStack() as stack:
        for context in contexts:
            stack.enter_context(context)
        yield


def one_pool() -> AbstractContextManager[None]:
    """Return a context in which NumPy's BLAS runs on one thread, so that a stray product leaves none spinning."""
    return _all_of(pool.lent() for pool in _pools().of_numpy)


def pools_for_matrices(size: int) -> AbstractContextManager[None]:
    """Return a context for work on matrices of this size. If they are small, each pool of BLAS runs on one thread."""
    return _all_of(pool.lent() for pool in _pools().shared if size < THREADED_MATRICES)


@contextmanager
def single_blas() -> Iterator[None]:
    """Return a context in which every BLAS and OpenMP runs in the thread that calls it, and `in_parallel` on all."""
    if hasattr(_this_thread, "count"):
        yield
        return
    threads = thread_count()
    _this_thread.count = lambda: threads
    try:
        with _all_of(pool.lent() for pool in _pools().shared), _pools().by_thread.limit(limits=1):
            yield
    finally:
        del _this_thread.count


@contextmanager
def all_pools_at(threads: int) -> Iterator[None]:
    """Return a context in which every BLAS and OpenMP has so many threads."""
    with _all_of(pool.limited(threads) for pool in _pools().shared), _pools().by_thread.limit(limits=threads):
        yield


def thread_count() -> int:
    """Return the number of threads that BLAS has, which follows OMP_NUM_THREADS and a Dask worker's limit.

    Apple's Accelerate does not say how many it has, so there the variable or the number of cores decides.
    """
    if hasattr(_this_thread, "count"):
        return _this_thread.count()
    pools = _pools()
    others = (x for x in pools.by_thread.lib_controllers if getattr(x, "threading_layer", "") not in _NO_THREADS)
    counts = [pool.threads for pool in pools.shared] or [library.get_num_threads() for library in others]
    wish = os.environ.get("OMP_NUM_THREADS", "")
    return max(counts, default=int(wish) if wish.isdecimal() else os.cpu_count() or 1) or 1


def threads_within(max_bytes: float, bytes_of_each: float) -> int:
    """Return how many threads can work at once in this memory, which is at least one."""
    return max(int(min(thread_count(), max_bytes / max(bytes_of_each, 1))), 1)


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


def in_parallel(work: Callable[[Item], Result], items: Sequence[Item], threads: int | None = None) -> list[Result]:
    """Return the results for all items, in order. Each thread takes the next item that is left, and does it alone.

    By default all threads take part. Where only one does, the work may share itself out in turn.
    """
    count = min(threads or thread_count(), len(items))
    if count <= 1:
        return [work(item) for item in items]
    results: list = [None] * len(items)
    numbers = iter(range(len(items)))

    def take_turns() -> None:
        for number in numbers:
            results[number] = work(items[number])

    with single_blas():
        helpers = [start_helper(_as_helper, take_turns, _alone) for _ in range(count - 1)]
        own_count = _this_thread.count
        _this_thread.count = _alone
        try:
            take_turns()
        finally:
            _this_thread.count = own_count
            deque(numbers, maxlen=0)  # After an error, no further item is begun.
            _wait_for(helpers)
    return results


def side_by_side(
    work: Callable[[Item, Check], Result], items: Sequence[Item], most: int
) -> Generator[Result, None, None]:
    """Yield the results of long pieces of work as they end. At most so many run at once, and share the threads equally.

    The work should call its second argument often. That raises an error once no one waits for the result any more.
    """
    threads = thread_count()
    waiting = deque(items)
    outcomes: SimpleQueue[Future] = SimpleQueue()
    unfinished = len(items)
    stopped = threading.Event()

    def check() -> None:
        if stopped.is_set():
            raise CancelledError

    def share() -> int:
        return max(threads // min(most, unfinished), 1)

    def take_turns() -> None:
        with suppress(IndexError):  # No item is left.
            while not stopped.is_set():
                outcomes.put(_outcome_of(work, waiting.popleft(), check))

    count = min(most, len(items))
    with single_blas() if count > 1 else nullcontext():
        helpers = [start_helper(_as_helper, take_turns, share) for _ in range(count)] if count > 1 else []
        if not any(helpers):
            yield from (work(item, check) for item in items)
            return
        try:
            while unfinished:
                result = outcomes.get().result()
                unfinished -= 1
                yield result
        finally:
            stopped.set()
            _wait_for(helpers)


def _outcome_of(work: Callable[..., Any], *arguments: Any) -> Future:
    """Do some work, and return its result or its error in a form that another thread can take."""
    outcome: Future = Future()
    try:
        outcome.set_result(work(*arguments))
    except BaseException as error:
        outcome.set_exception(error)
    return outcome


def _wait_for(helpers: Iterable[Future | None]) -> None:
    for helper in helpers:
        if helper and not helper.cancel():
            helper.result()


def _alone() -> int:
    return 1


def _as_helper(work: Callable[[], None], count: Callable[[], int]) -> None:
    """Do work on one of our threads, with OpenMP and any BLAS that builds on it held to that thread."""
    _this_thread.count = count
    for library in _pools().by_thread.lib_controllers:
        library.set_num_threads(1)
    work()
