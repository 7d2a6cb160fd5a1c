"""What a method developer types by mistake either works, or gets our own error with the remedy."""

import random

import dask.array
import numpy as np
import pytest
from molecules import df_mp2, mean_field
from random_networks import COLUMNS, FEW, PART, POOL, ROWS

from tnmpcc import AVAS, CP, MPCC, InputError, NetworkError, networks
from tnmpcc.algebra import Sizes, Space, Tensor, define
from tnmpcc.executor import DiskArray, Executor
from tnmpcc.factorizations import Factorization, Fit, Form
from tnmpcc.optimizer import DoesNotFit, effort, optimize
from tnmpcc.optimizer.planner import optimize_best
from tnmpcc.optimizer.problem import Problem
from tnmpcc.reports import CostReport, draw

N = Space("N", "i j k")
i, j, k = N.indices("i j k")
A, S, v = Tensor("A", [N, N]), Tensor("S", [N, N], symmetry=[(1, 0)]), Tensor("v", [N])
MATRIX, VECTOR = np.random.default_rng(0).normal(size=(5, 5)), np.arange(5.0)
PRODUCT = define("y", [i], A[i, j] * v[j])


def test_plain_meanings_work():
    plan = optimize(
        define("y", [i], sum(n * A[i, j] * v[j] for n in (1, 2))), sizes={"N": 5}, max_bytes=None, constants="A"
    )
    np.testing.assert_allclose(Executor(plan, {"A": MATRIX}).run({"v": VECTOR})[0], 3 * MATRIX @ VECTOR)
    assert CostReport(plan).to_dict()["plan"]["flops"] == plan.flops
    assert len(draw(plan).axes) == 2


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Executor(PRODUCT), r"optimize\(equation"),
        (lambda: optimize(A[i, j] * v[j], sizes={N: 5}), r"define\(\) first"),
        (lambda: optimize(PRODUCT, sizes={Space("N", "i"): 5}), "two Space objects named N"),
        (lambda: v[Space("N", "i").index("i")], "two Space objects named N"),
        (lambda: optimize(PRODUCT, sizes={N: 5.5}), "counts or ranges"),
        (lambda: optimize(PRODUCT, sizes={N: 5}, max_bytes="1GB"), "number of bytes"),
        (lambda: Executor(optimize(PRODUCT, sizes={N: 5})).run([MATRIX, VECTOR]), "as a dict"),
        (lambda: Executor(optimize(PRODUCT, sizes={N: 5})).run({A: dask.array.eye(5), v: VECTOR}), "is a dask.Array"),
        (lambda: CostReport(PRODUCT), "takes a plan"),
        (lambda: draw(optimize(PRODUCT, define("z", [i], v[i]), sizes={N: 5})), "Draw each"),
    ],
)
def test_mistakes_get_a_remedy(mistake, message):
    with pytest.raises((NetworkError, InputError), match=message):
        mistake()


@pytest.mark.parametrize("streamed", [False, True])
def test_an_array_must_have_its_declared_symmetry(streamed):
    def run(matrix):
        if streamed:
            matrix, rows = DiskArray(matrix.shape), matrix
            matrix.write(0, rows)
        plan = optimize(define("y", [i], S[i, j] * v[j]), sizes={N: 5}, streamed=[S] * streamed)
        return Executor(plan).run({S: matrix, v: VECTOR})[0]

    symmetric = MATRIX + MATRIX.T
    np.testing.assert_allclose(run(symmetric), symmetric @ VECTOR)
    symmetric[1, 3] += 1e-3
    with pytest.raises(NetworkError, match=r"array for S lacks the symmetry \(1, 0\)"):
        run(symmetric)


def test_a_definition_must_have_its_declared_symmetry_for_the_given_arrays():
    square = define("square", [i, j], A[i, k] * A[k, j], symmetry=[(1, 0)])
    executor = Executor(optimize(define("y", [i], square[j, i] * v[j]), sizes={N: 5}))
    symmetric = MATRIX + MATRIX.T
    np.testing.assert_allclose(executor.run({A: symmetric, v: VECTOR})[0], symmetric @ symmetric @ VECTOR)
    with pytest.raises(NetworkError, match=r"square\[i,j\] = .* lacks the symmetry"):
        executor.run({A: MATRIX, v: VECTOR})


def test_a_replaced_equation_must_keep_its_symmetry():
    (Q, b, m), (n, a) = networks.Jt_vo.indices, networks.t1.whole.indices
    n, c = networks.occupied.index("n"), networks.virtual.index("c")
    lopsided = {
        "Fh_vv": define("F", [a, c], networks.Ft_vv[a, c]),
        "doubles_source": define("source", [m, n, b, c], networks.Jt_vo[Q, b, m] * networks.J_ov[Q, n, c]),
    }
    for name, replacement in lopsided.items():
        with pytest.raises(NetworkError, match="lacks the symmetry"):
            MPCC(mean_field(), AVAS(), equations={name: replacement})


def test_a_constant_may_be_given_again_only_unchanged():
    matrix = MATRIX.copy()
    executor = Executor(optimize(PRODUCT, sizes={N: 5}, constants=[A]), {A: matrix})
    np.testing.assert_allclose(executor.run({A: MATRIX, v: VECTOR})[0], MATRIX @ VECTOR)
    matrix[2, 2] += 1e-6
    for changed in matrix, MATRIX.T:
        with pytest.raises(NetworkError, match="A is a constant"):
            executor.run({A: changed, v: VECTOR})


@pytest.mark.parametrize("cap", [None, 1e6])
def test_a_long_sum_in_single_precision_is_added_in_double(cap):
    pairs = define("pairs", [i, j], v[i] * v[j], over=v[i] + v[j])
    plan = optimize(define("total", [], pairs[i, j] * pairs[i, j]), sizes={N: 4000}, max_bytes=cap)
    x = np.random.default_rng(0).uniform(1, 2, 4000)
    error = Executor(plan).run({v: x}, rough=True)[0] / np.square(np.outer(x, x) / np.add.outer(x, x)).sum() - 1
    assert 0 < abs(error) < 2e-7


def test_a_small_matrix_that_an_energy_reads_is_rounded_only_once():
    (p, q), x = ROWS.indices("p q"), COLUMNS.index("x")
    left, right, weight = Tensor("L", [ROWS, COLUMNS]), Tensor("R", [ROWS, COLUMNS]), Tensor("W", [ROWS, ROWS])
    matrix = define("matrix", [p, q], left[p, x] * right[q, x], keep=True)
    problem = Problem(Sizes({ROWS: 20, COLUMNS: 30_000}), entry_bytes=4)
    _, plan = optimize_best([[define("trace", [], matrix[p, q] * weight[p, q])]], problem)
    one, other = (np.random.default_rng(0).random((2, 20, 30_000)) * 0.99 ** np.arange(30_000)).clip(1e-9).astype("f4")
    (found,) = Executor(plan).run({left: one, right: other, weight: np.eye(20)})
    assert found == pytest.approx((one.astype(float) @ other.T).astype("f4").trace(dtype=float), rel=1e-12)


def nested_definitions(seed):
    rng = random.Random(seed)
    tensors = [Tensor(f"T{n}", rng.choices([ROWS, COLUMNS, FEW], k=rng.randint(1, 4))) for n in range(3)]

    def term(free):
        product = Tensor("spread", [index.space for index in free])[tuple(free)]
        for tensor in rng.choices(tensors, k=4):
            product *= tensor[
                tuple(rng.choice([x for x in POOL if space.contains(x.space)]) for space in tensor.spaces)
            ]
        return product

    for number in range(3):
        free = rng.sample(POOL, 4)
        tensors += [define(f"D{number}", free, sum(term(free) for _ in range(3)))] * 4
    return tensors[-1]


@pytest.mark.parametrize("seed", range(3))
def test_planning_under_an_impossible_cap_stays_within_its_allowance(seed, monkeypatch):
    spent = []
    monkeypatch.setattr(effort, "LEAST_SECONDS", 0.2)
    monkeypatch.setattr(
        effort.Allowance, "spend", lambda self, x, spend=effort.Allowance.spend: (spent.append(x), spend(self, x))
    )
    with pytest.raises(DoesNotFit):
        optimize(nested_definitions(seed), sizes={ROWS: 3, PART: 1, COLUMNS: 2, FEW: 2}, max_bytes=8)
    assert 0.2 < sum(spent) < 3


def test_a_product_of_many_equal_factors_is_planned():
    indices = N.indices(" ".join(f"i{n}" for n in range(10)))
    product = v[indices[0]]
    for index in indices[1:]:
        product *= v[index]
    (value,) = Executor(optimize(define("power", [], product), sizes={N: 5})).run({v: VECTOR})
    assert value == pytest.approx(1e10)


def test_an_energy_may_use_every_block():
    Q, m, e = networks.J_ov.whole.indices
    blocks = networks.f_oo[m, m], networks.f_vv[e, e], networks.J_oo[Q, m, m] * networks.J_vv[Q, e, e]
    extra = sum(blocks) + networks.f_vo[e, m] * networks.J_vo[Q, e, m]
    shifted = define("shifted", [], networks.correlation_energy[()] + extra - extra + blocks[0])
    mf = mean_field()
    expected = MPCC(mf, AVAS()).run().e_corr + mf.mo_energy[:5].sum()
    assert MPCC(mf, AVAS(), equations={"correlation_energy": shifted}).run().e_corr == pytest.approx(expected, abs=1e-5)


class Weighted(Factorization):
    """J times a weight for each Q, with one Tensor object for all blocks."""

    weight = Tensor("weight", [networks.auxiliary])

    def __init__(self, result):
        self.result = result

    def form(self, block):
        return Form(lambda Q, p, q: block.tensor[Q, p, q] * self.weight[Q])

    def fit(self, integrals):
        return self.result(np.ones(integrals.shape[0]), integrals.name)


def test_blocks_share_a_tensor_if_their_arrays_are_equal():
    factors = dict.fromkeys(["ov", "vv"], Weighted(lambda ones, _: {"weight": ones}))
    assert MPCC(mean_field(), [], factors=factors).run().e_corr == pytest.approx(df_mp2(mean_field()).e_corr, abs=1e-7)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda ones, name: Fit({"weight": ones + 0.01 * (name == "vv")}), "different arrays for it"),
        (lambda ones, _: Fit({"weight": ones * np.nan}), "no NaN"),
        (lambda ones, _: ones, "must return Fit"),
    ],
)
def test_unusable_fits_are_refused(result, message):
    with pytest.raises(InputError, match=message):
        MPCC(mean_field(), AVAS(), factors=dict.fromkeys(["ov", "vv"], Weighted(result))).run()


@pytest.mark.parametrize(
    ("factors", "error"), [(CP(2), "0.94"), (Weighted(lambda ones, _: {"weight": ones / 2}), "0.5")]
)
def test_a_poor_fit_is_warned_of_and_shows_in_the_check(factors, error):
    with pytest.warns(UserWarning, match=f"J_ov is poor: its relative error is {error}.* energy"):
        assert "The fit of J_ov is poor" in str(MPCC(mean_field(), AVAS(), factors={"ov": factors}).check_factors())


def test_an_evaluation_whose_workspace_was_used_between_its_phases_does_not_go_on():
    executor = Executor(optimize(PRODUCT, define("z", [i], A[i, j] * PRODUCT[j]), sizes={N: 5}))
    evaluation = executor.start()
    evaluation.advance({A: MATRIX, v: VECTOR})
    executor.run({A: MATRIX, v: 2 * VECTOR})
    with pytest.raises(RuntimeError, match="another evaluation has used the workspace"):
        evaluation.advance({})
