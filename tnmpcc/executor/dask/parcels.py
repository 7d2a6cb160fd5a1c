"""Large arguments of a task, sent in parcels of the size that Dask asks for and put together on the worker."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from typing import Any


def in_parcels(argument: Any, submit: Callable[..., Any], sharing: int) -> Any:
    """Return the argument itself, or a future of it if it is too large to travel with `sharing` others in one task."""
    import dask
    from distributed.protocol.pickle import dumps  # it can also pack a function of the user's

    if _holds_futures(argument):
        return argument
    largest = dask.utils.parse_bytes(dask.config.get("distributed.admin.large-graph-warning-threshold")) // 2
    buffers: list[pickle.PickleBuffer] = []
    if len(dumps(argument, buffer_callback=buffers.append)) + sum(x.raw().nbytes for x in buffers) < largest / sharing:
        return argument
    packed = dumps(argument)
    return submit(_unpacked, *(submit(bytes, packed[x : x + largest]) for x in range(0, len(packed), largest)))


def _holds_futures(argument: Any) -> bool:
    from distributed import Future

    return isinstance(argument, Future) or (isinstance(argument, list | tuple) and any(map(_holds_futures, argument)))


def _unpacked(*parcels: bytes) -> Any:
    return pickle.loads(b"".join(parcels))
