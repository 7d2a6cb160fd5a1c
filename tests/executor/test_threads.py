"""The threads of BLAS: ours get what they should, and the process is left as it was found."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from molecules import mean_field
from threadpoolctl import threadpool_info, threadpool_limits

from tnmpcc import AVAS, MPCC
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
