"""Geometry optimizations through PySCF, ASE and the command."""

import json

import numpy as np
import pytest
from ase import Atoms, units
from ase.optimize import BFGS
from molecules import WATER, geometry, molecule, solved
from pyscf.geomopt import geometric_solver

import tnmpcc
from tnmpcc import AVAS, MPCC, InputError
from tnmpcc.algebra import define
from tnmpcc.ase import MPCCCalculator
from tnmpcc.cli import main, optimization
from tnmpcc.networks import environment_singles, t1

COMMON = [str(geometry("water-1")), "--basis", "6-31g", "--frozen-core"]


def fresh(atoms):
    return MPCC(solved(molecule(atoms))).set_frozen().run()


def assert_is_a_minimum(atoms):
    """By energies alone."""
    energy, positions = fresh(atoms).e_tot, np.array([position for _, position in atoms])
    for change in 0.01 * np.eye(9).reshape(9, 3, 3)[[3, 4, 5]]:
        for moved in positions + change, positions - change:
            assert fresh(list(zip("OHH", moved, strict=True))).e_tot > energy - 1e-6


def test_a_scanner_holds_the_size_and_starts_from_the_last_amplitudes():
    cc = MPCC(solved(molecule()), AVAS(natural=3e-3)).run()
    scanner, positions = cc.nuc_grad_method().as_scanner(), cc.mol.atom_coords(unit="Angstrom")
    energy, gradient = scanner(nearby := cc.mol.set_geom_(1.001 * positions, inplace=False))
    cold = MPCC(solved(nearby), cc.fragment).run()
    assert energy == pytest.approx(cold.e_tot, abs=2e-7)
    np.testing.assert_allclose(gradient, cold.nuc_grad_method().kernel(), atol=1e-6)
    assert scanner.converged
    assert scanner.base.history.macro[0].step_norm < 0.05 * cold.history.macro[0].step_norm
    scanner(stretched := cc.mol.set_geom_(1.25 * positions, inplace=False))
    assert scanner.base.fragment_sizes == cc.fragment_sizes != MPCC(solved(stretched), cc.fragment).run().fragment_sizes


@pytest.mark.slow
def test_a_second_geometry_plans_no_adjoint_even_with_equations_of_ones_own(monkeypatch):
    def gradient(scale):
        i, a = environment_singles.indices
        shifted = define("shifted", [i, a], environment_singles[i, a] + 0.3 * t1[i, a])
        mol = molecule([(symbol, scale * np.array(position)) for symbol, position in WATER])
        return MPCC(solved(mol), equations={environment_singles: shifted}).nuc_grad_method().kernel()

    first = gradient(1.0)
    monkeypatch.delattr("tnmpcc.derivatives.pullbacks.adjoint")
    assert 1e-5 < abs(gradient(1.001) - first).max() < 1e-2


@pytest.mark.slow
def test_pyscfs_optimizer():
    mol = geometric_solver.optimize(MPCC(molecule().RHF().density_fit()).set_frozen())
    assert_is_a_minimum(list(zip(mol.elements, mol.atom_coords(unit="Angstrom"), strict=True)))


@pytest.mark.slow
def test_ases_optimizer(tmp_path):
    template = MPCC(molecule().RHF().density_fit().set(conv_tol=1e-11)).set_frozen()
    atoms = Atoms("OHH", [position for _, position in WATER], calculator=MPCCCalculator(template))
    assert BFGS(atoms, logfile=None, trajectory=str(tmp_path / "water.traj")).run(fmax=5e-3, steps=30)
    assert_is_a_minimum(final := list(zip("OHH", atoms.positions, strict=True)))
    cc = fresh(final)
    assert atoms.get_potential_energy() == pytest.approx(cc.e_tot * units.Hartree, abs=1e-5)
    np.testing.assert_allclose(atoms.get_dipole_moment(), cc.dip_moment() * units.Debye, atol=1e-5)
    np.testing.assert_allclose(
        atoms.get_forces(), -cc.nuc_grad_method().kernel() * units.Hartree / units.Bohr, atol=1e-4
    )
    assert template.e_tot is None


@pytest.mark.slow
def test_the_calculator_follows_atoms_that_lose_their_symmetry():
    calculator = MPCCCalculator(MPCC(molecule(symmetry=True).RHF().density_fit()).set_frozen())
    positions = np.array([position for _, position in WATER]) + 0.05 * np.eye(3)
    expected = fresh(list(zip("OHH", positions, strict=True))).e_tot * units.Hartree
    assert calculator.get_potential_energy(Atoms("OHH", positions)) == pytest.approx(expected, abs=1e-5)


def test_the_calculator_refuses_other_atoms_and_forces_that_are_not_exact():
    calculator, positions = MPCCCalculator(MPCC(molecule().RHF().x2c())), [position for _, position in WATER]
    for atoms, message in (Atoms("SHH", positions), "was made for"), (Atoms("OHH", positions, pbc=True), "periodic"):
        with pytest.raises(InputError, match=message):
            calculator.get_potential_energy(atoms)
    with pytest.raises(InputError, match="x2c"):
        calculator.get_forces(Atoms("OHH", positions))


def test_the_flags_give_the_dipole_and_the_gradient(capsys):
    assert main(["run", *COMMON, "--dipole", "--gradient", "--json"]) == 0
    result, cc = json.loads(capsys.readouterr().out), fresh(tnmpcc.read_xyz(COMMON[0]))
    np.testing.assert_allclose(result["dipole"], cc.dip_moment(), atol=1e-5)
    np.testing.assert_allclose(result["gradient"], cc.nuc_grad_method().kernel(), atol=1e-6)
    assert main(["run", *COMMON, "--dipole", "--gradient"]) == 0
    printed = capsys.readouterr().out
    assert f"{result['dipole'][2]:.6f}" in printed
    assert f"{result['gradient'][0][2]:.9f}"[:-2] in printed


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "--gradient", "--triples"], "gradients for (T)"),
        (["run", "--dipole", "--reference", "rohf"], "ROHF"),
        (["optimize", "--factors", "cp"], "uncorrected factors"),
        (["optimize", "--output", COMMON[0]], "different files"),
        (["optimize", "--trajectory", "missing/steps.xyz"], "cannot write"),
    ],
)
def test_the_command_refuses_before_the_scf(arguments, cause, capsys, monkeypatch):
    monkeypatch.delattr("tnmpcc.cli.hartree_fock.solve")
    assert main([arguments[0], *COMMON, *arguments[1:]]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.slow
def test_an_interrupted_optimization_keeps_its_steps_and_goes_on_from_the_best(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def interrupt(text):
        if text.startswith("step   2"):
            raise KeyboardInterrupt
        print(text)

    with monkeypatch.context() as patch:
        patch.setattr(optimization, "tell", interrupt)
        assert main(["optimize", *COMMON]) == 130
    assert "the best of 2 steps is in water-1-opt.xyz" in capsys.readouterr().out
    assert tnmpcc.read_xyz("water-1-opt.xyz") == tnmpcc.read_xyz("water-1-steps.xyz", frame=1)
    files = ["--output", "final.xyz", "--trajectory", "water-1-steps.xyz"]
    assert main(["optimize", "water-1-opt.xyz", *COMMON[1:], *files, "--convergence", "tight", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert abs(np.array(result["gradient"])).max() < 1.5e-5
    assert tnmpcc.read_xyz("final.xyz") == tnmpcc.read_xyz("water-1-steps.xyz", frame=1 + result["steps"])
    assert_is_a_minimum(tnmpcc.read_xyz("final.xyz"))


@pytest.mark.slow
def test_too_few_steps_are_not_called_converged_and_an_ion_keeps_its_charge_and_spin(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["optimize", *COMMON, "--charge", "1", "--spin", "1", "--max-steps", "1"]) == 1
    assert "NOT CONVERGED" in capsys.readouterr().out
    assert "charge=1 multiplicity=2" in (tmp_path / "water-1-opt.xyz").read_text()
