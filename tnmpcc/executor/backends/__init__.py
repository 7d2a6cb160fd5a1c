"""Back ends, which supply the kernels that lowered plans call, and tell the planner what those cost.

`protocol` says what a back end must do. `numpy` needs nothing else, and takes its `products` from BLAS. `numba`
adds `compiled` code, which runs a sum by its `rows`, and the blocks of a reduction from a `tape`.
"""

from __future__ import annotations

from math import inf

from ...errors import NetworkError
from .numba import NumbaBackend, why_numba_cannot_run
from .numpy import NumpyBackend
from .protocol import Backend, Chain, Kernel

__all__ = ["BACKENDS", "NUMBA", "NUMPY", "Backend", "Chain", "Kernel", "choose_backend"]

NUMPY = NumpyBackend()
NUMBA = NumbaBackend()
BACKENDS: dict[str, Backend] = {backend.name: backend for backend in (NUMPY, NUMBA)}
WORTH_COMPILING = 1e10
"""From this price on, compiled sums save more time than numba takes to load them."""
LARGEST_SHARE_OF_MEMORY = 1 / 4
"""Where the compiler would take more of the memory than this, that memory serves the plans better."""


def choose_backend(wish: str | Backend, price: float, max_bytes: float = inf) -> Backend:
    """Return the back end of that name. For "auto", return the one that suits work of this price in this memory.

    Raises:
        NetworkError: There is no such back end, or it cannot run in this process.
    """
    if isinstance(wish, Backend):
        return wish
    if wish == "auto":
        is_worth_it = price > WORTH_COMPILING and NUMBA.own_bytes < LARGEST_SHARE_OF_MEMORY * max_bytes
        return NUMBA if is_worth_it and not why_numba_cannot_run() else NUMPY
    if not (isinstance(wish, str) and wish in BACKENDS):
        raise NetworkError(f"the backend must be one of {', '.join(map(repr, ['auto', *BACKENDS]))}, not {wish!r}")
    if wish == NUMBA.name and (reason := why_numba_cannot_run()):
        raise NetworkError(f"the backend 'numba' cannot run, since {reason}. Take 'numpy' or 'auto'.")
    return BACKENDS[wish]
