"""The tiles in batches, each of which shares one pass over the integrals: in this process, or on Dask's workers."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from ..chemistry.compression import tables_of
from ..errors import InputError
from ..executor.dask.cluster import Cluster
from ..executor.threads import Check, one_pool, side_by_side, thread_count
from ..stages.budget import Budget, NotEnoughMemory
from .domains import TileInput
from .tile import CommonInput, TileResult, solve_tile

BATCH_SHARE = 0.35
"""The integrals that wait for their tiles may take this part of the memory."""
LEAST_BATCH_SHARE = 0.2
"""Tiles that run side by side must be of one batch, so they leave it at least this part."""
LOOK_FOR_WORKERS = 1.0
"""While tiles run, new workers are looked for after every so many seconds."""


class Shares(NamedTuple):
    """The shares that a tile and the integrals of its batch have in the memory of a process."""

    of_tile: Budget
    batch_bytes: float
    at_once: int = 1
    """So many tiles run side by side. Each has the share `of_tile`."""

    @classmethod
    def shared(cls, budget: Budget, ample_bytes: float, most_at_once: int = 1) -> Shares:
        """Give further tiles, and then a batch, only such memory as leaves each tile more than enough."""
        free = budget.free_bytes
        at_once = max(min(most_at_once, int((1 - LEAST_BATCH_SHARE) * free / ample_bytes)), 1)
        batch_bytes = max(min(BATCH_SHARE * free, free - at_once * ample_bytes), 0)
        of_tile = (free - batch_bytes) / at_once
        return cls(budget.less(free - of_tile), batch_bytes, at_once)


def tiles_at_once(budget: Budget, tiles: int) -> int:
    """Return how many tiles had best run side by side here. Threads lose less time on tiles of their own."""
    return 1 if budget.backend.device else min(thread_count(), tiles)


class _Batch(NamedTuple):
    tables: dict[int, list]
    """Each tile's number maps to the tables of its integrals. A tile that is alone computes them itself."""
    seconds: float
    """Each tile is charged so many seconds of the batch's pass."""

    def __sizeof__(self) -> int:
        """Return the size by which Dask places tasks and spills data."""
        return sum(table.nbytes for tables in self.tables.values() for table in tables)


def _prepared(common: CommonInput, tiles: Sequence[TileInput], memory: Shares) -> _Batch:
    """Run the pass that several tiles share."""
    if len(tiles) == 1:
        return _Batch({}, 0.0)
    started = time.perf_counter()
    reference = common.reference
    spare_bytes = memory.batch_bytes + memory.at_once * memory.of_tile.free_bytes
    domains = [tile.domain for tile in tiles]
    tables = tables_of(reference.mol, reference.auxmol, domains, spare_bytes, memory.of_tile.backend)
    by_number = {tile.number: own for tile, own in zip(tiles, tables, strict=True)}
    return _Batch(by_number, (time.perf_counter() - started) / len(tiles))


def _solved(
    common: CommonInput, tile: TileInput, memory: Shares, batch: _Batch, check: Check = lambda: None
) -> TileResult:
    try:
        with one_pool():
            result = solve_tile(common, tile, memory.of_tile, batch.tables.get(tile.number), check)
    except NotEnoughMemory as error:
        shortage = NotEnoughMemory(error.needed_bytes, error.given_bytes, f"tile {tile.number} needs")
    else:
        return replace(result, seconds=result.seconds + batch.seconds)
    raise shortage  # Raised here, it does not keep the tile's arrays alive.


def table_bytes(common: CommonInput, tile: TileInput) -> int:
    return tile.domain.table_bytes(common.reference.auxmol)


class _Waiting:
    """The tiles that no one has begun. Large ones go first, since their plans serve the smaller ones."""

    def __init__(self, common: CommonInput, tiles: Sequence[TileInput], batch_bytes: float):
        self._batch_bytes = batch_bytes
        self._tiles = sorted(tiles, key=lambda tile: -tile.work)
        self._bytes = {tile.number: table_bytes(common, tile) for tile in tiles}

    def __bool__(self) -> bool:
        return bool(self._tiles)

    def next_batch(self, workers: int) -> list[TileInput]:
        """Take the largest tile and its neighbours, which share fitting functions. At the end the batch is empty.

        With several workers, a batch has only a part of the work that is left, so that all workers end together.
        """
        if not self._tiles:
            return []
        atoms = self._tiles[0].fitting_atoms
        most_work = sum(tile.work for tile in self._tiles) // (2 * workers - 1)
        taken: set[int] = set()
        batch_bytes = work = 0
        for tile in sorted(self._tiles, key=lambda x: -len(atoms & x.fitting_atoms)):
            batch_bytes += self._bytes[tile.number]
            work += tile.work
            if taken and (batch_bytes >= self._batch_bytes or work > most_work):
                break
            taken.add(tile.number)
        batch = [tile for tile in self._tiles if tile.number in taken]
        self._tiles = [tile for tile in self._tiles if tile.number not in taken]
        return batch


def solve_here(common: CommonInput, tiles: Sequence[TileInput], memory: Shares) -> Generator[TileResult, None, None]:
    """Yield the tiles' results as this process finishes them."""
    waiting = _Waiting(common, tiles, memory.batch_bytes)
    while members := waiting.next_batch(1):
        yield from _solve_batch(common, members, memory)


def _solve_batch(common: CommonInput, members: Sequence[TileInput], memory: Shares) -> Iterator[TileResult]:
    batch = _prepared(common, members, memory)

    def solved(tile: TileInput, check: Check) -> TileResult:
        result = _solved(common, tile, memory, batch, check)
        batch.tables.pop(tile.number, None)
        return result

    return side_by_side(solved, members, memory.at_once)


class _Turn(NamedTuple):
    """A tile that has been handed to a worker."""

    worker: str
    members: list[TileInput]
    """The tile belongs to the batch of these tiles."""
    batch: Any
    """This is the future of the batch's integrals."""
    place: int
    """The tile has this position among the `members`."""


def solve_on_workers(
    common: CommonInput, tiles: Sequence[TileInput], memory: Shares, cluster: Cluster
) -> Generator[TileResult, None, None]:
    """Yield the tiles' results as the workers finish them.

    Every idle worker gets a batch, also one that has just joined, and then that batch's tiles one at a time. If a
    worker is lost, Dask repeats its tile and its batch's pass on another, once that one is free.
    """
    from distributed import wait

    waiting = _Waiting(common, tiles, memory.batch_bytes)
    running: dict[Any, _Turn] = {}

    def start(turn: _Turn) -> None:
        running[cluster.submit_alone(turn.worker, _solved, common, turn.members[turn.place], memory, turn.batch)] = turn

    try:
        while running or waiting:
            workers = cluster.workers()
            idle = sorted(set(workers) - {turn.worker for turn in running.values()})
            # The batches of lost workers go on elsewhere, so as many of the idle ones are spoken for.
            for worker in idle[: max(len(workers) - len(running), 0)]:
                if members := waiting.next_batch(len(workers)):
                    start(_Turn(worker, members, cluster.submit_alone(worker, _prepared, common, members, memory), 0))
            if not running:
                cluster.wait_for_a_worker()
                continue
            with suppress(TimeoutError, asyncio.TimeoutError):
                wait(list(running), timeout=LOOK_FOR_WORKERS, return_when="FIRST_COMPLETED")
            for future in [future for future in running if future.done()]:
                turn = running.pop(future)
                result = _result_of(future, turn.members[turn.place])
                if turn.place + 1 < len(turn.members):
                    start(turn._replace(place=turn.place + 1))
                yield result
    finally:
        if running and cluster.client.status == "running":
            cluster.client.cancel(list(running))


def _result_of(future: Any, tile: TileInput) -> TileResult:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        raise InputError(
            f"every worker that took up tile {tile.number} has died, most likely for lack of memory. Give the "
            "workers more memory, or raise the thresholds. A checkpoint keeps the finished tiles."
        ) from None
