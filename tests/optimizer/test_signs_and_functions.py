"""Antisymmetry, functions of entries, and definitions that are kept as written."""

import numpy as np
import pytest
from random_networks import COLUMNS, FEW, ROWS, einsum_value, random_case, with_symmetries

from tnmpcc import NetworkError
from tnmpcc.algebra import Sizes, Tensor, define
from tnmpcc.executor import Executor
from tnmpcc.optimizer import DoesNotFit, optimize
from tnmpcc.reports import latex, numpy_source

(i, j, k), (a, b, c, d), s = ROWS.indices("i j k"), COLUMNS.indices("a b c d"), FEW.index("s")
A, B, v = Tensor("A", [ROWS, ROWS]), Tensor("B", [ROWS, ROWS]), Tensor("v", [ROWS])


@pytest.mark.parametrize("seed", range(80))
def test_random_networks(seed):
    case = random_case(seed, lengths=(1, 2, 3, 4, 5), signed=True)
    try:
        plan = optimize(case.outputs, sizes=case.sizes, constants=case.constants, max_bytes=[None, 3000][seed % 2])
    except DoesNotFit as error:
        plan = error.smallest
    exec(numpy_source(plan), namespace := {})
    emitted = namespace["evaluate"](*(case.arrays[tensor] for tensor in plan.inputs))
    for *ours, expected in zip(Executor(plan, case.arrays).run(case.arrays), emitted, case.expected(), strict=True):
        for value in ours:
            np.testing.assert_allclose(value, expected, rtol=1e-8, atol=1e-9 * max(abs(expected).max(), 1))
    assert latex(plan).count("&=") > 0 or not plan.steps


def flops_by_kind(equations, sizes, **options):
    flops, random = {}, np.random.default_rng(0)
    for kind in None, "symmetry", "antisymmetry":
        t = Tensor("t", [ROWS, ROWS, COLUMNS, COLUMNS], **{kind: [(1, 0, 2, 3)]} if kind else {})
        plan = optimize(outputs := equations(t), sizes=sizes, repeats=1, **options)
        arrays = {x: with_symmetries(random.uniform(1, 2, sizes.shape(x.spaces)), x) for x in plan.inputs}
        for value, output in zip(Executor(plan).run(arrays), outputs, strict=True):
            np.testing.assert_allclose(value, einsum_value(output.whole, arrays, sizes), rtol=1e-9, atol=1e-7)
        flops[kind] = plan.flops
    return flops


def test_antisymmetry_shares_products_as_symmetry_does():
    w = Tensor("w", [COLUMNS] * 4)

    def two_orders(t):
        return [
            define("Y", [i, a, b], t[i, k, c, d] * v[k] * w[c, d, a, b]),
            define("Z", [i, a, b], t[k, i, c, d] * v[k] * w[c, d, a, b]),
        ]

    flops = flops_by_kind(two_orders, Sizes({ROWS: 6, COLUMNS: 9}))
    assert flops["antisymmetry"] == pytest.approx(flops["symmetry"], rel=0.01)
    assert flops["antisymmetry"] < 0.55 * flops[None]


def test_antisymmetry_halves_the_blocks_as_symmetry_does():
    w, gap, L = Tensor("w", [COLUMNS] * 4), Tensor("gap", [COLUMNS]), Tensor("L", [ROWS, COLUMNS])

    def equations(t):
        x = define("x", [i, j, a, b], t[i, j, c, d] * w[c, d, a, b], over=gap[a] + gap[b])
        return [define("Y", [i, a], x[i, j, a, b] * L[j, b] + x[i, j, b, a] * t[i, j, b, c] * gap[c])]

    flops = flops_by_kind(equations, Sizes({ROWS: 24, COLUMNS: 36}), max_bytes=3e6)
    assert flops["antisymmetry"] == pytest.approx(flops["symmetry"], rel=0.01)
    assert flops["antisymmetry"] < 0.75 * flops[None]


def test_a_kept_definition_is_computed_as_written():
    for keep, exponent in (False, 2), (True, 3):
        P = define("P", [i, k], A[i, j] * B[j, k], keep=keep)
        plan = optimize(define("y", [i], P[i, k] * v[k]), sizes={ROWS: 5000})
        assert (plan.time_exponent, "P" in [step.result.tensor.name for step in plan.steps]) == (exponent, keep)


def run(equation, arrays):
    return Executor(optimize(equation, sizes={ROWS: 3})).run(arrays)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: Tensor("t", [ROWS, ROWS], symmetry=[(1, 0)], antisymmetry=[(1, 0)]), "of t contradict.*Drop"),
        (lambda: Tensor("t", [ROWS] * 3, antisymmetry=[(1, 2, 0)]), "contradict"),
        (lambda: Tensor("t", [ROWS, ROWS], antisymmetry=[(0, 1)]), "contradict"),
        (lambda: Tensor("t", [ROWS, COLUMNS], antisymmetry=[(1, 0)]), "axes of t that share a space"),
        (lambda: Tensor("t", [ROWS, ROWS], antisymmetry=(1, 0)), "a list of permutations"),
        (
            lambda: run(define("x", [i, j], A[i, j], antisymmetry=[(1, 0)]), {A: np.eye(3)}),
            r"= A\[i,j\] lacks the antisym",
        ),
        (
            lambda: run(define("x", [i], (t := Tensor("t", A.spaces, antisymmetry=[(1, 0)]))[i, j]), {t: np.eye(3)}),
            "for t lacks the antisym",
        ),
        (lambda: define("x", [i], v[i], apply="__import__('os')"), "x cannot apply.*Name one of exp"),
        (lambda: define("x", [i, j], v[i], apply="exp"), "lacks the index j"),
        (lambda: run(define("x", [i], v[i], apply=np.sum), {v: np.ones(3)}), r"failed in x\[i\].*same shape"),
        (lambda: define("x", [i], v[i], keep="yes"), "keep must be True or False"),
    ],
)
def test_misuse(misuse, message):
    with pytest.raises(NetworkError, match=message):
        misuse()
