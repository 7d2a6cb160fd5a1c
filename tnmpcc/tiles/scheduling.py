"""The tiles in batches, each of which shares one pass over the integrals: in this process, or on Dask's workers."""

from __future__ import annotations

import time
from collections.abc import Generator, Iterator, Sequence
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
"""Of the memory, for the integrals that wait for their tile."""
LEAST_COPIES = 3
"""A tile holds its integrals before the fit, after it, and in the solvers' blocks."""


class _Batch(NamedTuple):
    pairs: dict[int, Pairs]
    seconds: float
    """Of the pass, for each of its tiles."""

    def __sizeof__(self) -> int:
        """Dask places tasks and spills data by this."""
        return sum(x.nbytes for pairs in self.pairs.values() for x in pairs)


def _prepared(job: Job, domains: Sequence[Domain]) -> _Batch:
    started, found = time.perf_counter(), shared_pass(job.mol, job.auxmol, domains)
    pairs = {domain.number: x for domain, x in zip(domains, found, strict=True)}
    return _Batch(pairs, (time.perf_counter() - started) / len(domains))


def _solved(job: Job, domain: Domain, batch: _Batch) -> TileResult:
    try:
        result = solve_tile(job, domain, batch.pairs[domain.number])
    except MemoryLimitError as error:
        raise _too_little_memory(job, domain, error.needed) from None
    return replace(result, seconds=result.seconds + batch.seconds)


def _too_little_memory(job: Job, domain: Domain, needed: float) -> MemoryLimitError:
    return MemoryLimitError(
        f"tile {domain.number} needs max_memory={ceil(needed)} MB or more, not {job.options.max_memory:.0f}. "
        "On a worker, that is 60% of its memory limit. Allow more memory, or raise the thresholds.",
        needed,
    )


class _Waiting:
    """The tiles that no one has begun. Large ones go first, since their plans serve the smaller ones."""

    def __init__(self, job: Job, domains: Sequence[Domain], room: float):
        self._domains, self._room = sorted(domains, key=lambda domain: -domain.work), room
        self._bytes = {domain.number: pair_bytes(job.auxmol, domain) for domain in domains}
        largest = max(domains, key=lambda domain: self._bytes[domain.number])
        if (missing := LEAST_COPIES * self._bytes[largest.number] - room) > 0:
            raise _too_little_memory(job, largest, job.options.max_memory + missing / MB + 10)

    def batches(self, workers: int) -> Iterator[list[Domain]]:
        """Each has neighbours, which share fitting functions.

        With several workers, a batch has only a part of the work that is left, so that all workers end together.
        """
        while self._domains:
            atoms, most_work = self._domains[0].fitting_atoms, sum(x.work for x in self._domains) // (2 * workers - 1)
            taken, held, work = set[int](), 0, 0
            for domain in sorted(self._domains, key=lambda x: -len(atoms & x.fitting_atoms)):
                held, work = held + self._bytes[domain.number], work + domain.work
                if taken and (held >= BATCH_SHARE * self._room or work > most_work):
                    break
                taken.add(domain.number)
            batch = [x for x in self._domains if x.number in taken]
            self._domains = [x for x in self._domains if x.number not in taken]
            yield batch


def solve_here(job: Job, domains: Sequence[Domain]) -> Generator[TileResult, None, None]:
    for members in _Waiting(job, domains, job.options.max_memory * MB - held_bytes()).batches(1):
        batch = _prepared(job, members)
        for domain in members:
            result = _solved(job, domain, batch)
            del batch.pairs[domain.number]
            yield result


def solve_on_workers(job: Job, domains: Sequence[Domain], cluster: Cluster) -> Generator[TileResult, None, None]:
    """Each worker has one tile at a time. If it is lost, Dask repeats that tile and its batch's pass elsewhere."""
    from distributed import as_completed

    waiting = _Waiting(job, domains, cluster.worker_bytes)

    def tasks_of(part: int) -> Iterator[Any]:
        for members in waiting.batches(len(cluster)):
            cluster.look_for_losses()
            batch = cluster.submit(part, _prepared, job, members)
            for domain in members:
                cluster.look_for_losses()
                yield cluster.submit(part, _solved, job, domain, batch)

    def start_next(tasks: Iterator[Any]) -> None:
        if (future := next(tasks, None)) is not None:
            running[future] = tasks
            finished.add(future)

    running, finished = dict[Any, Iterator[Any]](), as_completed(loop=cluster.client.loop)
    try:
        for part in range(len(cluster)):
            start_next(tasks_of(part))
        for future in finished:
            result = future.result()
            start_next(running.pop(future))
            yield result
    finally:
        if running and cluster.client.status == "running":
            cluster.client.cancel(list(running))
