"""What we add to Dask's workers and its scheduler. Import it only once there is a client, since it needs Dask."""

from __future__ import annotations

from typing import Any

from distributed import SchedulerPlugin, WorkerPlugin

from . import peers

WHOLE_WORKER = {"tnmpcc-worker": 1}
"""A task that needs a worker to itself asks Dask for this resource."""


class AnswerPeers(WorkerPlugin):
    """Each worker answers its peers' requests for parts of arrays, also if it joins or restarts later."""

    name = "tnmpcc-answer-peers"
    idempotent = True

    def setup(self, worker: Any) -> None:
        peers.serve(worker)


class OfferWholeWorker(WorkerPlugin):
    """Each worker gets one unit of a resource, so Dask never runs two of the tasks that ask for it there at once."""

    name = "tnmpcc-offer-whole-worker"
    idempotent = True

    async def setup(self, worker: Any) -> None:
        await worker.set_resources(**WHOLE_WORKER)


class FreeStrandedTasks(SchedulerPlugin):
    """A task that prefers a worker would wait for it forever, if that was lost while no other one was there."""

    name = "tnmpcc-free-stranded-tasks"
    idempotent = True

    def add_worker(self, scheduler: Any, worker: str) -> None:
        scheduler.set_restrictions({task.key: None for task in scheduler.unrunnable if task.loose_restrictions})
        # The scheduler looks for such tasks before the worker has told it of its resource.
        scheduler.add_resources(worker, WHOLE_WORKER)
