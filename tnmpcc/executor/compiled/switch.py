"""Whether the compiled kernels are in use. They cost memory and a moment, so only a calculation of some size asks."""

from __future__ import annotations

import os
import platform
import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import numpy as np

from .language import Program, llvm
from .walks import HELPERS, MOST_AXES

VARIABLE = "TNMPCC_KERNELS"
"""Set to "numpy", it leaves all steps to NumPy and BLAS."""
MEMORY = 80e6
"""What LLVM adds to the process, in bytes."""

Made = TypeVar("Made")
_COMPILING = threading.RLock()
_vector_bytes, _is_short_of_memory = 0, False


def turn_on() -> None:
    """For the rest of this process, if its processor has vectors with a fused multiply-add."""
    global _vector_bytes
    if _vector_bytes or _is_short_of_memory or os.environ.get(VARIABLE) == "numpy":
        return
    with _COMPILING:
        features = llvm().get_host_cpu_features()
        if features.get("avx2") or platform.machine() in ("aarch64", "arm64"):
            Program(HELPERS)  # so that the memory which compiling takes is seen by whoever plans next
            _vector_bytes = 64 if features.get("avx512f") else 32


def allow_for(spare_bytes: float) -> None:
    """Where memory is short it serves the plans better, and the kernels stay off if they are."""
    global _is_short_of_memory
    _is_short_of_memory = spare_bytes < 6 * MEMORY


def vector_bytes() -> int:
    """The width that the kernels work in, which is zero while they are off."""
    return 0 if os.environ.get(VARIABLE) == "numpy" else _vector_bytes


def can_take(*arrays: np.ndarray) -> bool:
    dtype = arrays[0].dtype
    is_plain = all(x.dtype == dtype and x.ndim <= MOST_AXES and x.flags.aligned for x in arrays)
    return is_plain and dtype.char in "fd" and dtype.isnative and vector_bytes() > 0


def made_once(make: Callable[..., Made]) -> Callable[..., Made]:
    """For each set of arguments. Code that a thread is running must never be replaced by a second copy."""
    cached = cache(make)

    @wraps(make)
    def locked(*arguments: Any) -> Made:
        with _COMPILING:
            return cached(*arguments)

    return locked
