"""The back end on PyTorch's tensors. On a GPU the kernels are only queued, and the host waits once for each phase."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from math import inf
from typing import Any

import numpy as np
import torch

from ...errors import NetworkError
from ...optimizer.prices import GpuPrices, TorchPrices
from ..kinds import on_host
from ..operations import Apply, Combine, Contract
from ..profile import StepProfile, Stopwatch
from ..threads import one_pool
from ..views import View
from .pieces import in_pieces
from .protocol import Backend, Kernel
from .torch_kernels import apply_function, combine, product_kernel

DTYPES = {np.dtype(np.float32): torch.float32, np.dtype(np.float64): torch.float64}
RESERVE = 1e9
"""This many bytes of a GPU are left to its libraries, and to the kernels' temporary arrays."""
USABLE_SHARE = 0.9
"""The plans get this part of the rest, since PyTorch's allocator leaves gaps."""
MOST_PINNED_BYTES = 1 << 28
"""An array up to this size reaches the host through pinned memory, which is several times as fast."""


class TorchBackend(Backend):
    """PyTorch's tensors on one device."""

    name = "torch"

    def __init__(self, device: torch.device, wish: str | None):
        self.device = str(device)
        self.has_own_memory = device.type != "cpu"
        self._is_gpu = device.type == "cuda"
        self.prices = GpuPrices() if self._is_gpu else TorchPrices()
        self._piece_bytes = 1 << (27 if self._is_gpu else 21)
        self._wish = wish

    def __reduce__(self) -> tuple:
        """Pickle the device as it was asked for, so that "cuda" means each process's own GPU."""
        return backend_on, (self._wish,)

    def free_bytes(self) -> float:
        if not self._is_gpu:
            return inf
        cached = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        return USABLE_SHARE * (torch.cuda.mem_get_info(self.device)[0] + cached - RESERVE)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Return a context without the shorter formats that a program may have allowed for its neural networks."""
        products = torch.backends.cuda.matmul if self._is_gpu else torch.backends.mkldnn.matmul
        allowed = products.fp32_precision
        is_reduced = allowed not in ("none", "ieee")
        if is_reduced:
            products.fp32_precision = "ieee"
        try:
            with one_pool(), torch.no_grad(), torch.autocast("cuda" if self._is_gpu else "cpu", enabled=False):
                yield
        finally:
            if is_reduced:
                products.fp32_precision = allowed

    def stopwatch(self) -> Stopwatch:
        return _GpuStopwatch(torch.cuda.current_stream(self.device)) if self._is_gpu else Stopwatch()

    def put(self, array: Any, dtype: Any) -> torch.Tensor:
        if not isinstance(array, torch.Tensor):
            # A GPU converts between the two precisions sooner than the host does.
            as_it_is = self._is_gpu and getattr(array, "dtype", None) in DTYPES
            array = torch.from_numpy(np.require(array, None if as_it_is else dtype, ["C", "A", "W", "E"]))
        return array.detach().to(self.device).to(DTYPES[np.dtype(dtype)]).contiguous()

    def fetch(self, array: torch.Tensor) -> np.ndarray:
        if self._is_gpu and array.nbytes <= MOST_PINNED_BYTES:
            array = torch.empty(array.shape, dtype=array.dtype, pin_memory=True).copy_(array)
        return on_host(array)

    def fill(self, out: torch.Tensor, write: Callable[[np.ndarray], None]) -> None:
        if not self.has_own_memory:
            return write(out.numpy())
        buffer = torch.empty(out.shape, dtype=out.dtype, pin_memory=self._is_gpu and out.nbytes <= MOST_PINNED_BYTES)
        write(buffer.numpy())
        out.copy_(buffer, non_blocking=True)

    def reinterpret(self, flat: torch.Tensor, dtype: np.dtype) -> torch.Tensor:
        return flat.view(DTYPES[dtype]) if len(flat) else flat.to(DTYPES[dtype])

    def allocate(self, entries: int, dtype: np.dtype) -> torch.Tensor:
        return torch.empty(entries, dtype=DTYPES[dtype], device=self.device)

    def view(self, flat: torch.Tensor, view: View, offset: int) -> torch.Tensor:
        if 0 in view.shape or not flat.numel():
            return flat.new_empty(view.shape)
        return flat.as_strided(view.shape, view.strides, flat.storage_offset() + offset)

    def multiply(self, left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
        return left @ right

    def contract(self, operation: Contract, threads: int) -> Kernel:
        return product_kernel(operation, self._piece_bytes)

    def combine(self, operation: Combine, threads: int) -> Kernel:
        kernel = partial(combine, operation)
        has_second_sum = operation.first_count < len(operation.terms)
        return in_pieces(kernel, operation.views, self._piece_bytes, 1) if has_second_sum else kernel

    def apply(self, operation: Apply, threads: int) -> Kernel:
        return in_pieces(partial(apply_function, operation.function), operation.views, self._piece_bytes, 1)

    def __repr__(self) -> str:
        return f"<the back end torch on {self.device}>"


class _GpuStopwatch(Stopwatch):
    """A stopwatch that queues a mark behind each kernel, and reads the marks only when it is stopped."""

    def __init__(self, stream: torch.cuda.Stream):
        self._stream = stream
        self._laps: list[tuple[StepProfile, torch.cuda.Event]] = []

    def start(self) -> None:
        if not self._laps:
            self.lap(StepProfile())

    def lap(self, profile: StepProfile) -> None:
        self._laps.append((profile, self._stream.record_event(torch.cuda.Event(enable_timing=True))))

    def stop(self) -> None:
        self._stream.synchronize()
        for (_, before), (profile, after) in itertools.pairwise(self._laps):
            profile.seconds += before.elapsed_time(after) / 1000
        self._laps.clear()


def backend_on(wish: str | None) -> TorchBackend:
    """Return the back end on a device. By default that is the GPU if there is one, and else the processor."""
    name = wish or ("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.empty(1, dtype=torch.float64, device=name).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        cause = str(error).splitlines()[0]
        raise NetworkError(f"PyTorch cannot hold double precision on the device {name!r}: {cause}") from None
    return TorchBackend(device, wish)
