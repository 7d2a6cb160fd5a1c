"""The same plans on a real cluster of two worker processes, on loopback."""

import io
import json
import os
import platform
import runpy
import signal
import socket
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from distributed import Client, LocalCluster, Nanny, Scheduler, SpecCluster
from molecules import ROOT, TIGHT, force_bath, geometry, mean_field, molecule, solved, unrestricted
from pyscf import df
from random_networks import random_case
from references import CASES, E_CORR, NH2, STORED
from threadpoolctl import threadpool_info

import tnmpcc
from tnmpcc import AVAS, CP, MPCC, InputError, MemoryLimitError, networks
from tnmpcc.chemistry.auxiliary import Metric
from tnmpcc.cli import main
from tnmpcc.executor.dask.cluster import Cluster, ShardedArray, connect
from tnmpcc.executor.dask.remote import RemoteExecutor
from tnmpcc.executor.dask.windows import WorkerLowering
from tnmpcc.optimizer import DoesNotFit
from tnmpcc.optimizer.planner import optimize_best
from tnmpcc.optimizer.problem import Problem
from tnmpcc.optimizer.scheduling import division
from tnmpcc.optimizer.scheduling.communication import Communication
from tnmpcc.stages.plans.schemes import BATHS
from tnmpcc.stages.standalone import Standalone

pytestmark = [pytest.mark.xdist_group("cluster"), pytest.mark.slow]
FACTORS = {"DF": "df", "CP": {"ov": CP(30), "vv": CP(40)}}


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "memory_limit": "2GB", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def free_network(monkeypatch):
    """Otherwise the steps of a small problem would just be repeated on every worker."""
    monkeypatch.setattr(division, "NETWORK", 1.0)
    monkeypatch.setattr(division, "LATENCY", 0.0)


def check_random_network(client, seed):
    case, cluster = random_case(seed, lengths=(4, 5, 7)), Cluster(client, 1e9)
    parts = 5 if seed % 3 == 0 else 2  # as after the loss of three workers
    cluster._homes = (3 * cluster._homes)[:parts]
    sharded = frozenset(tensor for tensor in case.constants if tensor.spaces)
    problem = Problem(case.sizes, constants=frozenset(case.constants), repeats=10, workers=parts, sharded=sharded)
    leaves_outputs = seed % 4 > 1 and all(output.spaces for output in case.outputs)
    problem = replace(problem, bulky=30 if seed >= 20 else np.inf, leaves_outputs=leaves_outputs)
    try:
        _, plan = optimize_best([case.outputs], problem, [np.inf, 8000][seed % 2])
    except DoesNotFit as error:
        plan = error.smallest
    arrays = dict(case.arrays)
    for tensor in sharded:
        (arrays[tensor],) = cluster.build([arrays[tensor].shape], lambda rows, whole: [whole[rows]], arrays[tensor])
    for value, expected in zip(RemoteExecutor(plan, arrays, cluster).run(arrays), case.expected(), strict=True):
        assert isinstance(value, ShardedArray) == leaves_outputs
        np.testing.assert_allclose(np.asarray(value), expected, rtol=1e-9, atol=1e-10 * abs(expected).max(initial=1))


@pytest.mark.parametrize("seed", range(40))
def test_random_networks(client, free_network, seed):
    check_random_network(client, seed)


@pytest.mark.parametrize("factors", FACTORS)
def test_the_energy_is_that_of_one_process_though_a_worker_is_killed(client, factors):
    client.wait_for_workers(2, timeout=60)
    before = set(client.run(os.getpid).values())

    def callback(state):
        if state["cycle"] == 2:
            os.kill(min(before), signal.SIGKILL)

    mf, options = mean_field("water-1", "6-31g"), {"factors": FACTORS[factors], **TIGHT}
    local, remote = MPCC(mf, **options).run(), MPCC(mf, client=client, callback=callback, **options).run()
    assert remote.converged
    assert remote.e_corr == pytest.approx(local.e_corr, abs=1e-9)
    np.testing.assert_allclose(remote.t2, local.t2, atol=1e-6)
    assert min(before) not in client.run(os.getpid).values()


def test_the_integrals_are_built_and_stay_on_the_workers(client, free_network, monkeypatch):
    client.wait_for_workers(2, timeout=60)
    monkeypatch.delattr(ShardedArray, "rows")
    cc = MPCC(mean_field(), AVAS(), client=client, doubles="laplace")
    J_vv = cc.build().arrays[networks.J_vv]
    homes = client.who_has(J_vv.shards)
    assert len({worker for shard in J_vv.shards for worker in homes[shard.key]}) == 2
    assert [len(span) for span in J_vv.spans] == [42, 42]
    assert cc.run().e_corr == pytest.approx(E_CORR["water"], abs=1e-7)


def test_an_open_shell_with_corrected_factors_natural_orbitals_and_triples(client, monkeypatch):
    client.wait_for_workers(2, timeout=60)
    monkeypatch.setattr("tnmpcc.stages.plans.stage.LEAST_BULK", 300)
    mf, options = unrestricted(NH2, "ROHF", spin=1), {"factors": {"vv": CP(12)}, "frozen": 1}
    local, remote = (MPCC(mf, tnmpcc.AVAS(natural=5e-3), client=x, **options).run() for x in (None, client))
    assert remote.converged and (remote.e_corr, remote.ccsd_t()) == pytest.approx(
        (local.e_corr, local.ccsd_t()), abs=1e-7
    )


def test_the_command_line(client, capsys):
    arguments = [str(geometry("water-1")), "--basis", "cc-pvdz", "--natural", "none", "--json"]
    assert main(["run", *arguments, "--scheduler", client.scheduler.address]) == 0
    assert json.loads(capsys.readouterr().out)["e_corr"] == pytest.approx(E_CORR["water"], abs=1e-7)


def test_an_unreachable_scheduler_and_a_missing_extra(monkeypatch):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held but not listened on, so connections are refused
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(InputError, match="cannot be reached"):
            connect(address, timeout=0.5)
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(InputError, match=r"\[dask\] extra"):
            connect(address)


def test_the_report_gives_traffic_and_memory_and_workers_must_have_it():
    sizes = {"O": 10, "V": 400, "X": 1000, "O_F": 4, "V_F": 2}
    two, eight = (tnmpcc.cost_report(sizes, workers=n).to_dict()["environment"] for n in (2, 8))
    J_vv = 8 * 1000 * 400**2
    assert J_vv / 2 < two["worker_bytes"] < J_vv
    assert eight["worker_bytes"] < two["worker_bytes"] / 2
    few, many = (tnmpcc.cost_report(sizes, workers=n).to_dict()["energy"]["worker_bytes"] for n in (16, 64))
    assert many < few
    assert two["bytes_moved"] < min(eight["bytes_moved"], J_vv / 10)
    with pytest.raises(MemoryLimitError, match="each of the 2 workers needs"):
        tnmpcc.cost_report(sizes, workers=2, max_memory=600)


IN_PROCESS = {
    "processes": False,
    "protocol": "tcp",
    "dashboard_address": None,
    "host": "127.0.0.1",
    "threads_per_worker": 2,
}


def test_large_windows_are_read_in_pieces(free_network, monkeypatch):
    counts, pieces = [], WorkerLowering._pieces

    def counted(*arguments):
        counts.append(len(found := list(pieces(*arguments))))
        return found

    monkeypatch.setattr(WorkerLowering, "_pieces", counted)
    monkeypatch.setattr("tnmpcc.executor.dask.tasks.piece_entries", lambda *_: 10)
    with LocalCluster(n_workers=2, **IN_PROCESS) as cluster, Client(cluster, set_as_default=False) as client:
        for seed in range(20, 40, 2):
            check_random_network(client, seed)
    assert sum(count > 2 for count in counts) > 10


def test_in_process_workers_leave_blas_alone_and_a_closed_client_is_named():
    before = [pool["num_threads"] for pool in threadpool_info()]
    with LocalCluster(n_workers=2, **IN_PROCESS) as cluster, Client(cluster, set_as_default=False) as client:
        cc = MPCC(mean_field("water-1", "sto-3g"), AVAS(), client=client).run()
    assert [pool["num_threads"] for pool in threadpool_info()][: len(before)] == before
    for read in lambda: cc.t2, cc.doubles_factors:
        with pytest.raises(InputError, match="client is closed"):
            read()


def test_a_cluster_without_workers_is_refused_unless_it_adapts(monkeypatch):
    mf = mean_field("water-1", "sto-3g")
    monkeypatch.setattr("tnmpcc.executor.dask.cluster.UNKNOWN_SECONDS", 1)
    with LocalCluster(n_workers=0, **IN_PROCESS) as cluster, Client(cluster, set_as_default=False) as client:
        with pytest.raises(InputError, match=r"no workers.*cluster.scale"):
            MPCC(mf, AVAS(), client=client).run()
        cluster.adapt(minimum=0, maximum=1, interval="50ms")
        assert MPCC(mf, AVAS(), client=client).run().e_corr == pytest.approx(MPCC(mf, AVAS()).run().e_corr, abs=1e-9)


def test_factors_serve_the_cluster_when_the_metric_is_singular(client):
    mf = solved(molecule(basis="6-31g*", cart=True))
    options = {"auxbasis": df.aug_etb(mf.mol, beta=1.6), "fragment": []}
    assert not Metric(df.make_auxmol(mf.mol, options["auxbasis"])).is_reproducible
    local = MPCC(mf, factors={"ov": CP(50)}, **options).run()
    other_rows = {"ov": replace(x := local.fitted_factors["ov"], matrices=(x.matrices[0][::-1], *x.matrices[1:]))}
    for factors in local.fitted_factors, other_rows:
        assert MPCC(mf, factors=factors, client=client, **options).run().e_corr == pytest.approx(local.e_corr, abs=1e-8)


def test_no_bulky_tensor_is_whole_in_a_corrected_run_with_triples_that_loses_a_worker(client, monkeypatch):
    client.wait_for_workers(2, timeout=60)
    mf, victims = mean_field("water-1", "6-31g"), [min(client.run(os.getpid).values())]
    options = {"fragment": tnmpcc.AVAS(natural=1e-2), "factors": {"vv": CP(15)}}
    local = MPCC(mf, options["fragment"]).run()
    monkeypatch.setattr("tnmpcc.stages.plans.stage.LEAST_BULK", 1500)

    def locate(self, futures, locate=Cluster.locate):
        places = locate(self, futures)
        if victims and cc.cycles:  # between finding a part and reading it
            os.kill(victims.pop(), signal.SIGKILL)
        return places

    monkeypatch.setattr(Cluster, "locate", locate)
    cc = MPCC(mf, client=client, **options)
    assert cc.run().e_corr == pytest.approx(local.e_corr, abs=2e-7)
    assert cc.ccsd_t() == pytest.approx(local.ccsd_t(), abs=1e-7)
    assert not victims
    for stage in "environment", "downfolding", "energy":
        plan = cc._result.solution.system.plans[stage]
        gathered = [x for rounds in Communication(plan).rounds for round in rounds for x in round.gathered]
        assert max((plan.sizes.volume(x.spaces) for x in gathered), default=0) < plan.sizes.volume(networks.J_ov.spaces)


@pytest.mark.parametrize("kill", [False, True], ids=["steady", "a worker is killed"])
def test_the_doubles_for_the_triples_never_reach_the_client_which_hears_of_the_progress(client, kill, monkeypatch):
    client.wait_for_workers(2, timeout=60)
    mf, victims, log = mean_field("water-1", "6-31g"), [min(client.run(os.getpid).values())] * kill, io.StringIO()
    monkeypatch.setattr("tnmpcc.stages.plans.stage.LEAST_BULK", 300)
    local, cc = (MPCC(mf, tnmpcc.AVAS(natural=1e-2), client=x, verbose=4, stdout=log).run() for x in (None, client))

    def run(self, *arguments, run=Standalone.run):
        if victims:  # after the doubles are made
            os.kill(victims.pop(), signal.SIGKILL)
        return run(self, *arguments)

    monkeypatch.setattr(Standalone, "run", run)
    monkeypatch.delattr(ShardedArray, "rows")
    monkeypatch.delattr(Cluster, "divide")
    found = cc.ccsd_t()
    assert "(T): 100% of a loop done" in log.getvalue()
    assert found == pytest.approx(local.ccsd_t(), abs=1e-7)


def test_traffic_is_weighed_when_loops_are_chosen():
    stages = tnmpcc.cost_report({"O": 500, "V": 5300, "X": 14100, "O_F": 4, "V_F": 2}, workers=64).to_dict()
    assert max(stages[name]["bytes_moved"] for name in ("downfolding", "energy")) < 70e12
    assert max(stages[name]["worker_bytes"] for name in ("environment", "downfolding", "energy")) < 256e9


def test_a_stack_of_fragments_with_baths_and_another_method(client, monkeypatch):
    mf, method = mean_field("water-2", "6-31g"), runpy.run_path(ROOT / "examples" / "16_another_method.py")["MPCCD"]
    monkeypatch.setattr("tnmpcc.stages.plans.stage.LEAST_BULK", 1500)
    force_bath(monkeypatch, BATHS[1])
    for options in {"factors": {"vv": CP("1X")}}, {"method": method}:
        local = MPCC(mf, [tnmpcc.AVAS([0, 1, 2], natural=1e-2), tnmpcc.AVAS([3, 4, 5])], **options).run()
        assert local._result.solution.system.fragments.is_stacked
        assert local.copy().run(client=client).e_corr == pytest.approx(local.e_corr, abs=1e-8)


@pytest.mark.parametrize("name", ["local, natural orbitals", "local, domain"])
def test_the_local_energy_and_its_triples(client, name):
    client.wait_for_workers(2, timeout=60)
    geometry, basis, case = CASES[name]
    fragment, domain = tnmpcc.AVAS(case["atoms"], natural=case["natural"]), case.get("domain")
    cc = MPCC(mean_field(geometry, basis), fragment, frozen=3, energy="local", domain=domain, client=client).run()
    assert (cc.e_corr, cc.ccsd_t()) == pytest.approx((E_CORR[name], STORED[name]["e_t"]), abs=5e-6 if domain else 1e-7)


def test_every_task_gets_all_threads_of_its_worker():
    def count():
        time.sleep(0.02)  # so that tasks meet on both threads of the worker
        return {pool["num_threads"] for pool in threadpool_info() if pool.get("threading_layer") != "disabled"}

    options = {**IN_PROCESS, "processes": True}
    with LocalCluster(n_workers=1, **options) as workers, Client(workers, set_as_default=False) as client:
        cluster = Cluster(client, 1e9)
        assert [cluster.submit(0, count).result() for _ in range(8)] == [{2}] * 8
        assert client.gather([cluster.submit(0, count) for _ in range(8)]) == [{2}] * 8
        assert client.submit(count).result() == {1}


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators have no such thresholds")
@pytest.mark.parametrize("is_users", [False, True], ids=["Dask's setting", "the user's own"])
def test_a_task_reuses_the_memory_that_it_frees(is_users, monkeypatch):
    def faults_in_each_page():
        import resource

        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        pages = sum(len(b"x" * 1_800_000) for _ in range(100)) / resource.getpagesize()
        return (resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before) / pages

    if is_users:
        monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "0")
    options = {**IN_PROCESS, "processes": True, "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **options) as workers, Client(workers, set_as_default=False) as client:
        ours = Cluster(client, 1e9).submit(0, faults_in_each_page).result()
        assert ours == pytest.approx(1 if is_users else 0, abs=0.1)
        assert client.submit(faults_in_each_page).result() == pytest.approx(1, abs=0.1)


def test_a_run_goes_on_when_a_worker_restarts_on_its_port(monkeypatch):
    with socket.socket() as first, socket.socket() as second:
        for probe in first, second:
            probe.bind(("127.0.0.1", 0))
        ports = [probe.getsockname()[1] for probe in (first, second)]
    options = {"nthreads": 1, "host": "127.0.0.1"}
    workers = {port: {"cls": Nanny, "options": {**options, "worker_port": port}} for port in ports}
    scheduler = {"cls": Scheduler, "options": {"host": "127.0.0.1", "port": 0, "dashboard_address": None}}
    monkeypatch.setattr("tnmpcc.stages.plans.stage.LEAST_BULK", 1500)
    mf = mean_field("water-1", "6-31g")
    with SpecCluster(workers, scheduler) as cluster, Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=60)
        before = client.run(os.getpid)

        def restart(state):
            if state["cycle"] == 2:
                client.restart_workers([min(before)])
                client.wait_for_workers(2, timeout=60)

        assert MPCC(mf, AVAS(), client=client, callback=restart).run().e_corr == pytest.approx(
            MPCC(mf, AVAS()).run().e_corr, abs=1e-8
        )
        after = client.run(os.getpid)
    assert after.keys() == before.keys()
    assert after != before


def test_a_large_argument_arrives_whole_and_without_a_warning(client, recwarn):
    cluster, array = Cluster(client, 1e9), np.random.default_rng(0).normal(size=(3000, 1000))
    np.testing.assert_array_equal(cluster.divide(array).rows(), array)
    assert cluster.submit(0, lambda x, y: x["a"].sum() + y, {"a": array}, cluster.submit(1, int, 2)).result() == (
        pytest.approx(array.sum() + 2)
    )
    assert not [x for x in recwarn if "large graph" in str(x.message)]
