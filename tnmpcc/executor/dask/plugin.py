"""What we add to Dask's workers and its scheduler. Import it only once there is a client, since it needs Dask."""

from __future__ import annotations

from typing import Any

from distributed import SchedulerPlugin, WorkerPlugin

from . import peers


class AnswerPeers(WorkerPlugin):
    """The scheduler also gives it to workers that join or restart later."""

    name = "tnmpcc-answer-peers"
    idempotent = True

    def setup(self, worker: Any) -> None:
        peers.serve(worker)


class FreeStrandedTasks(SchedulerPlugin):
    """A task that prefers a worker would wait for it forever, if that was lost while no other one was there."""

    name = "tnmpcc-free-stranded-tasks"
    idempotent = True

    def add_worker(self, scheduler: Any, worker: str) -> None:
        scheduler.set_restrictions({task.key: None for task in scheduler.unrunnable if task.loose_restrictions})
