"""Transition states, frequencies and thermochemistry through the command."""

import json
from pathlib import Path

import numpy as np
import pytest
from molecules import df_ccsd, molecule
from pyscf.data import nist

import tnmpcc
from tnmpcc.cli import main
from tnmpcc.derivatives.vibrations import symmetry_number


@pytest.fixture
def optimize(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(atoms, flags):
        Path("start.xyz").write_text(atoms.replace("; ", "\n"))
        return main(["optimize", "start.xyz", *flags.split()]), *capsys.readouterr()

    return run


@pytest.mark.slow
def test_the_frequency_of_h2_is_that_of_pyscfs_curve(optimize):
    status, out, _ = optimize(
        "H 0 0 0; H 0.3 0.4 0.55", "--basis 6-31g --natural 0 --frequencies --temperature 400 --json"
    )
    found = json.loads(out)
    length = np.linalg.norm(np.diff([x for _, x in tnmpcc.read_xyz(found["output"])], axis=0))
    curve = [
        df_ccsd(molecule(f"H 0 0 0; H 0 0 {length + x}", "6-31g").RHF().density_fit().run()).e_tot
        for x in (-0.005, 0, 0.005)
    ]
    quantum = np.sqrt(np.diff(curve, 2)[0] * (nist.BOHR / 0.005) ** 2 / (1.008 / 2 * nist.AMU2AU))
    assert status == 0
    assert found["frequencies"] == pytest.approx([quantum * nist.HARTREE2WAVENUMBER], abs=2)
    thermal = found["thermochemistry"]
    expected = quantum / 2 + 3.5 * 400 * nist.BOLTZMANN / nist.HARTREE2J
    assert thermal["enthalpy"] - found["e_tot"] == pytest.approx(expected, abs=1e-5)
    assert thermal["entropy"] * nist.HARTREE2J * nist.AVOGADRO == pytest.approx(139.2, abs=0.5)  # The measured one.


@pytest.mark.slow
def test_a_transition_state_has_one_imaginary_frequency(optimize):
    status, out, _ = optimize(
        "H 0 0 0; H 0 0.02 0.88; H 0 0 1.9", "--basis sto-3g --spin 1 --natural none --transition"
    )
    positions = np.array([x for _, x in tnmpcc.read_molecule("start-opt.xyz", "sto-3g").atom])
    left, right = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    frequencies = out.split("1/cm\n")[1].splitlines()[0].split()
    assert status == 0
    assert left == pytest.approx(right, abs=2e-3)
    assert [x.endswith("i") for x in frequencies] == [True, False, False, False]
    assert "symmetry number 2" in out


@pytest.mark.slow
def test_a_minimum_is_not_passed_off_as_a_transition_state(optimize):
    status, _, err = optimize("H 0 0 0; H 0 0 0.7349", "--basis sto-3g --transition --convergence loose")
    assert status == 1
    assert "no transition state: it has 0 imaginary" in err


def test_the_symmetry_number_needs_no_exact_symmetry():
    methane = 0.63 * np.array([[0, 0, 0], [1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    methane += np.random.default_rng(0).normal(scale=3e-4, size=methane.shape)
    assert symmetry_number(molecule(list(zip("CHHHH", methane, strict=True)), "sto-3g")) == 12
