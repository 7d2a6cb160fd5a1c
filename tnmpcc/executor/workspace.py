"""The memory that the intermediates of a plan live in."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..optimizer.plan import DOUBLE
from .backends import NUMPY, Backend


class Workspace:
    """The memory that intermediates live in. Executors that never run at the same time can share one."""

    def __init__(self) -> None:
        self._memory: Any = np.empty(0)
        self._device: str | None = None
        self.user: object = None
        """This object marks the evaluation whose intermediates are in the workspace now."""

    def reserve(self, size_in_bytes: int, backend: Backend = NUMPY) -> Any:
        """Return the memory as an array of the back end. If it is too small or lies elsewhere, it is replaced first."""
        if self._memory.nbytes < size_in_bytes or self._device != backend.device:
            self.release()
            self._memory = backend.allocate(-(-size_in_bytes // DOUBLE), np.dtype(float))
            self._device = backend.device
        return self._memory

    def release(self) -> None:
        """Free the memory. It is allocated again when it is next needed."""
        self._memory = np.empty(0)
        self._device = None
        self.user = None
