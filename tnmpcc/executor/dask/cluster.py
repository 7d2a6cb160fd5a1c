"""A Dask cluster as a fixed number of parts, and arrays that live there in shards."""

from __future__ import annotations

import asyncio
import operator
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from ...errors import InputError
from ...optimizer.blocks import overlap, part_of
from ..backends import Backend
from . import peers, tasks
from .parcels import in_parcels

MANAGED = 0.6
"""Dask spills to disk when its data passes this part of a worker's memory limit."""
STARTING_SECONDS = 3600
"""We wait this long for a first worker that the cluster has asked for."""
UNKNOWN_SECONDS = 20
"""We wait this long for the cluster to ask for one."""


def connect(address: str, timeout: float = 10) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("running on a cluster needs Dask: install tnmpcc with its [dask] extra") from None
    try:
        return Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"the Dask scheduler at {address} cannot be reached ({error})") from None


def _memory_limit(dask_worker: Any) -> int | None:
    return dask_worker.memory_manager.memory_limit


class Cluster:
    """There is one part for each worker that is there at the start. A lost worker's part moves to another."""

    def __init__(self, client: Any, default_bytes: float):
        from .plugin import AnswerPeers, FreeStrandedTasks, OfferWholeWorker

        self.client = client
        self.check_open()
        self._claim = None
        self.wait_for_a_worker()
        self._homes = self.workers()
        client.register_plugin(AnswerPeers())
        client.register_plugin(OfferWholeWorker())
        client.register_plugin(FreeStrandedTasks())
        limits = client.run(_memory_limit).values()
        self.worker_bytes = min(MANAGED * limit if limit else default_bytes for limit in limits)

    def __len__(self) -> int:
        return len(self._homes)

    def bytes_on(self, backend: Backend) -> float:
        """Return the memory that every worker has for plans on a back end, which may have a device with less."""
        on_devices = self.client.run(backend.free_bytes).values() if backend.has_own_memory else []
        return min([self.worker_bytes, *on_devices])

    def check_open(self) -> None:
        if self.client.status != "running":
            raise InputError(
                f"the Dask client is {self.client.status}, so its scheduler and the integrals on its workers cannot be "
                "reached. Run the calculation, and read t2 or doubles_factors(), while the client is open."
            )

    def wait_for_a_worker(self) -> None:
        """Return once the cluster has a worker, and refuse a cluster that gets none."""
        if not self.workers():
            self._claim = self._first_worker()

    def _first_worker(self) -> Any:
        """Wait for a worker, and return the result that keeps it.

        An adaptive cluster starts a worker only for a task, and keeps it only while it holds a result.
        """
        claim = self.client.submit(int, pure=False)
        for patience in UNKNOWN_SECONDS, STARTING_SECONDS:
            with suppress(TimeoutError, asyncio.TimeoutError):
                claim.result(timeout=patience)
                return claim
            if not getattr(self.client.cluster, "requested", None):
                break
        raise InputError(
            "the Dask cluster has no workers, and none came for a task. Start some with cluster.scale(n), or let "
            "it start them with cluster.adapt(minimum=1)."
        )

    def look_for_losses(self) -> None:
        if alive := self.client.nthreads():
            for part, home in enumerate(self._homes):
                if home not in alive:
                    self._homes[part] = min(sorted(alive), key=self._homes.count)

    def workers(self) -> list[str]:
        """Return the addresses of the workers that are alive now, including any that have joined since the start."""
        return sorted(self.client.nthreads())

    def submit(self, part: int, work: Callable[..., Any], *arguments: Any) -> Any:
        """Start a task on the worker that holds a part, and return its future."""
        return self._submit(self._homes[part % len(self)], None, work, arguments)

    def submit_alone(self, worker: str, work: Callable[..., Any], *arguments: Any) -> Any:
        """Start a task that needs a worker to itself. If the given one is lost, the task waits its turn on another."""
        from .plugin import WHOLE_WORKER

        return self._submit(worker, WHOLE_WORKER, work, arguments)

    def _submit(self, worker: str, resources: Any, work: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        """Start a task.

        The arguments travel inside the task, not by `scatter`, so Dask can recompute what a lost worker held.
        """
        self.check_open()
        submit = partial(self.client.submit, pure=False, workers=[worker], allow_other_workers=True)
        packed = [in_parcels(argument, submit, 1 + len(arguments)) for argument in (work, *arguments)]
        return submit(tasks.with_threads, *packed, resources=resources)

    def locate(self, futures: Sequence[Any]) -> list[peers.Location]:
        """Wait for results, and return where other workers can read parts of them."""
        while True:
            for failed in (future for future in futures if future.exception()):
                failed.result()
            holders = self.client.who_has(futures)
            homes = [min(holders.get(future.key, ()), default="") for future in futures]
            if all(homes):
                break
        return [peers.Location(home, future.key[::-1]) for home, future in zip(homes, futures, strict=True)]

    @contextmanager
    def listening(self, listener: Callable[[Any], None] | None) -> Iterator[str]:
        """Yield the topic under which workers log events for a listener, which is empty if there is none."""
        if listener is None:
            yield ""
            return
        self.client.subscribe_topic(topic := f"tnmpcc-{uuid.uuid4()}", lambda event: listener(event[1]))
        try:
            yield topic
        finally:
            self.client.unsubscribe_topic(topic)

    def spans(self, rows: int) -> list[range]:
        """Return the rows of an array that each part holds."""
        return [part_of(range(rows), part, len(self)) for part in range(len(self))]

    def build(
        self,
        shapes: Sequence[tuple[int, ...]],
        make: Callable[..., Any],
        *arguments: Any,
        own: Callable[[range], Any] | None = None,
    ) -> list[ShardedArray]:
        """Return arrays with the same first axis, whose rows in a range are `make(rows, *arguments, own(rows))`."""
        spans = self.spans(shapes[0][0])
        made = [self.submit(n, make, x, *arguments, *([own(x)] if own else [])) for n, x in enumerate(spans)]
        shards = [
            [self.submit(part, operator.getitem, x, n) for part, x in enumerate(made)] for n in range(len(shapes))
        ]
        self.client.gather([self.submit(part, len, shard) for array in shards for part, shard in enumerate(array)])
        return [ShardedArray(self, shape, array, spans) for shape, array in zip(shapes, shards, strict=True)]

    def divide(self, array: np.ndarray) -> ShardedArray:
        return self.build([array.shape], _listed, own=lambda rows: array[rows.start : rows.stop])[0]


def _listed(rows: range, shard: np.ndarray) -> list[np.ndarray]:
    return [shard]


class ShardedArray:
    """An array cut along its first axis, with one shard for each part of a cluster."""

    def __init__(self, cluster: Cluster, shape: tuple[int, ...], shards: list[Any], spans: list[range]):
        self.cluster = cluster
        self.shape = shape
        self.shards = shards
        self.spans = spans
        self.again: Callable[[], ShardedArray] | None = None
        """This computes the array anew, which Dask cannot if its tasks have read from their peers."""

    def restore(self) -> None:
        """Make the shards again after the loss of a worker."""
        if self.again:
            self.shards = self.again().shards

    def __getitem__(self, cuts: tuple) -> np.ndarray:
        """Return a block that spans the whole first axis, brought to the client."""
        return self._fetch([cuts] * len(self.shards))

    def rows(self, span: range | None = None) -> np.ndarray:
        wanted = (overlap(held, held if span is None else span) for held in self.spans)
        pairs = zip(wanted, self.spans, strict=True)
        return self._fetch([slice(x.start - held.start, x.stop - held.start) if x else slice(0) for x, held in pairs])

    def read(self, start: int, out: np.ndarray) -> None:
        out[...] = self.rows(range(start, start + len(out)))

    def squared_norm(self) -> float:
        futures = [self.cluster.submit(part, np.vdot, shard, shard) for part, shard in enumerate(self.shards)]
        return float(sum(self.cluster.client.gather(futures)))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.rows()

    def _fetch(self, cuts: list[Any]) -> np.ndarray:
        parts = enumerate(zip(self.shards, cuts, strict=True))
        futures = [self.cluster.submit(part, operator.getitem, shard, cut) for part, (shard, cut) in parts]
        return np.concatenate(self.cluster.client.gather(futures))
