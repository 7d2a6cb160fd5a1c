import numpy as np
import pytest

from tnmpcc.factorizations.laplace import fit_quadrature


@pytest.mark.parametrize("tolerance", [1e-5, 1e-8, 1e-10])
@pytest.mark.parametrize(("lower", "upper"), [(1.3, 1.3), (1.36, 49.0), (0.02, 900.0)])
def test_relative_error(lower, upper, tolerance):
    points = fit_quadrature(lower, upper, tolerance)
    x = np.exp(np.random.default_rng(0).uniform(np.log(0.9 * lower), np.log(1.02 * upper), 2000))
    assert abs(x * (np.exp(-np.outer(x, points.exponents)) @ points.weights) - 1).max() < 1.01 * tolerance


def test_twelve_points_suffice_for_water():
    assert len(fit_quadrature(1.36, 49.0, 1e-8)) <= 12


def test_a_quadrature_covers_its_range_and_no_more():
    points = fit_quadrature(1, 50, 1e-6)
    assert [points.covers(*x) for x in ((1, 50), (0.5, 50), (1, 100))] == [True, False, False]
