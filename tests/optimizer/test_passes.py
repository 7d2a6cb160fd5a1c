"""Each pass of the optimizer, seen in the plans that it makes."""

import dataclasses
import itertools
import random
import subprocess
import sys
import tracemalloc

import numpy as np
import opt_einsum
import pytest

from tnmpcc import NetworkError
from tnmpcc.algebra import Space, Tensor, define, delta
from tnmpcc.executor import Executor
from tnmpcc.optimizer import DoesNotFit, optimize, prices

N, R = Space("N", "i j k l m n"), Space("R", "s t")
F = N.subspace("F", "I J")
i, j, k, l = N.indices("i j k l")
I, J = F.indices("I J")
A, B, C, D = (Tensor(name, [N, N]) for name in "ABCD")
v = Tensor("v", [N])
SIZES = {N: 400, F: 10, R: 900}
MATMUL = 2 * 400**3


def matmuls(plan):
    return round(plan.flops / MATMUL, 1)


def test_equal_networks_are_shared_across_equations():
    first, second = define("X", [i, l], A[i, j] * B[j, l]), define("Y", [k, j], C[k, i] * B[l, j] * A[i, l])
    assert matmuls(optimize([first, second], sizes=SIZES)) == 2


def test_common_factors_leave_sums():
    total = define("X", [i, k], A[i, j] * B[j, k] - 2 * A[i, l] * C[k, l] + D[j, k] * A[i, j])
    assert matmuls(optimize(total, sizes=SIZES)) == 1


def test_the_order_knows_that_constants_are_hoisted():
    chain = define("X", [i], A[i, j] * B[j, k] * C[k, l] * v[l])
    assert optimize(chain, sizes=SIZES, constants=[A, B, C], repeats=1).hoisted_flops == 0
    plan = optimize(chain, sizes=SIZES, constants=[A, B, C], repeats=10_000)
    assert (plan.hoisted_flops, plan.flops) == (2 * MATMUL, 2 * 400**2)


def test_only_the_needed_block_of_a_definition_is_computed():
    product = define("P", [i, k], A[i, j] * B[j, k])
    assert optimize(define("X", [I, J], product[I, k] * C[k, J]), sizes=SIZES).flops < 0.03 * MATMUL


def test_a_definition_is_inlined_when_that_is_cheaper():
    product = define("P", [i, k], A[i, j] * B[j, k])
    assert optimize(define("X", [i], product[i, k] * v[k]), sizes=SIZES, repeats=10**4).time_exponent == 2


def test_diagonals_and_identities_are_absorbed():
    assert optimize(define("X", [i, l], A[i, j] * v[j] * delta(j, k) * delta(k, l)), sizes=SIZES).flops == 400**2


def test_a_matrix_times_its_transpose_costs_half():
    assert matmuls(optimize(define("X", [i, j], A[i, k] * A[j, k]), sizes=SIZES)) == 0.5


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("size", [41, 48])
@pytest.mark.slow
def test_half_of_a_symmetric_product_is_computed_and_the_rest_is_copied(size, sign):
    m, s = N.index("m"), R.index("s")
    P = Tensor("P", [N, N, N, R], **{"symmetry" if sign == 1 else "antisymmetry": [(1, 0, 2, 3)]})
    Q = Tensor("Q", [N, N, N, R], symmetry=[(1, 0, 2, 3)])
    product = define("Y", [i, j, k, l], P[i, j, m, s] * Q[k, l, m, s])
    plan = optimize(product, sizes={N: size, R: 60})
    p, q = np.random.default_rng(size).standard_normal((2, size, size, size, 60))
    p, q = p + sign * p.swapaxes(0, 1), q + q.swapaxes(0, 1)
    assert plan.flops < 0.7 * 2 * size**5 * 60
    assert np.allclose(Executor(plan).run({P: p, Q: q})[0], np.tensordot(p, q, [(2, 3), (2, 3)]))


def test_a_symmetric_matrix_times_a_vector_is_not_halved():
    s = R.index("s")
    P, w = Tensor("P", [R, N, N], symmetry=[(0, 2, 1)]), Tensor("w", [R])
    plan = optimize(define("Y", [i, j], P[s, i, j] * w[s]), sizes={N: 300, R: 900})
    assert plan.flops == 2 * 900 * 300**2


def test_a_block_on_the_diagonal_copies_a_product_that_it_has_just_computed():
    s, size = R.index("s"), 12
    P, Q, e = Tensor("P", [N, N, R]), Tensor("Q", [N, N, R]), Tensor("e", [N])
    w = define("w", [i, j, k, l], P[i, k, s] * Q[j, l, s], keep=True)
    W = define("W", [i, j, k, l], w[i, j, k, l] + w[j, i, l, k], over=e[i] + e[j], symmetry=[(1, 0, 3, 2)])
    plan = optimize(define("E", [], W[i, j, k, l] * W[i, j, l, k]), sizes={N: size, R: 500}, max_bytes=30_000)
    p, q = np.random.default_rng(0).standard_normal((2, size, size, 500))
    energies, dense = np.arange(1.0, size + 1), np.einsum("iks,jls->ijkl", p, q)
    dense = (dense + dense.transpose(1, 0, 3, 2)) / np.add.outer(energies, energies)[:, :, None, None]
    executor = Executor(plan)
    assert executor.run({P: p, Q: q, e: energies})[0] == pytest.approx(np.einsum("ijkl,ijlk", dense, dense))
    assert sum(step.flops for step in executor.profile.values()) < 0.95 * plan.flops


def test_the_scaling_objective_accepts_more_flops_for_a_lower_exponent():
    s, t = R.indices("s t")
    X, Z, T = Tensor("X", [N, R]), Tensor("Z", [R, R]), Tensor("T", [N, N])
    exchange = define("K", [i, j], X[i, s] * X[k, s] * Z[s, t] * X[j, t] * X[l, t] * T[k, l])
    options = {"sizes": {N: 20, R: 3000}, "constants": [X, Z], "repeats": 10**4}
    fast, lean = optimize(exchange, **options), optimize(exchange, objective="scaling", **options)
    assert (lean.time_exponent, lean.memory_exponent) == (3, 2)
    assert fast.memory_exponent > 2
    assert fast.flops < lean.flops


@pytest.mark.parametrize("seed", range(20))
def test_orders_are_as_good_as_opt_einsums_exact_search(seed, monkeypatch):
    monkeypatch.setattr(prices, "TRAFFIC", 0.0)
    monkeypatch.setattr("tnmpcc.optimizer.problem.TRAFFIC", 0.0)
    rng = random.Random(seed)
    spaces = [Space(letter, letter, grows=False) for letter in "abcdefgh"]
    sizes = {space: rng.randint(2, 60) for space in spaces}
    indices = [space.index(space.symbol) for space in spaces]
    legs = [rng.sample(indices, rng.randint(2, 3)) for _ in range(7)]
    free = [index for index in indices if sum(index in leg for leg in legs) == 1]
    tensors = [Tensor(f"T{n}", [index.space for index in leg]) for n, leg in enumerate(legs)]
    product = tensors[0][tuple(legs[0])]
    for tensor, leg in zip(tensors[1:], legs[1:], strict=True):
        product = product * tensor[tuple(leg)]
    plan = optimize(define("X", free, product), sizes=sizes)
    equation = ",".join("".join(x.name for x in leg) for leg in legs) + "->" + "".join(x.name for x in free)
    shapes = [plan.sizes.shape(tensor.spaces) for tensor in tensors]
    search = opt_einsum.DynamicProgramming(search_outer=True)
    steps = opt_einsum.contract_path(equation, *shapes, shapes=True, optimize=search)[1].contraction_list
    by_letter = plan.sizes.by_symbol()
    theirs = sum(np.prod([by_letter[x] for x in set(step[2]) - set(",->")]) for step in steps)
    assert sum(plan.sizes.volume(index.space for index in step.indices) for step in plan.steps) <= theirs


def test_long_networks_are_planned():
    indices = N.indices(" ".join(f"i{n}" for n in range(31)))
    product = v[indices[-1]]
    for row, column in itertools.pairwise(indices):
        product = product * A[row, column]
    plan = optimize(define("X", indices[:1], product), sizes={N: 6})
    matrix = np.random.default_rng(0).normal(size=(6, 6)) / 2
    (result,) = Executor(plan).run({A: matrix, v: np.ones(6)})
    np.testing.assert_allclose(result, np.linalg.matrix_power(matrix, 30) @ np.ones(6))


def quotient_sum():
    J3 = Tensor("J", [R, N, N])
    s = R.index("s")
    pairs = define("g", [i, j, k, l], J3[s, i, k] * J3[s, j, l], over=v[i] + v[j] + v[k] + v[l])
    random = np.random.default_rng(0)
    arrays = {J3: random.normal(size=(30, 40, 40)), v: random.uniform(1, 2, 40), A: random.normal(size=(40, 40))}
    return define("X", [i, j], pairs[i, j, k, l] * A[k, l]), arrays


@pytest.mark.parametrize("cap", [np.inf, 6e6, 2.5e6])
def test_the_predicted_memory_is_what_an_evaluation_takes(cap):
    equation, arrays = quotient_sum()
    plan = optimize(equation, sizes={N: 40, R: 30}, max_bytes=cap)
    assert plan.working_bytes <= cap
    assert any(step.cuts for step in plan.steps) == (cap < np.inf)
    tracemalloc.start()
    Executor(plan).run(arrays)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert plan.working_bytes <= peak <= plan.working_bytes + 2.5e6  # two blocks of entrywise temporaries


def test_a_sliced_tensor_is_not_recomputed_when_small_steps_lie_between_its_consumers():
    s = R.index("s")
    J3 = Tensor("J", [R, N, N])
    half = define("half", [s, i, k], J3[s, i, j] * A[j, k])
    weight = define("weight", [s, l], half[s, i, k] * B[i, k] * C[k, l], over=v[l])
    equation = define("X", [i, k], half[s, i, k] * weight[s, k])
    sizes = {N: 150, R: 300}
    free, capped = (optimize(equation, sizes=sizes, max_bytes=cap) for cap in (np.inf, 12e6))
    assert capped.working_bytes < free.working_bytes / 4
    assert capped.flops == free.flops
    random = np.random.default_rng(0)
    arrays = {x: random.uniform(1, 2, capped.sizes.shape(x.spaces)) for x in (J3, A, B, C, v)}
    products = arrays[J3] @ arrays[A]
    weights = (products * arrays[B]).sum(axis=1) @ arrays[C] / arrays[v]
    np.testing.assert_allclose(Executor(capped).run(arrays)[0], np.einsum("sik,sk->ik", products, weights))


def test_a_rough_evaluation_is_single_precision_in_the_same_memory():
    equation, arrays = quotient_sum()
    executor = Executor(optimize(equation, sizes={N: 40, R: 30}, constants=[v], max_bytes=6e6), arrays)
    (exact,), (rough,) = executor.run(arrays), executor.run(arrays, rough=True)
    assert 1e-9 < np.linalg.norm(rough - exact) / np.linalg.norm(exact) < 1e-5
    assert executor.workspace.reserve(0).nbytes == executor.plan.workspace_bytes


def test_a_cap_that_cannot_be_met_gives_the_smallest_plan():
    with pytest.raises(DoesNotFit) as caught:
        optimize(quotient_sum()[0], sizes={N: 40, R: 30}, max_bytes=1e4)
    assert 1e4 < caught.value.smallest.working_bytes < 8 * 40**4 / 10


@pytest.mark.slow
def test_the_smallest_plan_does_not_grow_as_the_cap_falls():
    m, n = N.indices("m n")
    T = Tensor("T", [N] * 4)
    W = define("W", [i, j, k, l, m, n], T[i, j, k, l] * A[m, n] + T[m, n, i, j] * A[k, l], over=v[i] + v[n])
    energy, found = define("E", [], W[i, j, k, l, m, n] * W[j, i, k, l, n, m]), []
    for cap in 1e8, 1e6, 1e4, 1e2, 0:
        try:
            found.append(optimize(energy, sizes={N: 20}, max_bytes=cap).working_bytes)
        except DoesNotFit as error:
            found.append(error.smallest.working_bytes)
    assert found == sorted(found, reverse=True) and found[-1] < 1e6


def test_every_summed_index_goes_through_matmul(monkeypatch):
    flops = []

    def counting(a, b, out, matmul=np.matmul):
        flops.append(2 * out.size * a.shape[-1])
        return matmul(a, b, out=out)

    T = Tensor("T", [N, N, N])
    plan = optimize(define("X", [i, j], T[k, i, l] * T[l, i, j] * v[k]), sizes={N: 7})
    monkeypatch.setattr(np, "matmul", counting)
    monkeypatch.delattr(np, "einsum")
    Executor(plan).run({T: np.ones((7, 7, 7)), v: np.ones(7)})
    assert sum(flops) == plan.flops


def test_phases_share_work_and_take_late_inputs():
    product = define("P", [i, k], A[i, j] * B[j, k])
    plan = optimize(product, define("Q", [i, l], product[i, k] * C[k, l]), sizes={N: 3})
    x = np.arange(9.0).reshape(3, 3)
    evaluation = Executor(plan).start()
    (first,) = evaluation.advance({A: x, B: x.T})
    np.testing.assert_allclose(evaluation.advance({C: first + 1})[0], first @ (x @ x.T + 1))
    assert len(plan.steps) == 2


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({A: np.ones((3, 3))}, r"no array was given for v\(N\), used by X"),
        ({A: np.ones((3, 2)), v: np.ones(3)}, r"A\(N, N\), used by X in .* has shape \(3, 2\), not \(3, 3\)"),
        ({A: np.ones((3, 3)) * 1j, v: np.ones(3)}, "complex"),
    ],
)
def test_wrong_arrays_name_the_tensor_and_step(arrays, message):
    with pytest.raises(NetworkError, match=message):
        Executor(optimize(define("X", [i], A[i, j] * v[j]), sizes={N: 3})).run(arrays)


@pytest.mark.slow
def test_plans_are_immutable_and_the_same_in_every_process():
    with pytest.raises(dataclasses.FrozenInstanceError):
        optimize(define("X", [i], v[i]), sizes=SIZES).price = 0
    script = (
        "import tnmpcc; report = tnmpcc.cost_report({'O': 20, 'V': 76, 'X': 336, 'O_F': 16, 'V_F': 8}, max_memory=90);"
        "print(*report.plans.values())"
    )
    first, second = (subprocess.run([sys.executable, "-c", script], capture_output=True, check=True) for _ in "12")
    assert b"slices" in first.stdout
    assert first.stdout == second.stdout


def test_the_working_memory_has_room_for_the_outputs():
    plan, arrays = optimize(define("Y", [i, j], v[i] * v[j]), sizes=SIZES), {v: np.ones(400)}
    tracemalloc.start()
    Executor(plan, check=False).run(arrays)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert plan.working_bytes == pytest.approx(peak, rel=0.1)


def test_a_banned_shape_is_never_hoisted():
    chain, options = define("y", [i], A[i, j] * B[j, k] * v[k]), {"sizes": SIZES, "constants": [A, B], "repeats": 10**6}
    assert optimize(chain, **options).hoisted_flops == MATMUL
    assert optimize(chain, **options, never_hoist=[[N, N]]).hoisted_flops == 0
