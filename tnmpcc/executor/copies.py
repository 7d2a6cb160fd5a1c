"""Copies of constant arrays on a device, so that each is moved there once however many plans read it."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np

from .backends import Backend

_COPIES: dict[tuple[int, str | None, np.dtype], Any] = {}
"""Each copy is listed under the identity of its array, its device and its precision, for as long as the array lives."""


def copy_on(backend: Backend, array: np.ndarray, dtype: Any) -> Any:
    """Return an array that will never change as one of the back end's."""
    if not backend.has_own_memory:
        return backend.put(array, dtype)
    key = id(array), backend.device, np.dtype(dtype)
    if key not in _COPIES:
        _COPIES[key] = backend.put(array, dtype)
        weakref.finalize(array, _COPIES.pop, key, None)
    return _COPIES[key]
