"""Each back end's single operations against plain NumPy, on arrays with any strides."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from routes import routes_of
from threadpoolctl import threadpool_limits

from tnmpcc.algebra import Tensor
from tnmpcc.executor.backends import BACKENDS, NUMBA, NUMPY
from tnmpcc.executor.backends.products import multiply_stacks
from tnmpcc.executor.operations import Combine, Contract
from tnmpcc.executor.views import View

TOLERANCE = {np.float32: 2e-5, np.float64: 1e-13}
ON_EACH = pytest.mark.parametrize("backend", BACKENDS.values(), ids=BACKENDS)
IN_EACH = pytest.mark.parametrize("dtype", TOLERANCE)


def scrambled(random, shape, dtype):
    """Return an array with its axes in any order in memory and some of them cut short, and the array around it."""
    order = random.permutation(len(shape))
    margins = 3 * random.integers(0, 2, len(shape))
    around = random.normal(size=(np.array(shape) + margins)[order]).astype(dtype)
    return around.transpose(np.argsort(order))[tuple(map(slice, shape))], around


def view_of(array):
    strides = tuple(stride // array.itemsize for stride in array.strides)
    return View(Tensor("A", []), array.dtype, 0, array.shape, strides)


def assert_close(found, expected):
    assert abs(found - expected).max() <= TOLERANCE[found.dtype.type] * abs(expected).max()


@ON_EACH
@IN_EACH
def test_sums_with_any_strides(backend, dtype):
    random = np.random.default_rng(3)
    routes = set()
    for _ in range(80):
        rank = random.integers(1, 7)
        shape = random.integers(1, 1.8 * 2e5 ** (1 / rank), rank)

        def term(shape=shape):
            return scrambled(random, np.where(random.random(len(shape)) < 0.3, 1, shape), dtype)[0]

        out, around = scrambled(random, shape, dtype)
        first = [out, *(term() for _ in range(random.integers(0, 6)))]
        second = [1 + abs(term()) for _ in range(random.integers(0, 4))]
        weights = (*random.choice([1, -1, 2.5], len(first)).tolist(), *[0.5] * len(second))
        divides = bool(random.integers(2))
        scaled = [weight * x.astype(float) for weight, x in zip(weights, first + second, strict=True)]
        top, bottom = sum(scaled[: len(first)]), sum(scaled[len(first) :]) if second else 1
        outside = around.sum(dtype=float) - out.sum(dtype=float)

        operation = Combine(tuple(map(view_of, first + second)), weights, len(first), view_of(out), divides)
        kernel = backend.combine(operation, threads=3)
        kernel(*first, *second, out)
        assert_close(out, top / bottom if divides else top * bottom)
        assert around.sum(dtype=float) - out.sum(dtype=float) == pytest.approx(outside, abs=1e-6)
        routes |= routes_of(kernel)
    kinds = {"DENSE", "IN_FOURS", "SCATTERED", "CONSTANT", "SHARED"}
    assert routes == {"_combine", *(["_run_pieces"] if backend is NUMPY else ["_run_rows", *kinds])}


STACKS = {
    (2, 30, 20, 10): "_whole",
    (1, 900, 70, 1500): "_piece",
    (7, 130, 500, 90): "_piece",
    (1, 40, 150_001, 33): "matmul",
    (1, 30_000, 700, 1): "_piece",
    (1, 1, 700, 30_000): "_piece",
}


@IN_EACH
@pytest.mark.parametrize("shape", STACKS, ids=str)
def test_stacks_of_matrices(shape, dtype):
    count, rows, inner, columns = shape
    random = np.random.default_rng(1)
    for turned, adds_with in enumerate([None, 3.0, None]):
        shapes = (count, rows, inner), (1, inner, columns), (count, rows, columns)
        arrays = [random.random(shape, dtype) - 0.5 for shape in shapes]
        arrays[turned] = arrays[turned].mT.copy().mT
        a, b, c = arrays
        expected = a.astype(float) @ b if adds_with is None else c + adds_with * a.astype(float) @ b
        if adds_with is None:
            c[...] = np.nan
        kernel = NUMPY.contract(Contract(*map(view_of, arrays), adds_with), threads=3)
        assert not kernel(a, b, c)
        assert_close(c, expected)
        assert STACKS[shape] in routes_of(kernel) or adds_with


@IN_EACH
@pytest.mark.parametrize("threads", [1, 5])
def test_a_matrix_times_its_transpose_is_exactly_symmetric(threads, dtype):
    matrix = np.random.default_rng(2).random((701, 300), dtype)
    for a in matrix, np.asfortranarray(matrix):
        c = np.full((len(a), len(a)), np.nan, dtype)
        view = view_of(a)
        kernel = NUMPY.contract(Contract(view, view.transposed(), view_of(c)), threads)
        assert "_mirrored_piece" in routes_of(kernel)
        kernel(a, a.T, c)
        assert_close(c, a.astype(float) @ a.T)
        assert (c == c.T).all()


@pytest.mark.parametrize(("is_precise", "route", "error"), [(False, "_in_runs", 1e-8), (True, "_in_double", 1e-14)])
def test_a_long_sum_in_single_precision_keeps_its_digits(is_precise, route, error):
    a, b = np.random.default_rng(4).random((2, 1, 3_000_001), np.float32)
    c = np.empty((1, 1))
    kernel = NUMPY.contract(Contract(view_of(a), view_of(b.T), view_of(c), None, is_precise), threads=2)
    assert route in routes_of(kernel)
    kernel(a, b.T, c)
    assert c.item() == pytest.approx(np.vdot(a.astype(float), b), rel=error)


@pytest.mark.parametrize("shape", [(8, 9540, 8), (4, 1_000_000, 30), (2, 25380, 4), (40, 1_000_000, 40)], ids=str)
def test_a_long_sum_into_a_small_matrix_keeps_the_many_small_terms_behind_its_large_ones(shape):
    """Local orbitals give such sums. Taken in one run, each of the small terms would be rounded away."""
    rows, inner, columns = shape
    a, b = np.full((inner, rows), 1e-8 * 9540 / inner, np.float32).T, np.ones((inner, columns), np.float32)
    a[:, 0] = 1
    c = np.empty((rows, columns), np.float32)
    NUMPY.contract(Contract(*map(view_of, (a, b, c))), threads=1)(a, b, c)
    np.testing.assert_allclose(c - 1, 9540e-8, rtol=0.08)


@pytest.mark.parametrize("adds_with", [None, 2.0])
def test_a_large_product_with_zeros_is_spared(adds_with):
    a, b, c = np.zeros((600, 600)), np.ones((600, 600)), np.ones((600, 600))
    kernel = NUMBA.contract(Contract(*map(view_of, (a, b, c)), adds_with), threads=1)
    assert kernel(a, b, c) and (c == bool(adds_with)).all()
    a[300, 1] = 1
    assert not kernel(a, b, c) and c[300, 0] == (3 if adds_with else 1)


def test_several_threads_can_share_out_their_products_at_once():
    def work(seed):
        a, c = np.random.default_rng(seed).random((2, 300, 300))
        for _ in range(20):
            multiply_stacks(a, a, c)
            assert_close(c, a @ a)

    with threadpool_limits(2), ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
