"""The memory that the intermediates of a plan live in."""

from __future__ import annotations

import numpy as np

from ..optimizer.plan import DOUBLE


class Workspace:
    """The memory that intermediates live in. Executors that never run at the same time can share one."""

    def __init__(self) -> None:
        self._memory = np.empty(0)
        self.user: object = None
        """This object marks the evaluation whose intermediates are in the workspace now."""

    def reserve(self, size_in_bytes: int) -> np.ndarray:
        """Return the memory, which is first replaced by a larger one if it has fewer bytes."""
        if self._memory.nbytes < size_in_bytes:
            self.release()
            self._memory = np.empty(-(-size_in_bytes // DOUBLE))
        return self._memory

    def release(self) -> None:
        """Free the memory. It is allocated again when it is next needed."""
        self._memory = np.empty(0)
        self.user = None
