"""The kinds of array that an executor takes: NumPy's and PyTorch's. Telling them apart never imports PyTorch.

The few operations that the two spell differently are here too, so that other code can work on either kind.
"""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..errors import NetworkError

MOST_ENTRIES_AT_ONCE = 1 << 17
"""NumPy goes through a larger array by rows, so that its temporary array stays in the cache."""


def is_tensor(array: Any) -> bool:
    """Return whether an array is PyTorch's."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(array, torch.Tensor)


def is_tracked(array: Any) -> bool:
    """Return whether PyTorch records what is computed from an array, in order to differentiate that."""
    return is_tensor(array) and array.requires_grad and sys.modules["torch"].is_grad_enabled()


def is_foreign(array: Any) -> bool:
    """Return whether an array is of a library, such as JAX or CuPy, whose kind no executor could give back."""
    has_operations_of_its_own = hasattr(array, "__dlpack__") or hasattr(array, "__array_function__")
    return has_operations_of_its_own and not (isinstance(array, np.ndarray | np.generic) or is_tensor(array))


def device_of(arrays: Iterable[Any]) -> str | None:
    """Return the device that the tensors among some arrays lie on, or None if there are no tensors."""
    devices = sorted({str(array.device) for array in arrays if is_tensor(array)})
    if len(devices) > 1:
        raise NetworkError(f"the tensors lie on several devices ({', '.join(devices)}). Move them all to one.")
    return devices[0] if devices else None


def on_host(array: Any) -> np.ndarray:
    """Return an array as one of NumPy's."""
    return array.numpy(force=True) if is_tensor(array) else array


def dense(array: Any) -> Any:
    """Return an array whose entries lie in order and without gaps. It is a copy only if it has to be."""
    return array.contiguous() if is_tensor(array) else np.ascontiguousarray(array)


def copied(array: Any) -> Any:
    """Return a copy of an array, on the same device."""
    return array.clone() if is_tensor(array) else array.copy()


def permuted(array: Any, axes: Sequence[int]) -> Any:
    """Return a view of an array with its axes in this order."""
    return array.permute(axes) if is_tensor(array) else array.transpose(axes)


def in_single(array: Any) -> Any:
    """Return an array in single precision."""
    return array.float() if is_tensor(array) else array.astype(np.float32)


def dot(first: Any, second: Any) -> float:
    """Return the sum of the products of two arrays' entries, which is taken in double precision."""
    if is_tensor(first):
        return float(first.double().reshape(-1) @ second.double().reshape(-1))
    if first.dtype == second.dtype == np.float64:
        return float(np.vdot(first, second))
    return float(np.einsum("i,i", first.reshape(-1), second.reshape(-1), dtype=float))  # This makes no copies.


def add_multiple(total: Any, factor: float, term: Any) -> None:
    """Add a multiple of an array to another, in place."""
    if is_tensor(total):
        total.add_(term, alpha=factor)
    elif total.size > MOST_ENTRIES_AT_ONCE and total.ndim > 1:
        for row, row_of_term in zip(total, term, strict=True):
            add_multiple(row, factor, row_of_term)
    else:
        total += factor * term


def zeros(shape: Sequence[int], like: Any = None) -> Any:
    """Return zeros of the same kind as an array, and on its device."""
    return like.new_zeros(shape) if is_tensor(like) else np.zeros(shape)
