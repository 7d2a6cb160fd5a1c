"""The kinds of array that an executor takes: NumPy's and PyTorch's. Telling them apart never imports PyTorch."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..errors import NetworkError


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
