"""The memory that a calculation may use. The process is measured once, and from then on the budget is a number."""

from __future__ import annotations

import ctypes
import gc
import platform
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil, floor, inf, isfinite, log2
from typing import Any

from pyscf import lib

from ..errors import MemoryLimitError
from ..executor.backends import LARGEST_SHARE_OF_MEMORY, NUMBA, Backend, choose_backend
from ..executor.threads import thread_count

MB = 1e6
RESERVE = 30 * MB
"""This much memory is set aside for the interpreter, and for the buffers that BLAS has on the first threads."""
THREAD_BYTES = 4 * MB
"""Each thread beyond the second has buffers of this size."""
SCF_SHARE = 1 / 4
"""The fitted integrals of an SCF that we run stay in memory if they take less than this part of it."""
RUNGS = 12
"""The free memory is rounded down to a ladder with so many rungs for each doubling, so that plans are found again."""
AMPLE = 500 * MB
"""A calculation has all the memory that it could use with this many bytes, plus one for each unit of its price."""
MARGIN = 10 * MB
"""A figure that a refusal advises is larger than it must be by this much."""
THIS_CALCULATION = "this calculation needs"


class NotEnoughMemory(MemoryLimitError):
    """Some plans need more than the memory that they were given."""

    def __init__(self, needed_bytes: float, given_bytes: float, subject: str = THIS_CALCULATION):
        needed = needed_bytes / MB
        super().__init__(f"{subject} {needed:.0f} MB or more beside what the process holds. Raise max_memory.", needed)
        self.needed_bytes = needed_bytes
        self.given_bytes = given_bytes
        self.subject = subject
        """A message about the refusal begins with these words."""

    def __reduce__(self) -> tuple:
        return NotEnoughMemory, (self.needed_bytes, self.given_bytes, self.subject)


@dataclass(frozen=True)
class Budget:
    """The user's cap, what is spent of it, and what else the plans depend on: the back end and any workers."""

    max_memory: float
    """The user has set this cap for the whole process, in MB."""
    process_bytes: float = 0
    """The process held this much when it was measured, with the `RESERVE`."""
    wish: str | Backend = NUMBA
    price: float = 0
    """The back end is chosen by the user's `wish`, and by this price of the whole calculation."""
    is_numba_loaded: bool = True
    scf_bytes: float = 0
    """The SCF's fitted integrals, which were not in memory at that time, may come to take this much."""
    taken_bytes: float = 0
    """Earlier parts of the calculation keep this much."""
    device_bytes: float = inf
    """The back end's device had this much memory free. The plans must fit there too."""
    workers: int = 0
    worker_bytes: float = inf

    @classmethod
    def read(cls, max_memory: float, wish: str | Backend, price: float = 0, cluster: Any = None) -> Budget:
        """Measure the process, and return the budget of work that begins now."""
        held = _resident_bytes()
        # Looking for garbage can take seconds in a large process. A small calculation has enough memory without that.
        if held > max_memory * MB / 4 and max_memory * MB - held < AMPLE + price:
            _give_back_unused_memory()
        reserve = RESERVE + THREAD_BYTES * max(thread_count() - 2, 0)
        budget = cls(max_memory, _resident_bytes() + reserve, wish, price, NUMBA.is_loaded)
        budget = replace(budget, device_bytes=budget.backend.free_bytes())
        if not cluster:
            return budget
        return replace(budget, workers=len(cluster), worker_bytes=cluster.bytes_on(budget.backend))

    @property
    def backend(self) -> Backend:
        """The back end for the wish. It is chosen as if numba were not loaded yet, so that no earlier run sways it."""
        held_by_numba = NUMBA.own_bytes if self.is_numba_loaded else 0
        return choose_backend(self.wish, self.price, self._left_bytes + held_by_numba)

    @property
    def free_bytes(self) -> float:
        """The memory that the next part of the calculation may use."""
        left = self._left_bytes
        if not self.is_numba_loaded and self.backend is NUMBA:
            left -= NUMBA.own_bytes
        elif not self.is_numba_loaded and choose_backend(self.wish, self.price) is NUMBA:
            # Under a larger cap numba is loaded. The plans must not have less memory there than they have here.
            left = min(left, NUMBA.own_bytes / LARGEST_SHARE_OF_MEMORY - NUMBA.own_bytes)
        return _on_the_ladder(min(left, self.device_bytes)) - self.taken_bytes

    @property
    def _left_bytes(self) -> float:
        cap = self.max_memory * MB
        return cap - self.process_bytes - (self.scf_bytes if self.scf_bytes <= SCF_SHARE * cap else 0)

    def less(self, taken_bytes: float) -> Budget:
        """Return the budget that is left while something holds so many bytes."""
        return replace(self, taken_bytes=self.taken_bytes + taken_bytes)

    def raised_by(self, missing_bytes: float) -> Budget:
        """Return a budget whose cap, a whole number of MB, leaves at least so many more bytes free."""
        wanted = self.free_bytes + missing_bytes
        if wanted > _on_the_ladder(self.device_bytes) - self.taken_bytes:
            needed = (wanted + self.taken_bytes) / MB
            raise MemoryLimitError(
                f"{THIS_CALCULATION} about {needed:.0f} MB on the device {self.backend.device}, which has only "
                f"{max(self.device_bytes, 0) / MB:.0f} MB to give. Free some of its memory, or run without it."
            )
        budget = self
        while budget.free_bytes < wanted:
            step = max((wanted - budget.free_bytes) / MB / 2, 1)
            budget = replace(budget, max_memory=ceil(budget.max_memory + step))
        return budget


def enough_for(attempt: Callable[[Budget], Any], budget: Budget, error: NotEnoughMemory, step: float) -> Budget:
    """Return a larger budget in which an attempt is seen to succeed, after it has failed with this error.

    Each try gives the plans that failed `step` times what they asked for. Plans near their least memory are slow to
    find, so a larger step gives a more generous figure sooner.
    """
    budget = replace(budget, process_bytes=budget.process_bytes + MARGIN)
    while True:
        budget = budget.raised_by(max(step * error.needed_bytes - error.given_bytes, 1))
        try:
            attempt(budget)
        except NotEnoughMemory as next_error:
            error = next_error
        else:
            return budget


def refusal(subject: str, budget: Budget, enough: Budget, advice: str = "") -> MemoryLimitError:
    """Return the error for work that does not fit in its budget, and does fit in a larger one."""
    # The search for that one has made the process larger, and the user may try again in this process.
    growth = max(_resident_bytes() + RESERVE - budget.process_bytes, 0)
    needed = ceil(enough.max_memory + growth / MB)
    return MemoryLimitError(
        f"{subject} max_memory={needed} MB or more, not {budget.max_memory:g}; the process already holds "
        f"{max(budget.process_bytes - RESERVE, 0) / MB:.0f} MB of that. {advice}".rstrip(),
        needed,
    )


def _on_the_ladder(size: float) -> float:
    return 2 ** (floor(RUNGS * log2(size)) / RUNGS) if isfinite(size) and size > 1 else size


def _resident_bytes() -> float:
    return lib.current_memory()[0] * MB


def _give_back_unused_memory() -> None:
    """Return to the system what earlier work has left behind, so that it does not count against this work."""
    gc.collect()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(0))
