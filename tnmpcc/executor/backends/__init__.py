"""Back ends, which supply the kernels that lowered plans call, and tell the planner what those cost.

`protocol` says what a back end must do. `numpy` needs nothing else: it takes its `products` from BLAS, and does all
else in `pieces`. `numba` adds `compiled` code, which runs a sum by its `rows`, and the blocks of a reduction from a
`tape`. `torch` runs `torch_kernels` on any device of PyTorch's, and is imported only when it is asked for.
"""

from __future__ import annotations

from importlib.util import find_spec
from math import inf
from typing import Any

from ...errors import NetworkError
from .numba import NumbaBackend, why_numba_cannot_run
from .numpy import NumpyBackend
from .protocol import Backend, Chain, Kernel

__all__ = ["BACKENDS", "NAMES", "NUMBA", "NUMPY", "Backend", "Chain", "Kernel", "choose_backend", "wish_on"]

NUMPY = NumpyBackend()
NUMBA = NumbaBackend()
BACKENDS: dict[str, Backend] = {backend.name: backend for backend in (NUMPY, NUMBA)}
"""These back ends work on NumPy's arrays."""
TORCH = "torch"
NAMES = "auto", *BACKENDS, TORCH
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
    if not (isinstance(wish, str) and wish in NAMES):
        raise NetworkError(f"the backend must be one of {', '.join(map(repr, NAMES))}, not {wish!r}")
    if wish == TORCH:
        return _torch_on(None)
    if wish == NUMBA.name and (reason := why_numba_cannot_run()):
        raise NetworkError(f"the backend 'numba' cannot run, since {reason}. Take 'numpy' or 'auto'.")
    return BACKENDS[wish]


def wish_on(wish: str | Backend, device: Any) -> str | Backend:
    """Return what `choose_backend` takes for a back end on a device. Without a device, that is the wish itself.

    Raises:
        NetworkError: The back end has no devices, or this one cannot be used.
    """
    if device is None:
        return _torch_on(None) if wish == TORCH else wish
    if wish not in ("auto", TORCH):
        name = wish.name if isinstance(wish, Backend) else wish
        raise NetworkError(f"the backend {name!r} cannot run on the device {str(device)!r}. Take 'torch' or 'auto'.")
    return _torch_on(str(device))


def _torch_on(device: str | None) -> Backend:
    if not find_spec("torch"):
        raise NetworkError("the backend 'torch' needs PyTorch. Install it with: pip install torch")
    from .torch import backend_on

    return backend_on(device)
