"""Derivatives against finite differences, and the Λ equations that they give against PySCF."""

import runpy

import numpy as np
import pytest
from molecules import ROOT
from pyscf.cc import ccd
from random_networks import COLUMNS, ROWS, einsum_value, random_case, with_symmetries

from tnmpcc import NetworkError
from tnmpcc.algebra import Function, Tensor, define, derivative
from tnmpcc.executor import Executor
from tnmpcc.optimizer import optimize

(i, j), a = ROWS.indices("i j"), COLUMNS.index("a")
v = Tensor("v", [ROWS])


@pytest.mark.parametrize("seed", range(24))
def test_random_networks(seed):
    case, random = random_case(seed, lengths=(2, 3, 3), signed=seed % 2), np.random.default_rng(seed)
    output = case.outputs[0]
    weights = Tensor("weights", output.spaces)
    scalar = define("S", [], output * weights.at(output.indices) + output * output / 10)
    arrays = case.arrays | {weights: random.normal(size=case.sizes.shape(weights.spaces))}
    for tensor in case.arrays:
        slope, change = (
            derivative(scalar, tensor),
            with_symmetries(random.normal(size=np.shape(arrays[tensor])), tensor),
        )
        (value,) = Executor(optimize(slope, sizes=case.sizes, repeats=1)).run(arrays)
        up, down = (
            einsum_value(scalar.whole, arrays | {tensor: arrays[tensor] + h * change}, case.sizes)
            for h in (1e-6, -1e-6)
        )
        assert slope.spaces == tensor.spaces
        assert np.vdot(value, change) == pytest.approx((up - down) / 2e-6, rel=2e-5, abs=1e-7 * max(abs(up), 1))
        np.testing.assert_allclose(
            with_symmetries(value, tensor), len(tensor.signs) * value, atol=1e-9 * max(abs(value).max(), 1)
        )


def test_by_a_definition_twice_over_and_by_a_stranger():
    square, x = define("square", [i], v[i] * v[i]), np.array([1.0, 2.0])
    total = define("total", [], square[i] * square[i])
    second = derivative(define("trace", [], derivative(total, v)[i]), v)
    outputs = [derivative(total, square), second, derivative(total, Tensor("w", [ROWS])), derivative(total, total)]
    found = Executor(optimize(outputs, sizes={ROWS: 2})).run({v: x})
    for ours, expected in zip(found, [2 * x**2, 12 * x**2, 0 * x, 1], strict=True):
        np.testing.assert_allclose(ours, expected)


def test_misuse():
    rough = define("rough", [i], v[i], apply=Function("floor", np.floor))
    for scalar, tensor, message in [
        (rough, v, r"takes a scalar, not rough\[i\].*Sum over all"),
        (define("S", [], v[i]), v[i], "without indices"),
        (define("S", [], rough[i]), v, r"floor\(v\[i\]\) has no slope. Declare"),
    ]:
        with pytest.raises(NetworkError, match=message):
            derivative(scalar, tensor)


def test_the_ccd_example_has_pyscfs_energy_and_its_slope_in_a_field():
    example = runpy.run_path(ROOT / "examples" / "14_spin_orbital_ccd.py")
    mf, dipole = example["mf"], example["C"].T @ example["mol"].intor("int1e_r")[2] @ example["C"]

    def energy(field):
        peer = ccd.CCD(mf).set(conv_tol=1e-12, conv_tol_normt=1e-10)
        integrals = peer.ao2mo()
        integrals.fock = integrals.fock + field * dipole
        return peer.kernel(eris=integrals)[0]

    assert example["e_corr"] == pytest.approx(energy(0), abs=1e-8)
    slope = np.vdot(example["gamma"], np.kron(dipole, np.eye(2)))
    assert slope == pytest.approx((energy(1e-4) - energy(-1e-4)) / 2e-4, abs=1e-6)
