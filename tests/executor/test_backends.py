"""Whole plans on every back end and on several threads, and the choice of a back end in a hostile process."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import routes
from random_networks import random_case, with_symmetries
from threadpoolctl import threadpool_limits

import tnmpcc
from tnmpcc import NetworkError
from tnmpcc.algebra import Space, Tensor, define
from tnmpcc.executor import Executor, runner
from tnmpcc.executor.backends import BACKENDS, NUMBA, NUMPY, choose_backend
from tnmpcc.executor.lowering import Lowering
from tnmpcc.executor.operations import Combine
from tnmpcc.optimizer import DoesNotFit, optimize
from tnmpcc.optimizer.plan import SINGLE

LENGTHS = 5, 13, 21, 34, 55
OF_ALL = {"_whole", "_piece", "_mirrored_piece", "_long_sum", "_unless_zero", "_combine", "_apply"}
OF_SUMS = {"numpy": {"_run_pieces"}, "numba": {"_run_rows", "DENSE", "IN_FOURS", "SCATTERED", "CONSTANT", "SHARED"}}


@cache
def large_cases():
    """Return random networks with their values, each with a free plan and with one in half of that plan's workspace."""
    cases = []
    for seed in range(60):
        case = random_case(seed, LENGTHS, signed=seed % 2)
        options = {"sizes": case.sizes, "constants": case.constants}
        free = optimize(*case.outputs, **options)
        if free.flops + free.hoisted_flops > 1e9 or free.peak_bytes > 2e8:
            continue
        try:
            capped = optimize(*case.outputs, max_bytes=free.working_bytes - free.workspace_bytes / 2, **options)
        except DoesNotFit as error:
            capped = error.smallest
        cases.append((case.arrays, case.expected(), [free, capped]))
    return cases


@pytest.mark.xdist_group("large cases")
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("backend", BACKENDS)
def test_large_random_plans_equal_einsum(backend, threads, monkeypatch):
    taken = routes.watch(monkeypatch)
    with threadpool_limits(threads):
        for arrays, expected, plans in large_cases():
            for plan in plans:
                executor = Executor(plan, arrays, backend=backend, check=False)
                executor.workspace.reserve(plan.workspace_bytes).fill(np.nan)
                for found, value in zip(executor.run(arrays), expected, strict=True):
                    np.testing.assert_allclose(found, value, rtol=1e-7, atol=1e-9 * abs(value).max(initial=1))
    assert taken >= OF_ALL - ({"_long_sum"} if threads == 1 else set()) | OF_SUMS[backend]
    assert backend == "numba" or "_run_rows" not in taken


@pytest.mark.xdist_group("large cases")
@pytest.mark.parametrize("backend", BACKENDS)
def test_the_same_plans_in_single_precision(backend, monkeypatch):
    taken = routes.watch(monkeypatch)
    with threadpool_limits(2):
        for arrays, expected, plans in large_cases():
            if any(getattr(step, "function", None) for step in plans[0].hoisted.steps + plans[0].steps):
                continue  # The sine of a large sum has no digits left.
            for plan in plans:
                plan = replace(plan, entry_bytes=SINGLE, workspace_bytes=plan.workspace_bytes // 2)
                found = Executor(plan, arrays, backend=backend, check=False).run(arrays)
                for ours, value in zip(found, expected, strict=True):
                    np.testing.assert_allclose(ours, value, atol=2e-4 * abs(value).max(initial=1))
    assert taken >= {"_in_double", "_in_runs", "_piece"} | OF_SUMS[backend]


def test_a_plan_is_lowered_once_for_all_evaluations_and_constants(monkeypatch):
    lowered = []
    calls = Lowering.calls
    monkeypatch.setattr(Lowering, "calls", lambda *arguments, **named: lowered.append(1) or calls(*arguments, **named))
    case = random_case(3)
    plan = optimize(*case.outputs, sizes=case.sizes, constants=case.constants)
    executor = Executor(plan, case.arrays)
    executor.run(case.arrays)
    assert len(lowered) == len(plan.hoisted.steps + plan.steps)
    case.arrays = {tensor: 2 * array for tensor, array in case.arrays.items()}
    found = executor.with_constants(case.arrays, executor.workspace).run(case.arrays)
    assert len(lowered) == len(plan.hoisted.steps + plan.steps)
    for ours, value in zip(found, case.expected(), strict=True):
        np.testing.assert_allclose(ours, value, atol=1e-10)


def test_the_blocks_of_a_halved_product_share_the_copy_of_an_operand_that_they_all_read(monkeypatch):
    M = Space("M", "m n p q")
    m, n, p, q = M.indices("m n p q")
    K = Space("K", "I J", parent=M)
    I, J = K.indices("I J")
    monkeypatch.setattr("tnmpcc.optimizer.planner.packed", lambda schedule, *others: schedule)
    t, g = (Tensor(name, [M] * 4, symmetry=[(1, 0, 3, 2)]) for name in "tg")
    equation = define("Y", [I, J, p, q], t[I, J, m, n] * g[m, n, p, q], symmetry=[(1, 0, 3, 2)])
    plan = optimize(equation, sizes={M: 56, K: 47})
    (loop,) = plan.phases[0].loops
    sources = []
    run_calls = runner.run_calls

    def watched(calls, *others):
        sources.extend((x.views[0].owner, x.views[0].size) for x in calls if isinstance(x.operation, Combine))
        run_calls(calls, *others)

    monkeypatch.setattr(runner, "run_calls", watched)
    arrays = {x: with_symmetries(np.random.default_rng(0).normal(size=(56,) * 4), x) for x in (t, g)}
    (found,) = Executor(plan).run(arrays)
    np.testing.assert_allclose(found, np.tensordot(arrays[t][:47, :47], arrays[g], 2), atol=1e-10)
    assert 0 < sources.count((t, (47 * 56) ** 2)) < loop.blocks.count() / 2


def test_the_choice_depends_on_its_arguments_alone():
    for _ in range(2):
        assert choose_backend("auto", 1e12) is NUMBA
        assert choose_backend("auto", 1e6) is NUMPY
        assert choose_backend("auto", 1e12, max_bytes=2e8) is NUMPY
        assert choose_backend("numba", 0, max_bytes=0) is NUMBA
    with pytest.raises(NetworkError, match="one of 'auto', 'numpy', 'numba', 'torch', not 'gpu'"):
        choose_backend("gpu", 0)


SCRIPT = """
import os, sys, numpy as np
from tnmpcc.optimizer.samples import *
from tnmpcc.executor import Executor

def backend_for(size, **options):
    plan = optimize(define("Y", [i, k], A[i, j] * A[j, k] + A[k, i]), sizes={N: size})
    executor = Executor(plan, **options)
    assert (executor.run({A: np.ones((size, size))})[0] == size + 1).all()
    return executor.backend.name
"""


def output_of(script, before="", **options):
    environment = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"} | options.pop("env", {})
    command = [sys.executable, "-c", before + SCRIPT + script]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200, **options)
    assert result.returncode == 0 and not result.stderr, result.stderr
    return result.stdout.split()


@pytest.mark.slow
def test_only_a_large_plan_loads_numba_and_a_fork_still_works():
    script = """
print(backend_for(100), "numba" in sys.modules, backend_for(1800), "numba" in sys.modules, flush=True)
if not (child := os.fork()):
    os._exit(backend_for(1800) != "numba")
print(os.waitpid(child, 0)[1])
"""
    assert output_of(script) == ["numpy", "False", "numba", "True", "0"]


FORBID_EXECUTABLE_MEMORY = """
import ctypes, sys
if sys.platform != "linux" or ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):
    sys.exit(print("unsupported"))
"""


@pytest.mark.slow
def test_where_compiling_is_forbidden_the_default_runs_and_numba_is_refused():
    script = """
print(backend_for(1800))
try:
    backend_for(10, backend="numba")
except ValueError as error:
    print("executable" in str(error))
"""
    output = output_of(script, before=FORBID_EXECUTABLE_MEMORY)
    if output == ["unsupported"]:
        pytest.skip("this system has no PR_SET_MDWE")
    assert output == ["numpy", "True"]


@pytest.mark.slow
def test_numba_runs_without_a_folder_for_its_cache(tmp_path):
    # A file in the place of each folder stops even the root user.
    shutil.copytree(Path(tnmpcc.__file__).parent, tmp_path / "tnmpcc", ignore=shutil.ignore_patterns("__pycache__"))
    blocked = tmp_path / "tnmpcc" / "executor" / "backends" / "__pycache__"
    blocked.touch()
    environment = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    script = "print(backend_for(1800), sys.modules['tnmpcc'].__file__)"
    assert output_of(script, env=environment, cwd=tmp_path) == ["numba", str(tmp_path / "tnmpcc" / "__init__.py")]
    assert not list(tmp_path.rglob("*.nbi"))
