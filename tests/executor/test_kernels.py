"""BLAS on strided arrays, and the threads, against plain NumPy."""

import itertools

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from tnmpcc.executor import blas, products
from tnmpcc.executor.threads import one_pool


def strided(shape, kind, dtype, seed):
    """A matrix inside a larger array: by rows, by columns, or with no unit stride at all."""
    parent = np.random.default_rng(seed).normal(size=(2 * max(shape) + 3,) * 2).astype(dtype)
    view = {"rows": parent, "columns": parent.T, "neither": parent[::2, ::2]}[kind]
    return view[1 : shape[0] + 1, 1 : shape[1] + 1]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(5, 4, 3), (1, 4, 3), (5, 4, 1), (5, 1, 3), (1, 4, 1)])
def test_gemm_works_in_place_on_any_layout_that_it_accepts(shape, dtype):
    rows, inner, columns = shape
    for kinds, beta in itertools.product(itertools.product(["rows", "columns", "neither"], repeat=3), (0.0, 1.0)):
        shapes = (rows, inner), (inner, columns), (rows, columns)
        a, b, c = (strided(x, kind, dtype, n) for n, (x, kind) in enumerate(zip(shapes, kinds, strict=True)))
        before, expected = c.copy(), 2 * a @ b + beta * c
        done = blas.gemm(a, b, c, 2.0, beta)
        assert done or "neither" in kinds
        if done or beta:
            np.testing.assert_allclose(c, expected if done else before, atol=1e-5)


def test_a_dimension_beyond_32_bits_is_left_to_numpy(monkeypatch):
    monkeypatch.setattr(blas, "LARGEST_INT", 150)
    a, b, c = np.ones((200, 200)), np.ones((200, 200)), np.ones((200, 200))
    assert not blas.gemm(a, b, c, 1.0, 1.0)
    products.multiply_stacks(a, b, c, 1.0, 1.0)
    assert (c == 201).all()


@pytest.mark.parametrize("kinds", list(itertools.product(["rows", "columns"], repeat=2)))
def test_a_matrix_times_its_transpose_goes_to_syrk(kinds, monkeypatch):
    monkeypatch.delattr(blas, "gemm")
    a, c = strided((600, 20), kinds[0], float, 0), strided((600, 600), kinds[1], float, 1)
    products.multiply_stacks(a, a.T, c)
    np.testing.assert_allclose(c, a @ a.T, atol=1e-12)


@pytest.mark.parametrize("beta", [0.0, 1.0])
def test_a_stack_of_small_products_on_two_threads(beta):
    random = np.random.default_rng(0)
    a, b, c = (random.normal(size=shape) for shape in [(7, 300, 20, 10), (1, 300, 10, 15), (7, 300, 20, 15)])
    expected = 3 * a @ b + beta * c
    with threadpool_limits(2), one_pool():
        products.multiply_stacks(a, b, c, 3.0, beta)
    np.testing.assert_allclose(c, expected, atol=1e-12)
