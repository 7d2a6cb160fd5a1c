"""Tiles on a cluster whose workers come and go. The tiles are stand-ins that only note where and when they ran."""

import asyncio
import itertools
import os
import time
from types import SimpleNamespace

import dask
import pytest
from distributed import Client, LocalCluster, get_worker

from tnmpcc import InputError
from tnmpcc.executor.dask.cluster import Cluster
from tnmpcc.tiles import scheduling

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cluster")]
MEMORY = scheduling.Shares(None, 4e8)
OPTIONS = {"memory_limit": "2GB", "host": "127.0.0.1", "dashboard_address": None}


def tiles(count):
    return [SimpleNamespace(number=n, work=1, fitting_atoms={n}) for n in range(count)]


@pytest.fixture(autouse=True)
def stand_ins(monkeypatch):
    def solved(common, domain, memory, batch):
        started = time.time()
        time.sleep(0.5)
        return SimpleNamespace(number=domain.number, worker=get_worker().address, started=started, ended=time.time())

    monkeypatch.setattr(scheduling, "table_bytes", lambda *_: 3e8)  # so that each tile is a batch
    monkeypatch.setattr(scheduling, "_prepared", lambda *_: None)
    monkeypatch.setattr(scheduling, "_solved", solved)


def test_a_worker_that_joins_late_gets_tiles():
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **OPTIONS) as local, Client(local) as client:
        results = scheduling.solve_on_workers(None, tiles(8), MEMORY, Cluster(client, 1e9))
        first = next(results)
        local.scale(2)
        finished = [first, *results]
    assert sorted(tile.number for tile in finished) == list(range(8))
    assert len({tile.worker for tile in finished}) == 2


def test_the_survivor_of_a_loss_runs_one_tile_at_a_time():
    local = LocalCluster(n_workers=2, threads_per_worker=2, processes=False, protocol="tcp", **OPTIONS)
    with local, Client(local) as client:

        async def lose_a_worker():
            await asyncio.sleep(0.75)
            await local.workers[1].close()

        cluster = Cluster(client, 1e9)
        local.loop.add_callback(lose_a_worker)
        finished = list(scheduling.solve_on_workers(None, tiles(6), MEMORY, cluster))
        (survivor,) = cluster.workers()
    assert sorted(tile.number for tile in finished) == list(range(6))
    on_survivor = sorted((tile.started, tile.ended) for tile in finished if tile.worker == survivor)
    assert len(on_survivor) >= 4
    assert all(earlier[1] <= later[0] for earlier, later in itertools.pairwise(on_survivor))


def test_a_tile_that_kills_its_workers_is_named(monkeypatch):
    monkeypatch.setattr(scheduling, "_solved", lambda *_: os._exit(1))
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, **OPTIONS) as local,
        Client(local) as client,
        pytest.raises(InputError, match="took up tile 0 has died"),
    ):
        list(scheduling.solve_on_workers(None, tiles(1), MEMORY, Cluster(client, 1e9)))
