"""Calls of kernels that are prepared once, and then run many times in one thread, on arrays that move."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .team import Kernel, in_this_thread


class Call(NamedTuple):
    kernel: Kernel
    job: np.ndarray
    tasks: int
    arrays: Sequence[np.ndarray]
    """Those at the job's addresses, which this keeps alive."""


class _Linked(NamedTuple):
    words: np.ndarray
    """All jobs, one after another."""
    places: np.ndarray
    """Of their addresses."""
    addresses: np.ndarray
    moves: np.ndarray
    runs: list[Callable[[], None]]


class Calls:
    """All are appended before the first run. `seconds` adds up the time of each."""

    def __init__(self) -> None:
        self._calls, self._moves, self.seconds = list[Call](), list[Sequence[int]](), list[float]()

    def append(self, call: Call, moves: Sequence[Sequence[int]]) -> None:
        """Each of the call's arrays `moves` by so many bytes for one step in each direction."""
        self._calls.append(call)
        self._moves += moves
        self.seconds.append(0.0)

    def run(self, steps: np.ndarray) -> None:
        """With the arrays moved by so many steps from where they were at first."""
        words, places, addresses, moves, runs = self._linked
        words[places] = addresses + moves @ steps
        for number, run in enumerate(runs):
            started = time.perf_counter()
            run()
            self.seconds[number] += time.perf_counter() - started

    @cached_property
    def _linked(self) -> _Linked:
        jobs = [np.frombuffer(call.job, np.int64) for call in self._calls]
        words, places, runs, start = np.concatenate(jobs), list[int](), [], 0
        for call, job in zip(self._calls, jobs, strict=True):
            first = start + (call.job["addresses"].ctypes.data - job.ctypes.data) // words.itemsize
            places += range(first, first + len(call.arrays))
            runs.append(in_this_thread(call.kernel, words[start:], call.tasks))
            start += len(job)
        return _Linked(words, np.array(places), words[places], np.array(self._moves), runs)
