"""The compiled kernels against plain NumPy, on arrays with any strides."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from tnmpcc.algebra import Space, Tensor, define
from tnmpcc.executor import Executor, products
from tnmpcc.executor.compiled import blocks, sums, switch, team
from tnmpcc.executor.compiled import products as compiled
from tnmpcc.optimizer import optimize

TOLERANCE = {np.float32: 2e-5, np.float64: 1e-13}


@pytest.fixture(autouse=True)
def kernels_on(monkeypatch):
    monkeypatch.delenv(switch.VARIABLE, raising=False)
    switch.allow_for(np.inf)
    switch.turn_on()
    if not switch.vector_bytes():
        pytest.skip("this processor has no suitable vectors")
    with threadpool_limits(2):
        yield
    compiled._choose.cache_clear()


@pytest.fixture(params=[32, 64], ids="{} bytes".format)
def any_width(request, monkeypatch):
    """LLVM splits vectors that are wider than the processor's."""
    monkeypatch.setattr(switch, "_vector_bytes", request.param)


def scrambled(random, shape, dtype):
    """A view with its axes in any order in memory, some of them cut short or reversed, and the array around it."""
    order, margins = random.permutation(len(shape)), random.integers(0, 2, len(shape)) * 3
    around = random.normal(size=(np.array(shape) + margins)[order]).astype(dtype)
    view = around.transpose(np.argsort(order))[tuple(map(slice, shape))]
    return view[tuple(slice(None, None, -1 if random.random() < 0.1 else 1) for _ in shape)], around


def assert_close(found, expected, dtype):
    assert abs(found - expected).max() <= TOLERANCE[dtype] * abs(expected).max()


@pytest.mark.parametrize("dtype", TOLERANCE)
def test_products_with_any_strides_equal_einsum(dtype, any_width):
    random = np.random.default_rng(0)
    for _ in range(60):
        # Each axis is a loop, a row, an inner index or a column.
        holders = [[(0, 1, 2), (0, 2), (0, 1), (1, 2)][x] for x in (1, *random.integers(0, 4, random.integers(1, 5)))]
        lengths = [max(int(random.uniform(0, 3e5 ** (1 / len(holders)) * 1.5)), 2) for _ in holders]
        shapes = [[n if array in x else 1 for n, x in zip(lengths, holders, strict=True)] for array in range(3)]
        (a, _), (b, _), (c, around) = (scrambled(random, shape, dtype) for shape in shapes)
        alpha, beta = random.choice([1.0, -2.5]), random.choice([0.0, 1.0, 0.5])
        inner = tuple(axis for axis, x in enumerate(holders) if 2 not in x)
        expected = alpha * (a.astype(float) * b).sum(axis=inner, keepdims=True) + beta * c
        c[...] = c if beta else np.nan
        outside = np.nansum(around, dtype=float) - np.nansum(c, dtype=float)
        assert compiled.multiply(a, b, c, alpha, beta, rival=np.inf)
        assert_close(c, expected, dtype)
        assert around.sum(dtype=float) - c.sum(dtype=float) == pytest.approx(outside, abs=1e-6)


STACKS = [(1, 900, 70, 1500), (7, 130, 500, 90), (1, 20, 150_001, 33), (1, 3000, 700, 1), (1, 1, 700, 3000)]


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("in_blas", [True, False])
@pytest.mark.parametrize(("count", "rows", "inner", "columns"), STACKS)
def test_each_kernel_multiplies_stacks_of_matrices(count, rows, inner, columns, in_blas, dtype, monkeypatch):
    monkeypatch.setattr(blocks, "cycles", lambda *_: 0 if in_blas else np.inf)
    random = np.random.default_rng(1)
    for beta, turned in (0.0, 0), (1.0, 1), (0.0, 2):
        shapes = (count, rows, inner), (1, inner, columns), (count, rows, columns)
        a, b, c = (random.random(shape, dtype) - 0.5 for shape in shapes)
        a, b, c = (x.mT.copy().mT if n == turned else x for n, x in enumerate((a, b, c)))
        expected = 3 * a.astype(float) @ b + beta * c
        c[...] = c if beta else np.nan
        products.multiply_stacks(a, b, c, 3.0, beta)
        assert_close(c, expected, dtype)


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("shape", [(701, 300), (150, 70_000)])
def test_a_matrix_times_its_transpose_is_exactly_symmetric(shape, dtype):
    for a in (x := np.random.default_rng(2).random(shape, dtype)), np.asfortranarray(x):
        c = np.full((len(a), len(a)), np.nan, dtype)
        products.multiply_stacks(a, a.T, c, 2.0)
        assert_close(c, 2 * a.astype(float) @ a.T, dtype)
        assert (c == c.T).all()


@pytest.mark.parametrize("dtype", TOLERANCE)
def test_sums_with_any_strides_equal_numpy(dtype, any_width):
    random = np.random.default_rng(3)
    for _ in range(60):
        rank = random.integers(1, 7)
        shape = random.integers(1, 1.5 * 1e5 ** (1 / rank), rank)

        def term(shape=shape):
            return random.normal(), scrambled(random, np.where(random.random(len(shape)) < 0.2, 1, shape), dtype)[0]

        out, around = scrambled(random, shape, dtype)
        first = [(2.0, out), *(term() for _ in range(random.integers(0, 6)))]
        second = [(1.0, 1 + abs(term()[1])) for _ in range(random.integers(0, 3))]
        operation = random.choice([sums.QUOTIENT, sums.PRODUCT])
        top, bottom = (sum(w * x.astype(float) for w, x in terms) if terms else 1 for terms in (first, second))
        outside = around.sum(dtype=float) - out.sum(dtype=float)
        sums.combine(first, second, out, operation)
        assert_close(out, top / bottom if operation == sums.QUOTIENT else top * bottom, dtype)
        assert around.sum(dtype=float) - out.sum(dtype=float) == pytest.approx(outside, abs=1e-6)


def test_long_sums_in_single_precision_keep_seven_digits():
    a, b = np.random.default_rng(4).random((2, 3, 1001, 999), np.float32)
    assert sums.dot(a, np.asfortranarray(b)) == pytest.approx(np.vdot(a.astype(float), b), rel=1e-8)
    left, right, c = a.reshape(3, -1), b.reshape(3, -1).T, np.empty((3, 3), np.float32)
    products.multiply_stacks(left, right, c)
    assert c == pytest.approx(left.astype(float) @ right, rel=2e-7)


def test_a_plan_gives_the_same_on_both_paths(monkeypatch):
    N = Space("N", "i j k l m n")
    i, j, k, l, m, n = N.indices("i j k l m n")
    T, A, e = Tensor("T", [N] * 4), Tensor("A", [N] * 2), Tensor("e", [N])
    ring = T[i, m, k, n] * T[l, n, m, j] - 2 * A[m, k] * T[j, l, m, i] + T[k, i, l, j] * A[j, l]
    R = define("R", [i, j, k, l], ring, over=e[i] + e[l])
    plan = optimize([R, define("E", [], R[i, j, k, l] * T[l, j, k, i])], sizes={N: 19})
    arrays = {x: np.random.default_rng(5).uniform(1, 2, plan.sizes.shape(x.spaces)) for x in (T, A, e)}
    jobs, run = [], team.Team.run
    monkeypatch.setattr(team.Team, "run", lambda self, kernel, *rest: (jobs.append(kernel), run(self, kernel, *rest)))
    found, count = Executor(plan).run(arrays), len(jobs)
    monkeypatch.setenv(switch.VARIABLE, "numpy")
    for ours, plain in zip(found, Executor(plan).run(arrays), strict=True):
        assert_close(ours, plain, np.float64)
    assert len(jobs) == count and len(set(jobs)) > 1


def test_several_threads_can_use_the_kernels_at_once():
    def work(seed):
        a, c = np.random.default_rng(seed).random((2, 300, 300))
        for _ in range(20):
            products.multiply_stacks(a, a, c)
            assert_close(c, np.matmul(a, a), np.float64)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))


SCRIPT = """
import os, sys, numpy as np
from tnmpcc.executor.compiled import switch
from tnmpcc.optimizer.samples import *
from tnmpcc.executor import Executor
def square(size):
    plan = optimize(define("Y", [i, k], A[i, j] * A[j, k]), sizes={N: size})
    assert (Executor(plan).run({A: np.ones((size, size))})[0] == size).all()
    return "llvmlite" in sys.modules
switch.allow_for(1e8)
assert not square(1100)
switch.allow_for(1e9)
assert not square(100) and square(1100)
if not (child := os.fork()):
    os._exit(not square(1100))
assert os.waitpid(child, 0)[1] == 0
"""


@pytest.mark.slow
def test_only_a_large_plan_with_memory_to_spare_loads_llvm_and_a_fork_still_works():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True, timeout=100, env=os.environ | {"OMP_NUM_THREADS": "2"})
