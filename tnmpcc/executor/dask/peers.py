"""Parts of a result, read straight from the worker that holds it. Dask itself moves only whole results."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple


class Location(NamedTuple):
    """The worker that holds a result, and the name under which another worker can ask for it."""

    address: str
    name: str
    """This is the result's key spelled backwards. Dask would take the key itself for a dependency, and send it."""


class PeerLost(Exception):
    """A result is no longer where it was. Whoever asked for it has to start again."""


def serve(worker: Any) -> None:
    """Let a worker answer reads, also while it runs a task."""
    from distributed.protocol import to_serialize

    def answer(request: bytes) -> dict:
        name, select, arguments = pickle.loads(request)
        found = name[::-1] in worker.data
        return {"part": to_serialize(select(worker.data[name[::-1]], *arguments)) if found else None}

    worker.handlers["tnmpcc_read"] = answer


def read(place: Location, select: Callable[..., Any], *arguments: Any) -> Any:
    """Return what `select(result, *arguments)` gives on the worker that holds the result. Call it in a task."""
    from distributed import get_worker
    from distributed.utils import sync

    worker = get_worker()
    request = pickle.dumps((place.name, select, arguments))

    async def ask() -> dict:
        if place.address == worker.address:
            here = place.name[::-1] in worker.data
            return {"part": select(worker.data[place.name[::-1]], *arguments) if here else None}
        return await worker.rpc(place.address).tnmpcc_read(request=request)

    try:
        part = sync(worker.loop, ask)["part"]
    except OSError as error:
        raise PeerLost(f"the worker at {place.address} does not answer") from error
    if part is None:
        raise PeerLost(f"the worker at {place.address} is gone, or has dropped its data")
    return part


def check(places: Iterable[Location]) -> None:
    """Raise `PeerLost` if a worker is gone.

    The scheduler tells that at once, whereas the worker would be waited for.
    """
    from distributed import get_worker
    from distributed.utils import sync

    worker = get_worker()
    homes = {place.name[::-1]: place.address for place in places}
    holders = sync(worker.loop, worker.scheduler.who_has, keys=list(homes))
    if any(home not in holders.get(key, ()) for key, home in homes.items()):
        raise PeerLost("a worker is gone, or has dropped its data")
