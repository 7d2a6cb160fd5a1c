"""Attributes that are computed when they are read."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class derived(Generic[Value]):
    """Like a `property`, but a user's subclass may still keep an attribute of its own under the name."""

    def __init__(self, compute: Callable[[Any], Value]):
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, kind: type | None = None) -> Value:
        return self if instance is None else self._compute(instance)  # type: ignore[return-value]
