"""Adjoint plans against finite differences of plain einsum, and what they cost."""

import pickle

import numpy as np
import pytest
from random_networks import einsum_value, random_case, with_symmetries
from scipy.linalg import solve_sylvester

from tnmpcc import NetworkError
from tnmpcc.algebra import Function, Space, Tensor, define, derivative
from tnmpcc.algebra.expressions import indices_of
from tnmpcc.algebra.functions import STOCK
from tnmpcc.analysis.estimates import model_of
from tnmpcc.derivatives.pullbacks import ORDERING_SHARE
from tnmpcc.executor import DiskArray, Executor
from tnmpcc.optimizer import DoesNotFit, adjoint, optimize
from tnmpcc.reports import CostReport, numpy_source
from tnmpcc.stages.plans.stage import plan_stage

N = Space("N", "i j k l")
F = N.subspace("F", "I")
(i, j, k, l), I = N.indices("i j k l"), F.index("I")
A, B, T, v = Tensor("A", [N, N]), Tensor("B", [N, N]), Tensor("T", [N, N, N]), Tensor("v", [N])


def slope(function, step=1e-4):
    """At zero, from five points."""
    return (8 * (function(step) - function(-step)) - (function(2 * step) - function(-2 * step))) / (12 * step)


def random_arrays(size, *tensors):
    return {x: np.random.default_rng(n).uniform(0.5, 1, [size] * len(x.spaces)) for n, x in enumerate(tensors)}


def check_against_differences(case, seed, cap=None):
    random, plan = np.random.default_rng(seed), optimize(case.outputs, sizes=case.sizes, constants=case.constants)
    weights = [Tensor(f"w{n}", [x.space for x in indices_of([y])]) for n, y in enumerate(case.outputs)]
    arrays = case.arrays | {x: random.normal(size=case.sizes.shape(x.spaces)) for x in weights}
    options = {"weights": weights, "constants": list(case.arrays)[: seed % 2 * 99]}
    back = adjoint(plan, list(case.arrays), **options)
    if cap:
        try:
            back = adjoint(
                plan, list(case.arrays), max_bytes=back.working_bytes - cap * back.workspace_bytes, **options
            )
        except DoesNotFit as error:
            back = error.smallest
    for tensor, gradient in zip(case.arrays, Executor(back, arrays).run(arrays), strict=True):
        change = with_symmetries(random.normal(size=gradient.shape), tensor)

        def weighted(x, tensor=tensor, change=change):
            moved = arrays | {tensor: arrays[tensor] + x * change}
            return sum(
                np.vdot(arrays[w], einsum_value(y, moved, case.sizes))
                for w, y in zip(weights, case.outputs, strict=True)
            )

        scale = max(abs(weighted(0)), np.abs(gradient * change).sum(), 1)
        assert np.vdot(gradient, change) == pytest.approx(slope(weighted, 1e-6), abs=2e-6 * scale), tensor
        np.testing.assert_allclose(with_symmetries(gradient, tensor), len(tensor.signs) * gradient, atol=1e-10 * scale)
    return plan, back


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("seed", range(24))
def test_random_networks(seed, signed):
    case = random_case(seed, signed=signed)
    if case.arrays:
        plan, back = check_against_differences(case, seed)
        assert back.memory_exponent <= max(plan.memory_exponent, 2)  # a block is put in its place by a delta


@pytest.mark.parametrize("seed", range(18))
@pytest.mark.slow
def test_random_networks_in_slices(seed):
    check_against_differences(random_case(100 + seed, lengths=(4, 5), signed=seed % 3 == 0), seed, cap=0.6)


@pytest.mark.parametrize("stage", ["environment", "downfolding", "energy"])
@pytest.mark.parametrize("form", ["denominators", "laplace"])
@pytest.mark.slow
def test_the_adjoints_of_the_stock_stages_scale_and_cost_as_those_do(stage, form):
    model = model_of({"O": 100, "V": 380, "X": 1680, "O_F": 4, "V_F": 2}, "df", doubles=form)
    plan = plan_stage(model, stage).plan
    back = adjoint(plan, [x for x in plan.inputs.values() if isinstance(x, Tensor)], repeats=1)
    assert (back.time_exponent, back.memory_exponent) == (plan.time_exponent, plan.memory_exponent)
    assert back.flops + back.hoisted_flops <= 5 * (plan.flops + plan.hoisted_flops)


@pytest.mark.parametrize(("stage", "cap"), [("downfolding", 10e9), ("energy", 7.2e9)])
@pytest.mark.slow
def test_an_adjoint_keeps_its_scaling_and_its_cost_under_a_tight_cap(stage, cap):
    model = model_of({"O": 100, "V": 380, "X": 1680, "O_F": 4, "V_F": 2}, "df")
    plan = plan_stage(model, stage, ORDERING_SHARE * cap).plan
    by = [x for x in plan.inputs.values() if isinstance(x, Tensor)]
    options = {"eigenvalues": [x.energies for x in model.method.sides.values() if x.energies in by], "repeats": 1}
    back = adjoint(plan, by, max_bytes=cap, **options)
    assert back.working_bytes <= cap < adjoint(plan, by, **options).working_bytes
    assert (back.time_exponent, back.memory_exponent) == (plan.time_exponent, plan.memory_exponent)
    assert back.flops + back.hoisted_flops <= 5 * (plan.flops + plan.hoisted_flops)


def test_an_adjoint_is_sliced_under_a_cap_and_reported_by_equation():
    P = define("P", [i, j, k], T[i, j, l] * A[l, k], over=v[k] + v[j])
    plan, arrays = optimize(define("E", [], P[i, j, k] * P[i, k, j]), sizes={N: 30}), random_arrays(30, T, A, v)
    free, capped = (adjoint(plan, [A, v], max_bytes=cap) for cap in (None, 1e5))
    assert capped.working_bytes <= 1e5 < free.working_bytes
    for ours, theirs in zip(Executor(capped).run(arrays), Executor(free).run(arrays), strict=True):
        np.testing.assert_allclose(ours, theirs)
    assert {step.equation for step in capped.steps} <= {"P", "dP", "dE", "dA", "dv"}
    assert "dP" in CostReport({"adjoint": capped}).render("text")


def test_phases_run_in_reverse_and_a_weight_is_known_by_name():
    first, second = define("y", [i], A[i, j] * v[j]), define("z", [i], B[i, j] * A[j, k] * v[k])
    arrays = random_arrays(3, A, B, v)
    evaluation = Executor(adjoint(optimize(first, second, sizes={N: 3}), [v, B])).start()
    (by_B,) = evaluation.advance(arrays | {"dz": np.ones(3)})
    (by_v,) = evaluation.advance({"dy": np.arange(3.0)})
    np.testing.assert_allclose(by_B, np.outer(np.ones(3), arrays[A] @ arrays[v]))
    np.testing.assert_allclose(by_v, (np.arange(3.0) + arrays[B].sum(axis=0)) @ arrays[A])


def test_streamed_inputs_and_declared_blocks_stay_so():
    rows, arrays = A[I, j], random_arrays(6, T, A, v)
    plan = optimize(define("E", [], T[i, j, k] * v[i] * rows * v[k]), sizes={N: 6, F: 2}, streamed=[T], blocks=[rows])
    (on_disk := DiskArray((6, 6, 6))).write(0, arrays[T])
    (found,) = Executor(adjoint(plan, [v])).run({T: on_disk, rows: arrays[A][:2], v: arrays[v]})
    matrix = np.einsum("ijk,Ij->ik", arrays[T], arrays[A][:2])
    np.testing.assert_allclose(found, (matrix + matrix.T) @ arrays[v])


def test_the_derivative_by_equal_eigenvalues_is_that_of_the_linear_equation():
    solved, arrays = define("X", [i, j], A[i, j], over=v[i] + 2 * v[j]), random_arrays(4, A, B)
    plan, diagonal = optimize(define("E", [], solved[i, j] * B[i, j]), sizes={N: 4}), np.array([1.0, 1, 1, 2])
    (found,) = Executor(adjoint(plan, [v], eigenvalues=[v])).run(arrays | {v: diagonal})
    change = np.random.default_rng(5).normal(size=(4, 4))

    def energy(x):
        matrix = np.diag(diagonal) + x * change
        return np.vdot(solve_sylvester(matrix, 2 * matrix.T, arrays[A]), arrays[B])

    assert np.vdot(found, change) == pytest.approx(slope(energy))


def test_the_adjoint_of_an_adjoint_gives_a_hessian_times_a_vector():
    y = define("y", [i], A[i, j] * v[j], apply="tanh")
    first, arrays = adjoint(optimize(define("E", [], y[i] * y[i]), sizes={N: 4}), [v]), random_arrays(4, A, v)
    change = np.array([1.0, -2, 0.5, 3])
    (found,) = Executor(adjoint(first, [v])).run(arrays | {"ddv": change})
    np.testing.assert_allclose(
        found, slope(lambda x: Executor(first).run(arrays | {v: arrays[v] + x * change})[0]), 1e-6
    )


@pytest.mark.parametrize("name", STOCK)
def test_the_slopes_of_a_stock_function_are_differentiated_again_exported_and_pickled(name):
    points, equation = np.array([0.3, 0.9, 1.7]), define("y", [i], v[i], apply=name)
    for _ in range(4):
        before = Executor(optimize(equation, sizes={N: 3}))
        expected = slope(lambda x, before=before: before.run({v: points + x})[0])
        equation = derivative(define("E", [], equation[i]), v)
        plan, exported = pickle.loads(pickle.dumps(optimize(equation, sizes={N: 3}))), {}
        exec(numpy_source(plan), exported)
        np.testing.assert_allclose(Executor(plan).run({"v": points})[0], expected, rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(exported["evaluate"](points), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": [A[i, j]]}, "list of inputs"),
        ({"by": []}, "list of inputs"),
        ({"by": [A], "weights": [A]}, r"must be a tensor over \[N\]"),
        ({"by": [A], "weights": []}, "for each of the outputs"),
        ({"by": [v], "eigenvalues": [v]}, "alone in the terms of denominators"),
        ({"by": [B]}, "has no slope"),
    ],
)
def test_misuse_is_named(arguments, message):
    cubed = define("C", [i, j], B[i, j], apply=Function("cube", lambda x: x**3))
    with pytest.raises(NetworkError, match=message):
        adjoint(optimize(define("y", [i], (A[i, j] + cubed[i, j]) * v[j]), sizes={N: 3}), **arguments)
