"""Geometry optimizations through PySCF, ASE and the command."""

import errno
import json
import os
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.optimize import BFGS
from molecules import WATER, geometry, molecule, solved
from pyscf.geomopt import geometric_solver
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import tnmpcc
from tnmpcc import AVAS, MPCC, InputError, files
from tnmpcc.algebra import define
from tnmpcc.ase import MPCCCalculator
from tnmpcc.cli import main, optimization
from tnmpcc.derivatives.saddles import downhill
from tnmpcc.networks import environment_singles, t1

COMMON = [str(geometry("water-1")), "--basis", "6-31g", "--frozen-core", "--natural", "none"]


def fresh(atoms):
    return MPCC(solved(molecule(atoms)), AVAS()).set_frozen().run()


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
        return MPCC(solved(mol), AVAS(), equations={environment_singles: shifted}).nuc_grad_method().kernel()

    first = gradient(1.0)
    monkeypatch.delattr("tnmpcc.derivatives.pullbacks.adjoint")
    assert 1e-5 < abs(gradient(1.001) - first).max() < 1e-2


@pytest.mark.slow
def test_pyscfs_optimizer():
    mol = geometric_solver.optimize(MPCC(molecule().RHF().density_fit(), AVAS()).set_frozen())
    assert_is_a_minimum(list(zip(mol.elements, mol.atom_coords(unit="Angstrom"), strict=True)))


@pytest.mark.slow
def test_ases_optimizer(tmp_path):
    template = MPCC(molecule().RHF().density_fit().set(conv_tol=1e-11), AVAS()).set_frozen()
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
    calculator = MPCCCalculator(MPCC(molecule(symmetry=True).RHF().density_fit(), AVAS()).set_frozen())
    positions = np.array([position for _, position in WATER]) + 0.05 * np.eye(3)
    expected = fresh(list(zip("OHH", positions, strict=True))).e_tot * units.Hartree
    assert calculator.get_potential_energy(Atoms("OHH", positions)) == pytest.approx(expected, abs=1e-5)


def test_the_calculator_refuses_other_atoms_and_forces_that_are_not_exact():
    calculator, positions = MPCCCalculator(MPCC(molecule().RHF().x2c(), AVAS())), [position for _, position in WATER]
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
    outputs = ["--output", "final.xyz", "--trajectory", "water-1-steps.xyz"]
    assert main(["optimize", "water-1-opt.xyz", *COMMON[1:], *outputs, "--convergence", "tight", "--json"]) == 0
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


@pytest.mark.slow
def test_no_file_of_the_users_is_replaced_and_far_atoms_are_read_again(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mol.xyz").write_text("H -200000 0 0\nH -200000 -200000.0e-6 0.8\n")
    Path("mol-opt.xyz").write_text("mine")
    for name in "mol-opt-2.xyz", "mol-opt-3.xyz":
        assert main(["optimize", "mol.xyz", "--basis", "6-31g", "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["output"] == name
        assert tnmpcc.read_xyz(name)[0][1][0] == pytest.approx(-2e5)
    assert Path("mol-opt.xyz").read_text() == "mine"


def test_a_failed_write_leaves_whole_frames(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "full")

    (path := tmp_path / "steps.xyz").write_text("1\n\nHe 0 0 0")
    files.append_text(path, "1\n\nNe 0 0 0\n")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        files.append_text(path, "1\n\nAr 0 0 0\n")
    assert path.read_text() == "1\n\nHe 0 0 0\n1\n\nNe 0 0 0\n"


def test_a_ghost_is_refused_by_name(tmp_path, capsys):
    (tmp_path / "ghost.xyz").write_text("H 0 0 0\nH 0 0 0.74\nghost-He 0 2 0\n")
    assert main(["optimize", str(tmp_path / "ghost.xyz"), "--basis", "6-31g"]) == 2
    assert "atom 2 is a ghost" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atoms", "least_height"),
    [("N 0 0 0; H 1 0 0; H -0.5 0.866025 0; H -0.5 -0.866025 0", 0.3), ("O 0 0 0; H 0 0 1; H 0 0 -1", 0.5)],
    ids=["flat ammonia", "linear water"],
)
def test_a_symmetric_start_does_not_end_on_a_saddle_point(atoms, least_height, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mol.xyz").write_text(atoms.replace("; ", "\n"))
    assert main(["optimize", "mol.xyz", "--basis", "sto-3g", "--frozen-core"]) == 0
    centre, *hydrogens = (position for _, position in tnmpcc.read_xyz("mol-opt.xyz"))
    assert np.linalg.norm(np.mean(hydrogens, axis=0) - centre) > least_height


@pytest.mark.parametrize(("twist", "is_saddle", "most_gradients"), [(0, True, 4), (60, False, 4)])
def test_the_way_down_from_eclipsed_ethane_on_a_model_surface(twist, is_saddle, most_gradients):
    """Springs hold the bonds and angles, and the hydrogens of the two ends repel each other."""
    angles = np.radians([0, 120, 240, twist, twist + 120, twist + 240])
    hydrogens = np.column_stack([1.9 * np.cos(angles), 1.9 * np.sin(angles), np.repeat([2.2, -2.2], 3)])
    positions = np.vstack([[0, 0, 1.45], [0, 0, -1.45], hydrogens]) @ Rotation.from_rotvec([1, 2, 3]).as_matrix()
    are_opposite = np.zeros((8, 8), bool)
    are_opposite[2:5, 5:] = are_opposite[5:, 2:5] = True
    rest, calls = cdist(positions, positions), []

    def gradient(moved):
        calls.append(moved)
        distances = cdist(moved, moved) + np.eye(8)
        slopes = np.where(are_opposite, -3 * np.exp(-1.5 * distances), 0.3 * (distances - rest))
        return ((slopes / distances)[:, :, None] * (moved[:, None] - moved)).sum(axis=1)

    for _ in range(2000):
        positions -= 0.5 * gradient(positions)
    calls.clear()
    direction = downhill(positions, "CCHHHHHH", gradient(positions), gradient)
    assert (direction is not None) == is_saddle
    assert len(calls) <= 1 + most_gradients
    assert not is_saddle or abs(direction[:2]).max() < 0.02


def test_the_calculator_refuses_a_charge_or_a_spin_that_it_would_ignore():
    calculator, positions = MPCCCalculator(MPCC(molecule().RHF(), [])), [position for _, position in WATER]
    atoms = Atoms("OHH", positions, charges=[-0.8, 0.4, 0.4], calculator=calculator)
    assert atoms.get_potential_energy(force_consistent=True) == atoms.get_potential_energy() < -2000
    for stated in {"magmoms": [2, 0, 0]}, {"magmoms": [0, 1, -1]}, {"charges": [1, 0, 0]}, {"info": {"charge": 2}}:
        with pytest.raises(InputError, match=r"initial_|info\['charge"):
            calculator.get_potential_energy(Atoms("OHH", positions, **stated))
    with pytest.raises(InputError, match="no parameter 'charge'"):
        calculator.set(charge=2)


@pytest.mark.slow
def test_all_calculators_from_one_method_hold_its_sizes():
    method = MPCC(molecule().RHF(), AVAS(natural=3e-3))
    stretched = Atoms("OHH", 1.25 * np.array([position for _, position in WATER]), calculator=MPCCCalculator(method))
    stretched.get_potential_energy()
    own = MPCC(solved(stretched.calc.scanner.mol), method.fragment).run().fragment_sizes
    assert stretched.calc.scanner.fragment_sizes == method.run().fragment_sizes != own
