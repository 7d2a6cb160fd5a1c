"""The threads of BLAS: ours get what they should, and the process is left as it was found."""

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from molecules import mean_field
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from tnmpcc import AVAS, MPCC
from tnmpcc.executor import threads
from tnmpcc.executor.threads import all_pools_at, in_parallel, one_pool, thread_count


def counts():
    """By the wheel that each shared pool came in."""
    pools = (pool for pool in threadpool_info() if pool.get("threading_layer") == "pthreads")
    return {"numpy" if "numpy" in pool["filepath"] else "scipy": pool["num_threads"] for pool in pools}


def in_another_thread(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


pytestmark = pytest.mark.skipif(len(counts()) < 2, reason="NumPy and SciPy share one BLAS")
FREE, HELD = {"numpy": 2, "scipy": 2}, {"numpy": 1, "scipy": 2}


def test_the_pools_are_restored_and_errors_come_through():
    with threadpool_limits(2):
        with pytest.raises(ZeroDivisionError), one_pool(), one_pool():
            assert (counts(), thread_count()) == (HELD, 2)
            in_parallel(lambda x: 1 / x, [3, 2, 1, 0])
        assert counts() == FREE


@pytest.mark.parametrize(("size", "inside"), [(100, {"numpy": 1, "scipy": 1}), (5000, FREE)])
def test_only_large_matrices_keep_the_threads_of_blas(size, inside):
    with threadpool_limits(2):
        with threads.pools_for_matrices(size):
            assert (counts(), thread_count()) == (inside, 2)
        assert counts() == FREE


def test_a_limit_in_another_thread_works_after_a_run():
    def limited():
        with threadpool_limits(2):
            return counts()

    MPCC(mean_field("water-1", "sto-3g"), AVAS()).run()
    assert in_another_thread(limited) == FREE


def test_limits_that_overlap_in_two_threads_end_with_the_last():
    entered, may_leave = threading.Event(), threading.Event()

    def second():
        with one_pool():
            entered.set()
            may_leave.wait(60)

    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        with one_pool():
            other = pool.submit(second)
            entered.wait(60)
        meanwhile = counts()
        may_leave.set()
        other.result()
        assert (meanwhile, counts()) == (HELD, FREE)


def test_a_workers_limit_may_outlast_the_clients():
    with threadpool_limits(3):
        client, worker = one_pool(), all_pools_at(2)
        client.__enter__(), worker.__enter__()
        client.__exit__(None, None, None)
        assert counts() == FREE
        worker.__exit__(None, None, None)
        assert counts() == {"numpy": 3, "scipy": 3}


def test_a_count_that_the_user_sets_during_a_run_stays():
    with threadpool_limits(2):
        with one_pool():
            threadpool_limits(3)
        assert counts() == {"numpy": 3, "scipy": 3}


def output_of(script, **environment):
    result = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | environment, capture_output=True, text=True, check=True
    )
    assert not result.stderr
    return result.stdout.strip()


@pytest.mark.slow
@pytest.mark.skipif(len(getattr(os, "sched_getaffinity", lambda _: ())(0)) < 2, reason="it needs Linux and two cores")
def test_our_threads_have_all_cores_when_openmp_binds_the_main_one():
    script = """
import os, tnmpcc
from tnmpcc.executor.threads import start_helper
print(len(os.sched_getaffinity(0)), len(start_helper(os.sched_getaffinity, 0).result()))
"""
    assert output_of(script, OMP_PROC_BIND="true") == f"1 {len(os.sched_getaffinity(0))}"


@pytest.mark.slow
def test_a_run_in_a_thread_that_outlives_the_script():
    script = """
import threading, pyscf, tnmpcc
mf = pyscf.M(atom="N 0 0 0; N 0 0 1.1", basis="cc-pvtz", verbose=0).RHF().density_fit().run()
expected = tnmpcc.MPCC(mf).run().e_corr

def run():
    threading.main_thread().join()
    print(abs(tnmpcc.MPCC(mf).run().e_corr - expected) < 1e-7)

threading.Thread(target=run).start()
"""
    assert output_of(script, OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="2") == "True"


def test_work_on_our_threads_finds_every_library_on_one_thread():
    def seen(_):
        time.sleep(0.01)
        return threading.get_ident(), thread_count(), max(pool["num_threads"] for pool in threadpool_info())

    with threadpool_limits(2):
        names, *limits = map(set, zip(*in_parallel(seen, range(20)), strict=True))
        assert len(names) == 2 and limits == [{1}, {1}]
        assert {pool["num_threads"] for pool in threadpool_info() if pool.get("threading_layer") != "disabled"} == {2}


@pytest.mark.parametrize(("variable", "expected"), [("3", 3), ("", os.cpu_count())])
def test_a_blas_that_hides_its_threads_gets_all_cores_or_those_asked_for(variable, expected, monkeypatch):
    """Apple's Accelerate is not among the libraries that threadpoolctl lists."""
    nothing = ThreadpoolController().select(filepath=[])
    monkeypatch.setattr(threads, "ThreadpoolController", lambda: nothing)
    monkeypatch.setattr(threads, "_POOLS", threads._Pools())
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    assert thread_count() == expected


@pytest.mark.slow
def test_idle_threads_sleep():
    script = """
import time, numpy as np
from threadpoolctl import threadpool_limits
from tnmpcc.executor import Executor
from tnmpcc.optimizer.samples import *
plan = optimize(define("Y", [i, k], A[i, j] * A[j, k] + A[k, i]), sizes={N: 1500})
with threadpool_limits(16):
    executor = Executor(plan, backend="numba", check=False)
    time.sleep(2)
    executor.run({A: np.ones((1500, 1500))})
    started = time.process_time()
    time.sleep(0.1)
    print(time.process_time() - started < 0.01)
"""
    assert output_of(script) == "True"


def test_long_pieces_of_work_share_the_threads_and_the_last_gets_them_all():
    all_have_begun, first_are_taken = threading.Barrier(2), threading.Event()

    def work(name, check):
        at_first = thread_count()
        all_have_begun.wait(60)
        if name == "long":
            first_are_taken.wait(60)
        return name, at_first, thread_count()

    with threadpool_limits(4):
        results = threads.side_by_side(work, ["long", "short"], 2)
        assert next(results) == ("short", 2, 2)
        first_are_taken.set()
        assert list(results) == [("long", 2, 4)]
        assert counts() == {"numpy": 4, "scipy": 4}


@pytest.mark.parametrize("fails", [True, False], ids=["an error", "the caller stops"])
def test_long_pieces_of_work_are_stopped_when_no_one_waits_for_them(fails):
    begun, finished = [], []

    def work(number, check):
        begun.append(number)
        if number == 0:
            return 1 / (not fails)
        for _ in range(6000):
            check()
            time.sleep(0.01)
        finished.append(number)

    with threadpool_limits(2):
        results = threads.side_by_side(work, range(9), 2)
        with pytest.raises(ZeroDivisionError) if fails else closing(results):
            next(results)
        assert counts() == FREE
    assert (len(begun) <= 3, finished) == (True, [])
