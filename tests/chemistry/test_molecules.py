"""Molecules from files, with the charge and the spin that the file states."""

import ase.io
import pytest
from ase import Atoms
from molecules import WATER, geometry, molecule

from tnmpcc import InputError, read_molecule, read_xyz

BODY = "O 0 0 0{}\nH 0 0.757 0.587{}\nH 0 -0.757 0.587{}\n"
COLUMNS = "Properties=species:S:1:pos:R:3:"


@pytest.fixture
def water(tmp_path):
    def write(comment, *columns):
        (path := tmp_path / "water.xyz").write_text(f"3\n{comment}\n" + BODY.format(*columns or [""] * 3))
        return path

    return write


@pytest.mark.parametrize(
    ("contents", "charge", "spin"),
    [
        (["charge=2"], 2, 0),
        (['total_charge="-2.0" spin=1'], -2, 0),
        (["charge: 2-"], -2, 0),
        (["multiplicity=3"], 0, 2),
        (["Charge = 1 Multiplicity = 2"], 1, 1),
        (["# mult: 5"], 0, 4),
        (["charge=0 spin=2"], 0, 2),
        (["charge=1 spin=2"], 1, 1),
        (["uhf=2"], 0, 2),
        ([COLUMNS + "initial_magmoms:R:1", " 2", " 0", " 0"], 0, 2),
        ([COLUMNS + "forces:R:3:initial_charges:R:1", " 1 1 1 0.5", " 1 1 1 0.75", " 1 1 1 0.75"], 2, 0),
    ],
)
def test_a_stated_charge_or_spin_is_applied_and_a_list_of_atoms_refuses_it(water, contents, charge, spin):
    mol = read_molecule(water(*contents), "sto-3g")
    assert (mol.charge, mol.spin, mol.nelectron) == (charge, spin, 10 - charge)
    with pytest.raises(InputError, match="read_molecule"):
        read_xyz(water(*contents))


@pytest.mark.parametrize(
    ("contents", "message", "options"),
    [
        (["0 3"], "may mean charge 0 and multiplicity 3. Pass --spin 2", {"spin": 2}),
        (["2 1"], "Pass --charge 2 if that is meant, or else --charge 0", {"charge": 0}),
        (["triplet geometry"], "says 'triplet'", {"spin": 0}),
        (["", " 0.5", " 0.75", " 0.75"], "may hold charges, with a sum of 2", {"charge": 2}),
        ([COLUMNS + "initial_magmoms:R:1", " 0", " 1", " -1"], "the spin is unclear", {"spin": 0}),
        ([COLUMNS + "charges:R:1", " 0.5", " 0", " 0"], "the charge is unclear", {"charge": 0}),
    ],
)
def test_what_may_be_a_charge_or_a_spin_is_refused_until_that_is_given(water, contents, message, options):
    with pytest.raises(InputError, match=message):
        read_molecule(water(*contents), "sto-3g")
    with pytest.raises(InputError, match="read_molecule"):
        read_xyz(water(*contents))
    mol = read_molecule(water(*contents), "sto-3g", **options)
    assert (mol.charge, mol.spin) == (options.get("charge", 0), options.get("spin", 0))


def test_a_file_that_ase_has_written(tmp_path):
    methylene = Atoms(
        "CHH", [(0, 0, 0), (0, 0.99, 0.43), (0, -0.99, 0.43)], magmoms=[2, 0, 0], charges=[-0.2, 0.1, 0.1]
    )
    ase.io.write(tmp_path / "ch2.xyz", methylene)
    mol = read_molecule(tmp_path / "ch2.xyz", "sto-3g")
    assert (mol.charge, mol.spin) == (0, 2)
    with pytest.raises(InputError, match="conflicts with initial_magmoms"):
        read_molecule(tmp_path / "ch2.xyz", "sto-3g", spin=0)


@pytest.mark.parametrize("basis", ["def2-svp,h=6-31g", {"I": "def2-svp", "default": "6-31g"}])
def test_the_basis_brings_its_ecp(basis, tmp_path):
    (tmp_path / "hi.xyz").write_text("I 0 0 0\nH 0 0 3.04\n")
    mol = read_molecule(tmp_path / "hi.xyz", basis, unit="bohr", verbose=0)
    expected = molecule("I 0 0 0; H 0 0 3.04", {"I": "def2-svp", "H": "6-31g"}, ecp={"I": "def2-svp"}, unit="bohr")
    assert mol.RHF().run().e_tot == pytest.approx(expected.RHF().run().e_tot, abs=1e-8)


def test_the_other_options():
    mol = read_molecule(geometry("water-1"), "cc-pvdz", ecp="O=ccecp", cartesian=True, symmetry=True, max_memory=123)
    assert (mol.nao, mol.nelectron, mol.groupname, mol.max_memory) == (25, 8, "C2v", 123)
    for options in {"chrge": 1}, {"charge": 1.5}, {"ecp": {"Qq": "ccecp"}}, {"ecp": molecule(WATER)._basis}:
        with pytest.raises(InputError):
            read_molecule(geometry("water-1"), "cc-pvdz", **options)
