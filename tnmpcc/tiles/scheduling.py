"""The tiles in batches, each of which shares one pass over the integrals: in this process, or on Dask's workers."""

from __future__ import annotations

import asyncio
import gc
import time
from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import replace
from math import ceil
from typing import Any, NamedTuple

from ..chemistry.compression import tables_of
from ..errors import InputError, MemoryLimitError
from ..executor.dask.cluster import Cluster
from ..stages.plans.memory import MB, held_bytes
from .domains import Domain
from .tile import Job, TileResult, solve_tile

BATCH_SHARE = 0.35
"""The integrals that wait for their tile may take this part of the memory."""
LEAST_COPIES = 3
"""A tile holds its integrals before the fit, after it, and in the solvers' blocks."""
LOOK_FOR_WORKERS = 1.0
"""While tiles run, new workers are looked for after every so many seconds."""


class _Batch(NamedTuple):
    pairs: dict[int, list]
    seconds: float
    """Each tile is charged so many seconds of the batch's pass."""

    def __sizeof__(self) -> int:
        """Dask places tasks and spills data by this."""
        return sum(x.nbytes for pairs in self.pairs.values() for x in pairs)


class _Shortage(NamedTuple):
    needed: float
    """The `max_memory` that a tile asks for while its batch is held."""


def pair_bytes(auxmol: Any, domain: Domain) -> int:
    return domain.of_integrals.table_bytes(auxmol)


def _prepared(job: Job, domains: Sequence[Domain]) -> _Batch:
    started = time.perf_counter()
    found = tables_of(job.mol, job.auxmol, [domain.of_integrals for domain in domains], job.options.max_memory * MB)
    pairs = {domain.number: x for domain, x in zip(domains, found, strict=True)}
    return _Batch(pairs, (time.perf_counter() - started) / len(domains))


def _solved(job: Job, domain: Domain, batch: _Batch) -> TileResult | _Shortage:
    try:
        result = solve_tile(job, domain, batch.pairs[domain.number])
        return replace(result, seconds=result.seconds + batch.seconds)
    except MemoryLimitError as error:
        shortage = _Shortage(error.needed)
    gc.collect()  # the error's traceback holds the tile's integrals
    return shortage


def too_little_memory(tile: str, needed: float, max_memory: float) -> MemoryLimitError:
    return MemoryLimitError(
        f"{tile} needs about max_memory={ceil(needed)} MB, not {max_memory:.0f}. "
        "On a worker, that is 60% of its memory limit. Allow more memory, or raise the thresholds.",
        needed,
    )


class _Waiting:
    """The tiles that no one has begun. Large ones go first, since their plans serve the smaller ones."""

    def __init__(self, job: Job, domains: Sequence[Domain], room: float):
        self._job = job
        self._batch_bytes = BATCH_SHARE * room
        self._domains = sorted(domains, key=lambda domain: -domain.work)
        self._bytes = {domain.number: pair_bytes(job.auxmol, domain) for domain in domains}
        largest = max(domains, key=lambda domain: self._bytes[domain.number])
        if (missing := LEAST_COPIES * self._bytes[largest.number] - room) > 0:
            raise self._refusal(largest, job.options.max_memory + missing / MB + 10)

    def _refusal(self, domain: Domain, needed: float) -> MemoryLimitError:
        return too_little_memory(f"tile {domain.number}", needed, self._job.options.max_memory)

    def take_back(self, undone: Sequence[Domain], held: Sequence[Domain], shortage: _Shortage) -> None:
        """The first of the `undone` did not fit beside the integrals of the `held`. Later batches leave it the room."""
        if len(held) == 1:
            raise self._refusal(undone[0], shortage.needed)
        missing = max(shortage.needed - self._job.options.max_memory, 0) * MB
        self._batch_bytes = min(self._batch_bytes, sum(self._bytes[x.number] for x in held) - missing)
        self._domains = sorted([*undone, *self._domains], key=lambda domain: -domain.work)

    def __bool__(self) -> bool:
        return bool(self._domains)

    def next_batch(self, workers: int) -> list[Domain]:
        """Take the largest tile and its neighbours, which share fitting functions. At the end the batch is empty.

        With several workers, a batch has only a part of the work that is left, so that all workers end together.
        """
        if not self._domains:
            return []
        atoms = self._domains[0].fitting_atoms
        most_work = sum(domain.work for domain in self._domains) // (2 * workers - 1)
        taken: set[int] = set()
        batch_bytes = work = 0
        for domain in sorted(self._domains, key=lambda x: -len(atoms & x.fitting_atoms)):
            batch_bytes += self._bytes[domain.number]
            work += domain.work
            if taken and (batch_bytes >= self._batch_bytes or work > most_work):
                break
            taken.add(domain.number)
        batch = [domain for domain in self._domains if domain.number in taken]
        self._domains = [domain for domain in self._domains if domain.number not in taken]
        return batch


def solve_here(job: Job, domains: Sequence[Domain]) -> Generator[TileResult, None, None]:
    """Yield the tiles' results as this process finishes them."""
    waiting = _Waiting(job, domains, job.options.max_memory * MB - held_bytes())
    while members := waiting.next_batch(1):
        batch = _prepared(job, members)
        for place, domain in enumerate(members):
            if isinstance(result := _solved(job, domain, batch), _Shortage):
                batch.pairs.clear()
                waiting.take_back(members[place:], members[place:], result)
                break
            del batch.pairs[domain.number]
            yield result


class _Turn(NamedTuple):
    """A tile that has been handed to a worker."""

    worker: str
    members: list[Domain]
    """The tile belongs to the batch of these tiles."""
    batch: Any
    """This is the future of the batch's integrals."""
    place: int
    """The tile has this position among the `members`."""


def solve_on_workers(job: Job, domains: Sequence[Domain], cluster: Cluster) -> Generator[TileResult, None, None]:
    """Yield the tiles' results as the workers finish them.

    Every idle worker gets a batch, also one that has just joined, and then that batch's tiles one at a time. If a
    worker is lost, Dask repeats its tile and its batch's pass on another, once that one is free.
    """
    from distributed import wait

    waiting = _Waiting(job, domains, cluster.worker_bytes)
    running: dict[Any, _Turn] = {}

    def start(turn: _Turn) -> None:
        running[cluster.submit_alone(turn.worker, _solved, job, turn.members[turn.place], turn.batch)] = turn

    try:
        while running or waiting:
            workers = cluster.workers()
            idle = sorted(set(workers) - {turn.worker for turn in running.values()})
            # The batches of lost workers go on elsewhere, so as many of the idle ones are spoken for.
            for worker in idle[: max(len(workers) - len(running), 0)]:
                if members := waiting.next_batch(len(workers)):
                    start(_Turn(worker, members, cluster.submit_alone(worker, _prepared, job, members), 0))
            if not running:
                cluster.wait_for_a_worker()
                continue
            with suppress(TimeoutError, asyncio.TimeoutError):
                wait(list(running), timeout=LOOK_FOR_WORKERS, return_when="FIRST_COMPLETED")
            for future in [future for future in running if future.done()]:
                turn = running.pop(future)
                result = _result_of(future, turn.members[turn.place])
                if isinstance(result, _Shortage):
                    waiting.take_back(turn.members[turn.place :], turn.members, result)
                    continue
                if turn.place + 1 < len(turn.members):
                    start(turn._replace(place=turn.place + 1))
                yield result
    finally:
        if running and cluster.client.status == "running":
            cluster.client.cancel(list(running))


def _result_of(future: Any, domain: Domain) -> TileResult | _Shortage:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        raise InputError(
            f"every worker that took up tile {domain.number} has died, most likely for lack of memory. Give the "
            "workers more memory, or raise the thresholds. A checkpoint keeps the finished tiles."
        ) from None
