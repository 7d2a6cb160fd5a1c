"""The tiles in batches, each of which shares one pass over the integrals: in this process, or on Dask's workers."""

from __future__ import annotations

import gc
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from math import ceil
from typing import Any, NamedTuple

from ..errors import MemoryLimitError
from ..executor.dask.cluster import Cluster
from ..stages.plans.memory import MB, held_bytes
from .domains import Domain
from .integrals import Pairs, pair_bytes, shared_pass
from .tile import Job, TileResult, solve_tile

BATCH_SHARE = 0.35
"""The integrals that wait for their tile may take this part of the memory."""
LEAST_COPIES = 3
"""A tile holds its integrals before the fit, after it, and in the solvers' blocks."""


class _Batch(NamedTuple):
    pairs: dict[int, Pairs]
    seconds: float
    """Each tile is charged so many seconds of the batch's pass."""

    def __sizeof__(self) -> int:
        """Dask places tasks and spills data by this."""
        return sum(x.nbytes for pairs in self.pairs.values() for x in pairs)


class _Shortage(NamedTuple):
    needed: float
    """The `max_memory` that a tile asks for while its batch is held."""


_Tasks = Generator[Any, TileResult | _Shortage | None, None]
"""One worker's futures. It is sent the result of each before it gives the next."""


def _prepared(job: Job, domains: Sequence[Domain]) -> _Batch:
    started, found = time.perf_counter(), shared_pass(job.mol, job.auxmol, domains)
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
        self._job, self._batch_bytes = job, BATCH_SHARE * room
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

    def batches(self, workers: int) -> Iterator[list[Domain]]:
        """Each has neighbours, which share fitting functions.

        With several workers, a batch has only a part of the work that is left, so that all workers end together.
        """
        while self._domains:
            atoms, most_work = self._domains[0].fitting_atoms, sum(x.work for x in self._domains) // (2 * workers - 1)
            taken, held, work = set[int](), 0, 0
            for domain in sorted(self._domains, key=lambda x: -len(atoms & x.fitting_atoms)):
                held, work = held + self._bytes[domain.number], work + domain.work
                if taken and (held >= self._batch_bytes or work > most_work):
                    break
                taken.add(domain.number)
            batch = [x for x in self._domains if x.number in taken]
            self._domains = [x for x in self._domains if x.number not in taken]
            yield batch


def solve_here(job: Job, domains: Sequence[Domain]) -> Generator[TileResult, None, None]:
    waiting = _Waiting(job, domains, job.options.max_memory * MB - held_bytes())
    for members in waiting.batches(1):
        batch = _prepared(job, members)
        for place, domain in enumerate(members):
            if isinstance(result := _solved(job, domain, batch), _Shortage):
                batch.pairs.clear()
                waiting.take_back(members[place:], members[place:], result)
                break
            del batch.pairs[domain.number]
            yield result


def solve_on_workers(job: Job, domains: Sequence[Domain], cluster: Cluster) -> Generator[TileResult, None, None]:
    """Each worker has one tile at a time. If it is lost, Dask repeats that tile and its batch's pass elsewhere."""
    from distributed import as_completed

    waiting = _Waiting(job, domains, cluster.worker_bytes)

    def tasks_of(part: int) -> _Tasks:
        for members in waiting.batches(len(cluster)):
            cluster.look_for_losses()
            batch = cluster.submit(part, _prepared, job, members)
            for place, domain in enumerate(members):
                cluster.look_for_losses()
                result = yield cluster.submit(part, _solved, job, domain, batch)
                if isinstance(result, _Shortage):
                    waiting.take_back(members[place:], members, result)
                    break

    def start_next(tasks: _Tasks, result: TileResult | _Shortage | None = None) -> None:
        with suppress(StopIteration):
            running[future := tasks.send(result)] = tasks
            finished.add(future)

    running, finished = dict[Any, _Tasks](), as_completed(loop=cluster.client.loop)
    try:
        for part in range(len(cluster)):
            start_next(tasks_of(part))
        for future in finished:
            result = future.result()
            start_next(running.pop(future), result)
            if isinstance(result, TileResult):
                yield result
    finally:
        if running and cluster.client.status == "running":
            cluster.client.cancel(list(running))
