"""What lets every worker answer its peers. Import it only once there is a client, since it needs Dask."""

from __future__ import annotations

from typing import Any

from distributed import WorkerPlugin

from . import peers


class AnswerPeers(WorkerPlugin):
    """The scheduler also gives it to workers that join or restart later."""

    name = "tnmpcc-answer-peers"
    idempotent = True

    def setup(self, worker: Any) -> None:
        peers.serve(worker)
