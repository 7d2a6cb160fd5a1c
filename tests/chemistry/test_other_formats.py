"""Geometry files that ASE reads for us give the molecule of the XYZ file, or an error that names the cause."""

import json
import sys

import ase.io
import numpy as np
import pytest
from ase import Atoms
from molecules import WATER

from tnmpcc import InputError, read_molecule, read_xyz
from tnmpcc.cli import main

POSITIONS = np.round([position for _, position in WATER], 3)
CARTESIANS = "".join(f"{symbol} {x} {y} {z}\n" for symbol, (x, y, z) in zip("OHH", POSITIONS, strict=True))


def pdb(charge="  ", location=" ", symbols="OHH"):
    lines = [
        f"HETATM{n + 1:5}  {symbol}  {location}HOH A   1    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00{symbol:>12}"
        for n, (symbol, (x, y, z)) in enumerate(zip(symbols, POSITIONS, strict=False))
    ]
    return "\n".join([lines[0] + charge, *lines[1:], "END", ""])


def molfile(properties="", code=0, dimensions="3D"):
    atoms = (
        f"{x:10.4f}{y:10.4f}{z:10.4f} {symbol:3} 0{code * (symbol == 'O'):3}  0  0\n"
        for symbol, (x, y, z) in zip("OHH", POSITIONS, strict=True)
    )
    header = f"water\n  program 0101271200{dimensions}\n\n  3  2  0  0  0  0  0  0  0  0999 V2000\n"
    return f"{header}{''.join(atoms)}  1  2  1  0\n  1  3  1  0\n{properties}M  END\n$$$$\n"


def gaussian(state="0 1", route="", atoms=CARTESIANS):
    return f"%chk=water.chk\n#p hf/sto-3g {route}\n\nwater\n\n{state}\n{atoms}\n"


def gaussian_output(charge, multiplicity):
    rule = " " + "-" * 69 + "\n"
    rows = (
        f"{n + 1:7}{number:11}{0:12}    {x:12.6f}{y:12.6f}{z:12.6f}\n"
        for n, (number, (x, y, z)) in enumerate(zip((8, 1, 1), POSITIONS, strict=True))
    )
    head = " Center     Atomic      Atomic             Coordinates (Angstroms)\n Number     Number       Type\n"
    table = f"{' ' * 26}Input orientation:\n{rule}{head}{rule}{''.join(rows)}{rule}"
    return f" Entering Gaussian System\n Charge = {charge:2} Multiplicity = {multiplicity}\n{table}"


@pytest.fixture
def file(tmp_path):
    def write(name, contents, encoding="utf-8"):
        (tmp_path / name).write_bytes(contents.encode(encoding))
        return tmp_path / name

    return write


def assert_is_water(mol, charge=0, spin=0):
    assert (mol.elements, mol.charge, mol.spin) == (["O", "H", "H"], charge, spin)
    np.testing.assert_allclose(mol.atom_coords(unit="angstrom"), POSITIONS, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "format"), [("a.pdb", None), ("a.com", None), ("coord", "turbomole"), ("a.gen", None)]
)
def test_what_ase_writes_is_read(name, format, tmp_path):
    ase.io.write(tmp_path / name, Atoms("OH2", POSITIONS), format=format)
    assert_is_water(read_molecule(tmp_path / name, "sto-3g"))


CLEAN = {"a.PDB": pdb(), "a.sdf": molfile(), "a.mol": molfile(), "a.gjf": gaussian(), "a.log": gaussian_output(0, 1)}
CLEAN["no-crystal.pdb"] = "CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1           1\n" + pdb()


@pytest.mark.parametrize("name", CLEAN)
@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8", "\n"), ("utf-8-sig", "\r"), ("utf-16", "\r\n")])
def test_files_as_users_save_them(name, encoding, line_end, file):
    assert_is_water(read_molecule(file(name, CLEAN[name].replace("\n", line_end), encoding), "sto-3g"))


@pytest.mark.parametrize(("name", "contents"), [("a.gjf", gaussian("1 2")), ("a.log", gaussian_output(1, 2))])
def test_gaussians_charge_and_multiplicity_are_applied(name, contents, file):
    assert_is_water(read_molecule(file(name, contents), "sto-3g"), charge=1, spin=1)
    with pytest.raises(InputError, match="conflicts"):
        read_molecule(file(name, contents), "sto-3g", charge=0)
    with pytest.raises(InputError, match="cannot carry a charge"):
        read_xyz(file(name, contents))


@pytest.mark.parametrize(
    ("name", "contents", "flag"),
    [
        ("a.pdb", pdb("2+"), "charge"),
        ("a.sdf", molfile("M  CHG  1   1   2\n"), "charge"),
        ("a.sdf", molfile(code=2), "charge"),
        ("a.sdf", molfile("M  RAD  1   1   3\n"), "spin"),
    ],
)
def test_a_charge_or_a_spin_that_ase_drops_must_be_named(name, contents, flag, file):
    with pytest.raises(InputError, match=f"the {flag} is unclear.*--{flag}"):
        read_molecule(file(name, contents), "sto-3g")
    assert_is_water(read_molecule(file(name, contents), "sto-3g", **{flag: 2}), **{flag: 2})


REFUSED = {
    "periodic cell": ("a.pdb", "CRYST1   10.000   10.000   10.000  90.00  90.00  90.00 P 1           1\n" + pdb()),
    "no hydrogens": ("a.pdb", pdb(symbols="O")),
    "alternate locations": ("a.pdb", pdb(location="B")),
    "2 frames": ("a.pdb", 2 * pdb().replace("END", "ENDMDL")),
    "atoms 0 and 3: the atoms are on top": ("a.pdb", pdb().replace("END\n", "") + pdb()),
    "no atoms": ("a.pdb", CARTESIANS),
    "two dimensions": ("a.sdf", molfile(dimensions="2D")),
    "several molecules": ("a.sdf", 2 * molfile()),
    "cannot read it in the format sdf": ("a.sdf", molfile()[:130]),
    "not in bohr": ("coord", "$coord angs\n0.0 0.0 0.0 h\n0.0 0.0 0.74 h\n$end\n"),
    "in bohr": ("a.gjf", gaussian(route="units=au")),
    "several jobs": ("a.gjf", gaussian() + "--Link1--\n" + gaussian()),
    "ghost|cannot read": ("a.gjf", gaussian(atoms=CARTESIANS + "O-Bq 0.0 0.0 3.0\n")),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_would_give_another_molecule_is_refused(message, file):
    with pytest.raises(InputError, match=message):
        read_molecule(file(*REFUSED[message]), "sto-3g")


def test_the_flag_wins_over_the_extension(file, capsys):
    energies = []
    for name, contents, format in ("a.txt", molfile(), "sdf"), ("a.log", CARTESIANS, "xyz"):
        assert main(["run", str(file(name, contents)), "--basis", "sto-3g", "--input-format", format, "--json"]) == 0
        energies.append(json.loads(capsys.readouterr().out)["e_tot"])
    assert energies[0] == pytest.approx(energies[1], abs=1e-9)


def test_a_unit_is_not_applied_twice(file):
    with pytest.raises(InputError, match="unit of its own"):
        read_molecule(file("a.sdf", molfile()), "sto-3g", unit="bohr")


def test_without_ase_the_extra_is_named(file, monkeypatch):
    monkeypatch.setitem(sys.modules, "ase.io", None)
    with pytest.raises(InputError, match=r"\[ase\] extra"):
        read_molecule(file("a.pdb", pdb()), "sto-3g")


def test_read_xyz_takes_the_argument_that_its_error_names(tmp_path):
    (path := tmp_path / "water.txt").write_text(gaussian())
    with pytest.raises(InputError, match="name its format with --input-format"):
        read_xyz(path)
    assert [symbol for symbol, _ in read_xyz(path, input_format="gaussian-in")] == ["O", "H", "H"]
