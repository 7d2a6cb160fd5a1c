"""Whatever the optimizer decides, the executor must give what plain einsum gives."""

import itertools
import random

import numpy as np
import pytest
from random_networks import COLUMNS, FEW, PART, ROWS, Case, random_case

from tnmpcc.algebra import Sizes, Space, Tensor, define
from tnmpcc.algebra.definitions import dependencies
from tnmpcc.executor import DiskArray, Executor
from tnmpcc.optimizer import DoesNotFit, optimize

LONG_RUN = 10**6  # so many evaluations that even tiny networks get the full search


def check(case, plan, arrays=None):
    arrays = arrays or case.arrays
    executor = Executor(plan, arrays)
    assert sum(step.flops for step in executor.profile.values()) == plan.hoisted_flops
    for _ in range(2):
        executor.workspace.reserve(plan.workspace_bytes).fill(np.nan)
        for value, expected in zip(executor.run(arrays), case.expected(), strict=True):
            assert value.shape == expected.shape
            np.testing.assert_allclose(value, expected, rtol=1e-9, atol=1e-10 * abs(expected).max(initial=1))
    assert sum(x.flops + x.saved_flops for x in executor.profile.values()) == plan.hoisted_flops + 2 * plan.flops


@pytest.mark.parametrize("objective", ["time", "scaling"])
@pytest.mark.parametrize("seed", range(90))
def test_values_and_flops(seed, objective):
    case = random_case(seed)
    repeats = [1, 10, LONG_RUN][seed % 3]
    check(
        case, optimize(*case.outputs, sizes=case.sizes, objective=objective, constants=case.constants, repeats=repeats)
    )


def smallest_plan(case, fraction, **options):
    options |= {"sizes": case.sizes, "constants": case.constants}
    free = optimize(*case.outputs, **options)
    cap = free.working_bytes - (1 - fraction) * free.workspace_bytes
    try:
        plan = optimize(*case.outputs, max_bytes=cap, **options)
    except DoesNotFit as error:
        assert error.smallest.working_bytes > cap
        return error.smallest
    assert plan.working_bytes <= cap
    return plan


@pytest.mark.parametrize("seed", range(50))
@pytest.mark.slow
def test_sliced_plans(seed):
    case = random_case(seed, lengths=(4, 5, 7))
    check(case, smallest_plan(case, [0.1, 0.5][seed % 2]))


@pytest.mark.slow
def test_the_caps_above_do_force_loops():
    plans = [smallest_plan(random_case(seed, lengths=(4, 5, 7)), 0.1) for seed in range(10)]
    assert sum(any(step.cuts for step in plan.steps) for plan in plans) >= 4


@pytest.mark.parametrize("seed", range(16))
def test_inputs_streamed_from_disk(seed):
    case = random_case(seed, lengths=(4, 5, 7))
    arrays = dict(case.arrays)
    streamed = [tensor for tensor in arrays if len(tensor.spaces) >= 2]
    for tensor in streamed:
        arrays[tensor] = DiskArray(arrays[tensor].shape)
        arrays[tensor].write(0, case.arrays[tensor])
    check(case, smallest_plan(case, 0.3, streamed=streamed), arrays)


def triples_like(occupied, virtual, auxiliary):
    """A six-index energy with the structure of (T), in which no symmetry is declared."""
    O, V, X = Space("O", "i j k l"), Space("V", "a b c d"), Space("X", "Q")
    (i, j, k, l), (a, b, c, d), Q = O.indices("i j k l"), V.indices("a b c d"), X.index("Q")
    t, L, K = Tensor("t", [O, O, V, V], symmetry=[(1, 0, 3, 2)]), Tensor("L", [X, O, V]), Tensor("K", [X, V, V])
    g, e, f = Tensor("g", [O, V, O, O]), Tensor("e", [O]), Tensor("f", [V])
    w = define("w", [i, j, k, a, b, c], L[Q, i, a] * K[Q, b, d] * t[k, j, c, d] - g[i, a, j, l] * t[l, k, b, c])
    orders = itertools.permutations([(i, a), (j, b), (k, c)])
    W = define("W", [i, j, k, a, b, c], sum(w[(*(x for x, _ in order), *(y for _, y in order))] for order in orders))
    mixed = 4 * W[i, j, k, a, b, c] + W[k, i, j, a, b, c] + W[j, k, i, a, b, c]
    mixed -= 2 * (W[k, j, i, a, b, c] + W[i, k, j, a, b, c] + W[j, i, k, a, b, c])
    Z = define("Z", [i, j, k, a, b, c], mixed, over=e[i] + e[j] + e[k] + f[a] + f[b] + f[c])
    energy = define("E", [], W[i, j, k, a, b, c] * Z[i, j, k, a, b, c])
    return energy, Sizes({O: occupied, V: virtual, X: auxiliary})


def with_arrays(outputs, sizes):
    inputs = [x for x in dependencies(x.tensor for x in outputs) if type(x) is Tensor]
    noise = {x: np.random.default_rng(n).uniform(1, 2, sizes.shape(x.spaces)) for n, x in enumerate(inputs)}
    return Case(outputs, sizes, {x: sum(y.transpose(p) for p in x.symmetries) for x, y in noise.items()}, [])


@pytest.mark.parametrize("cap", [4e5, 1e6, 4e6])
@pytest.mark.slow
def test_six_indices_in_blocks(cap):
    energy, sizes = triples_like(4, 12, 40)
    plan = optimize(energy, sizes=sizes, max_bytes=cap, repeats=1)
    check(with_arrays([energy.whole], sizes), plan)
    assert cap > 8e5 or any(step.blocked for step in plan.steps)


def test_triples_fit_in_2_gb_and_each_set_of_blocks_is_visited_once():
    energy, sizes = triples_like(30, 200, 600)
    plan = optimize(energy, sizes=sizes, max_bytes=1.8e9, repeats=1)
    assert plan.flops < 1.4 * 2 * 30**3 * 200**3 * 230


@pytest.mark.parametrize("seed", range(24))
def test_mirror_images_of_blocks_reach_every_kind_of_consumer(seed):
    (i, j, k), (a, b), I, s = ROWS.indices("i j k"), COLUMNS.indices("a b"), PART.index("I"), FEW.index("s")
    L, A, gap = Tensor("L", [FEW, ROWS, COLUMNS]), Tensor("A", [ROWS, COLUMNS]), Tensor("gap", [ROWS, COLUMNS])
    t = define("t", [i, j, a, b], L[s, i, a] * L[s, j, b], over=gap[i, a] + gap[j, b])
    consumers = [
        define("E", [], t[i, j, a, b] * t[i, j, b, a]),
        define("M", [s, i, a], (2 * t[i, j, a, b] - t[i, j, b, a]) * L[s, j, b]),
        define("D", [i, k], t[i, j, a, b] * t[k, j, a, b]),
        define("F", [I, a], t[I, j, a, b] * A[j, b] + t[j, I, a, b] * A[j, b]),
        define("S", [], t[i, j, a, b] * A[i, b] * gap[j, a]),
    ]
    rng = random.Random(seed)
    sizes = Sizes({ROWS: rng.choice([7, 12]), PART: range(2, 5), COLUMNS: rng.choice([7, 12]), FEW: 3000})
    case = with_arrays([x.whole for x in rng.sample(consumers, rng.randint(1, 3))], sizes)
    check(case, smallest_plan(case, 0.3, repeats=1))


def test_a_symmetric_product_in_blocks_costs_half():
    (i, j), (a, b), s = ROWS.indices("i j"), COLUMNS.indices("a b"), FEW.index("s")
    L, gap = Tensor("L", [FEW, ROWS, COLUMNS]), Tensor("gap", [ROWS, COLUMNS])
    t = define("t", [i, j, a, b], L[s, i, a] * L[s, j, b], over=gap[i, a] + gap[j, b])
    energy = define("E", [], t[i, j, a, b] * t[i, j, b, a])
    plan = optimize(energy, sizes={ROWS: 100, COLUMNS: 400, FEW: 1700}, max_bytes=1e9)
    assert plan.flops < 0.55 * 2 * 100**2 * 400**2 * 1700
