"""Packed products give what einsum does, in every place where the planner puts them."""

from dataclasses import replace

import numpy as np
import pytest

from tnmpcc.algebra import Sizes, Space, Tensor, define
from tnmpcc.executor import Executor
from tnmpcc.optimizer import optimize, planner
from tnmpcc.optimizer.prices import Prices
from tnmpcc.optimizer.steps import Pack, Product
from tnmpcc.reports import numpy_source

O, V, X = Space("O", "i j k"), Space("V", "a b c d"), Space("X", "Q")
F = V.subspace("F", "A B")
i, j, k = O.indices("i j k")
c, d = V.indices("c d")
A, B = F.indices("A B")
Q = X.index("Q")
t = Tensor("t", [O, O, V, V], symmetry=[(1, 0, 3, 2)])
J, K = Tensor("J", [X, V, V]), Tensor("K", [X, O, V])
LADDER = define("W", [A, c, B, d], J[Q, A, c] * J[Q, B, d], keep=True)
MIXED = define("W", [k, c, A, d], K[Q, k, c] * J[Q, A, d], keep=True)
EQUATIONS = {
    "ladder": (define("Y", [i, j, A, B], t[i, j, c, d] * LADDER[A, c, B, d]), "ijcd,QAc,QBd->ijAB"),
    "mixed": (define("Y", [i, j, k, A], t[i, j, c, d] * MIXED[k, c, A, d]), "ijcd,Qkc,QAd->ijkA"),
}
SIZES = {O: 21, V: 23, F: range(2, 21), X: 4}
CHEAP_STEPS = Prices(step=1.0, block=1.0, transposed_run=0.0)
"""With these prices, a product of a test's size is worth packing."""


def arrays_for(sizes):
    rng = np.random.default_rng(0)
    arrays = {tensor: rng.normal(size=sizes.shape(tensor.spaces)) for tensor in (t, J, K)}
    arrays[t] += arrays[t].transpose(1, 0, 3, 2).copy()
    return arrays


def expected(name, arrays, sizes):
    rows = arrays[J][:, sizes.span(F)]
    return np.einsum(EQUATIONS[name][1], arrays[t], rows if name == "ladder" else arrays[K], rows, optimize=True)


def packed_product(plan):
    (step,) = (x for x in plan.steps if isinstance(x, Product) and x.packings)
    return step


@pytest.mark.parametrize("backend", ["numpy", "numba"])
@pytest.mark.parametrize(("name", "most_flops"), [("ladder", 0.4), ("mixed", 0.65)])
@pytest.mark.parametrize("constants", [(), (J, K)], ids=["each time", "hoisted"])
def test_a_whole_product_is_packed(name, most_flops, constants, backend):
    plan = optimize(EQUATIONS[name][0], sizes=SIZES, constants=constants, prices=CHEAP_STEPS)
    assert packed_product(plan).share < most_flops
    assert any(isinstance(step, Pack) for step in plan.hoisted.steps) == bool(constants)
    arrays = arrays_for(Sizes(SIZES))
    executor = Executor(plan, {x: arrays[x] for x in plan.constants}, backend=backend)
    inputs = {x: arrays[x] for x in plan.inputs}
    for _ in range(2):
        assert np.allclose(executor.run(inputs)[0], expected(name, arrays, Sizes(SIZES)), rtol=0, atol=1e-10)


@pytest.mark.parametrize(("name", "cuts"), [("ladder", 2), ("mixed", 1)])
def test_a_product_in_a_loop_packs_each_block(name, cuts, monkeypatch):
    options = {"sizes": SIZES, "prices": replace(CHEAP_STEPS, largest_block=60_000), "max_bytes": 5.5e6}
    assert optimize(EQUATIONS[name][0], **options).working_bytes <= 5.5e6
    slice_to_fit = planner.slice_to_fit
    monkeypatch.setattr(planner, "slice_to_fit", lambda looped, _, problem: slice_to_fit(looped, 300_000, problem))
    plan = optimize(EQUATIONS[name][0], **options | {"max_bytes": None})
    assert len(packed_product(plan).cuts) == cuts
    arrays = arrays_for(Sizes(SIZES))
    (found,) = Executor(plan).run({x: arrays[x] for x in plan.inputs})
    assert np.allclose(found, expected(name, arrays, Sizes(SIZES)), rtol=0, atol=1e-10)


def test_a_packed_plan_runs_in_smaller_sizes_and_as_source():
    plan = optimize(EQUATIONS["ladder"][0], sizes=SIZES | {F: 19}, constants=[J], prices=CHEAP_STEPS)
    smaller = plan.shrunk({O: 16, V: 20, F: 14})
    assert packed_product(smaller)
    arrays = arrays_for(smaller.sizes)
    wanted = expected("ladder", arrays, smaller.sizes)
    assert np.allclose(Executor(smaller, {J: arrays[J]}).run({t: arrays[t]})[0], wanted, rtol=0, atol=1e-10)
    module = {}
    exec(numpy_source(smaller), module)
    assert np.allclose(module["evaluate"](*(arrays[x] for x in smaller.inputs)), wanted, rtol=0, atol=1e-10)
