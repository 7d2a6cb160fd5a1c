"""The threads that run the kernels' tasks. Each takes the next task that is left, so a slow core delays nobody.

Waking a thread takes as long as a small step, so between two steps the helpers stay awake for a few milliseconds.
"""

from __future__ import annotations

import ctypes
import os
import threading
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..threads import BEFORE_PARALLEL_WORK, start_helper
from .language import INT, TRUTH, Program, Value, Variable, as_long_as, call, constant, either, emit, pointer_to, when
from .switch import made_once
from .walks import HELPERS

PATIENCE = 10_000
"""How often an idle helper looks for work before it leaves."""
_LEFT, _DONE, _WANTED, _KERNEL, _JOB, _COUNT, _SERVING = range(0, 7 * 8, 8)
"""Places on the board that the threads share, each in a cache line of its own."""


def _read(board: Value, place: int) -> Value:
    return emit(f"load atomic i64, {board + place} acquire, align 8", INT)


def _give_way() -> None:
    call(constant(ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value))


def take_tasks(board: Value) -> None:
    for _ in as_long_as(lambda: _read(board, _LEFT) > 0):
        left = _read(board, _LEFT)
        for _ in when(left > 0):
            swap = emit(f"cmpxchg {board + _LEFT}, {left}, {left - 1} acq_rel acquire", TRUTH)
            # The job is read only now: with one of its tasks taken, it cannot end.
            for _ in when(emit(f"extractvalue {{i64, i1}} {swap.name}, 1", TRUTH)):
                call(board[_KERNEL], board[_JOB], board[_COUNT] - left)
                emit(f"atomicrmw add {board + _DONE}, i64 1 release", INT)


def lead(board: Value, kernel: Value, job: Value, count: Value) -> None:
    board[_KERNEL], board[_JOB], board[_COUNT], board[_DONE] = kernel, job, count, 0
    emit(f"store atomic {count}, {board + _LEFT} release, align 8")
    call(take_tasks, board)
    for _ in as_long_as(lambda: _read(board, _DONE) < count):
        _give_way()


def serve(board: Value, number: Value) -> None:
    idle = Variable(constant(0))
    for _ in as_long_as(lambda: (idle.value < PATIENCE) & (number < _read(board, _WANTED))):
        for has_work in either(_read(board, _LEFT) > 0):
            if has_work:
                call(take_tasks, board)
            else:
                _give_way()
            idle.value = 0 if has_work else idle.value + 1
    board[number + _SERVING] = 0


class Team:
    def __init__(self) -> None:
        board = pointer_to(INT)
        program = Program({take_tasks: [board], lead: [board, INT, INT, INT], serve: [board, INT]})
        self._lead, self._serve = program.callable(lead), program.callable(serve)
        self._most_helpers = (os.cpu_count() or 1) - 1
        self._board, self._in_use = np.zeros(_SERVING + self._most_helpers, np.int64), threading.Lock()
        self._address = self._board.ctypes.data
        BEFORE_PARALLEL_WORK.append(self.dismiss)

    def run(self, kernel: int, job: np.ndarray, tasks: int, threads: int) -> None:
        """If another thread has the team, this one works alone."""
        if min(tasks, threads) == 1 or not self._in_use.acquire(blocking=False):
            self.alone(kernel, job, tasks)()
            return
        try:
            self._board[_WANTED] = helpers = min(threads - 1, self._most_helpers)
            for number in range(min(helpers, tasks - 1)):
                if not self._board[_SERVING + number]:
                    self._board[_SERVING + number] = 1
                    start_helper(self._serve, self._address, number)
            self._lead(self._address, kernel, job.ctypes.data, tasks)
        finally:
            self._in_use.release()

    def alone(self, kernel: int, job: np.ndarray, tasks: int) -> Callable[[], None]:
        own_board = np.zeros(_SERVING, np.int64)
        run = partial(self._lead, own_board.ctypes.data, kernel, job.ctypes.data, tasks)
        vars(run)["arrays"] = own_board, job  # which must live as long as their addresses
        return run

    def dismiss(self) -> None:
        """Frees the cores for other threads."""
        if not self._in_use.locked():
            self._board[_WANTED] = 0


@made_once
def _team(process: int) -> Team:
    """By process, since threads do not survive a fork."""
    return Team()


class Kernel(NamedTuple):
    address: int
    program: Program
    """It owns the code."""


def compiled(function: Callable[[Value, Value], None]) -> Kernel:
    """The function takes a pointer to its job, and the number of a task."""
    program = Program({**HELPERS, function: [pointer_to(INT), INT]})
    return Kernel(program.address(function), program)


def on_team(kernel: Kernel, job: np.ndarray, tasks: int, threads: int) -> None:
    _team(os.getpid()).run(kernel.address, job, tasks, threads)


def in_this_thread(kernel: Kernel, job: np.ndarray, tasks: int) -> Callable[[], None]:
    """A function that runs all tasks of the job, as that stands when it is called."""
    return _team(os.getpid()).alone(kernel.address, job, tasks)
