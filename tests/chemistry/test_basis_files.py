"""Basis files in every format that is read, against PySCF's library and against NWChem's format."""

import json
import sys
import warnings
from contextlib import suppress

import numpy as np
import pytest
from basis_set_exchange import get_basis
from basis_set_exchange.writers import get_format_extension
from molecules import WATER, df_mp2, geometry, mean_field, molecule
from pyscf import df, gto, mp, scf
from pyscf.gto.basis import bse

from tnmpcc import MPCC, InputError, read_molecule
from tnmpcc.chemistry.auxiliary import default_auxbasis
from tnmpcc.chemistry.basis_files import read_basis_file, read_basis_text
from tnmpcc.chemistry.library import load_basis, load_ecp
from tnmpcc.chemistry.molecule import build_molecule, chosen_auxbasis
from tnmpcc.cli import main

FORMATS = {
    "gaussian94": "Gaussian's",
    "psi4": "Gaussian's",
    "orca": "GAMESS's",
    "gamess_us": "GAMESS's",
    "cfour": "CFOUR's",
    "turbomole": "Turbomole's",
    "molpro": "Molpro's",
    "json": "JSON",
}
BEYOND_THE_EXCHANGE = {("molpro", "def2-svp"), ("molpro", "lanl2dz"), ("orca", "def2-svp"), ("orca", "lanl2dz")}
BEYOND_THE_EXCHANGE |= {("orca", "6-311g"), ("gamess_us", "6-311g")}
HI = [("I", (0, 0, 0)), ("H", (0, 0, 1.61))]


def text(name, format="nwchem", block=None, elements=("H", "O")):
    written = get_basis(name, list(elements), fmt=format)
    return written.replace('"ao basis"', block) if block is not None else written


@pytest.fixture
def file(tmp_path):
    def write(contents, format="nwchem", encoding="utf-8"):
        path = tmp_path / f"basis-{len(list(tmp_path.iterdir()))}{get_format_extension(format)}"
        path.write_text(contents, encoding)
        return str(path)

    return write


def spectrum(mol):
    """It depends on the span of the functions and on the ECP, and not on how they are listed."""
    return scf.hf.eig(scf.hf.get_hcore(mol), mol.intor("int1e_ovlp"))[0]


def assert_same(mol, expected):
    assert (mol.nao, mol.nelectron) == (expected.nao, expected.nelectron)
    np.testing.assert_allclose(spectrum(mol), spectrum(expected), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("format", ["nwchem", *FORMATS])
@pytest.mark.parametrize(("name", "atoms"), [("cc-pvtz", WATER), ("6-311g", WATER), ("def2-svp", HI), ("lanl2dz", HI)])
def test_every_format_gives_pyscfs_basis_and_ecp(format, name, atoms, file):
    path = file(text(name, format, elements={symbol for symbol, _ in atoms}), format, "utf-16")
    if (format, name) in BEYOND_THE_EXCHANGE:
        with pytest.raises(InputError, match=f"not a basis set in {FORMATS[format]} format"):
            build_molecule(atoms, path, 0)
        return
    assert_same(build_molecule(atoms, path, 0), molecule(atoms, name, ecp={"I": name} if atoms is HI else None))


@pytest.mark.parametrize("format", FORMATS)
def test_without_the_extra_the_format_and_the_extra_are_named(format, file, monkeypatch):
    path = file(text("sto-3g", format), format)
    monkeypatch.setitem(sys.modules, "basis_set_exchange", None)
    with pytest.raises(InputError, match=rf"{FORMATS[format]} format.*\[basis\] extra"):
        read_basis_file(path)


@pytest.mark.parametrize("format", ["nwchem", "psi4", "molpro", "json"])
def test_a_file_that_says_cartesian_is_cartesian(format, file):
    assert_same(build_molecule(WATER, file(text("6-31g*", format), format), 0), molecule(basis="6-31g*", cart=True))


def test_a_file_that_says_nothing_is_spherical_and_the_flag_wins(file):
    silent = file(text("6-31g*").replace("CARTESIAN", ""))
    assert [build_molecule(WATER, silent, 0, cartesian=x).nao for x in (False, True)] == [18, 19]
    with pytest.warns(UserWarning, match="--cartesian overrides the basis file"):
        assert build_molecule(WATER, file(text("cc-pvdz")), 0, cartesian=True).cart


def test_cartesian_and_spherical_functions_do_not_mix(file):
    path = file(text("6-31g*"))
    assert build_molecule(WATER, {"O": path, "H": "cc-pvdz"}, 0).cart
    with pytest.raises(InputError, match=r"cartesian functions on O, but H has spherical ones.*--cartesian"):
        build_molecule(WATER, {"O": path, "H": "cc-pvtz"}, 0)
    with pytest.raises(InputError, match="--cartesian"):
        build_molecule([("Zn", (0, 0, 0))], file(text("6-31g*", "json", elements=["Zn"]), "json"), 0)
    fitting = {"default": file(text("cc-pvdz-rifit").replace("SPHERICAL", "CARTESIAN"))}
    with pytest.raises(InputError, match=r"auxiliary basis file asks for cartesian.*--cartesian"):
        chosen_auxbasis(molecule(), fitting)
    with pytest.warns(UserWarning, match="asks for spherical functions"):
        chosen_auxbasis(molecule(cart=True), {"default": file(text("cc-pvdz-rifit"))})


ORBITAL, RI, JK = text("cc-pvdz"), "cc-pvdz-rifit", "def2-universal-jkfit"
SEVERAL_BLOCKS = {
    "cd basis": ORBITAL + text(RI, block='"cd basis"'),
    "fitting first": text(RI, block='"cd basis"') + text("cc-pvdz", block=""),
    "ri-mp2 basis": ORBITAL + text(JK, block='"cd basis"') + text(RI, block='"RI-MP2 basis"'),
    "own name": text("cc-pvdz", block="small") + text(RI, block='"ri basis"'),
    "Turbomole": "".join(text(name, "turbomole") for name in (JK, "cc-pvdz", RI)),
}


@pytest.mark.parametrize("name", SEVERAL_BLOCKS)
def test_blocks_are_told_apart_by_name(name, file):
    path = file(SEVERAL_BLOCKS[name], "turbomole" if name == "Turbomole" else "nwchem")
    mol = molecule(basis="cc-pvdz")
    assert_same(build_molecule(WATER, path, 0), mol)
    ours, theirs = (df.make_auxmol(mol, x) for x in (chosen_auxbasis(mol, {"default": path}), "cc-pvdz-ri"))
    assert_same(ours, theirs)


def test_the_command_on_a_file_with_two_blocks(file, capsys):
    path = file(SEVERAL_BLOCKS["cd basis"])
    atoms = str(geometry("water-1"))
    assert main(["run", atoms, "--basis", path, "--auxbasis", path, "--avas-labels", "O 2p", "--json"]) == 0
    result, mf = json.loads(capsys.readouterr().out), read_molecule(atoms, "cc-pvdz", verbose=0).RHF().run()
    assert (result["e_hf"], result["sizes"]["X"]) == (pytest.approx(mf.e_tot, abs=1e-4), 84)


def test_blocks_for_different_elements_make_one_basis(file):
    path = file(text("cc-pvdz", elements=["O"]) + text("cc-pvdz", elements=["H"]))
    assert_same(build_molecule(WATER, path, 0), molecule(basis="cc-pvdz"))


IODINE = text("def2-svp", elements=["H", "O", "I"])


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (ORBITAL + text("sto-3g"), 'ambiguous: 2 of its blocks .*"ao basis"'),
        (text("cc-pvdz", block="small") + text("cc-pvtz", block="large"), '"small", "large"'),
        (text(RI, block='"cd basis"'), "only fitting functions"),
        (IODINE + IODINE[IODINE.index("\nECP") :], "I has more than one ECP"),
        (ORBITAL.replace("PRINT", "ANGSTROM"), "unknown keyword 'angstrom'"),
        (ORBITAL.replace("PRINT", "CARTESIAN"), "both CARTESIAN and SPHERICAL"),
        ("BASIS\nO library sto3g\nEND", "line 2 has no shell"),
        ("O SP\n1.0 0.5\n", "malformed"),
        (IODINE.replace("I nelec 28", ""), "how many electrons"),
        (text("sto-3g", "turbomole"), r"NWChem's format.*--basis-format.*turbomole \(.tm\)"),
    ],
)
def test_what_is_ambiguous_or_would_be_dropped_is_refused(contents, message, file):
    with pytest.raises(InputError, match=message):
        build_molecule(WATER, file(contents), 0)


@pytest.mark.parametrize(
    ("format", "contents", "message"),
    [
        ("turbomole", text(RI, "turbomole"), "only fitting functions"),
        ("turbomole", text("sto-3g", "turbomole") + text("cc-pvdz", "turbomole"), "ambiguous"),
        ("gaussian94", text("sto-3g", "gaussian94") + text("cc-pvdz", "gaussian94"), "Gaussian's format.*already"),
        ("molpro", text("sto-3g", "molpro").replace("}", "default=vdz\n}"), "Molpro's format: line"),
        ("molpro", text("sto-3g", "molpro").replace("}", "set,jkfit\ns,H,1.5\nc,1.1,1.0\n}"), "Molpro's format: line"),
        ("molpro", text("sto-3g", "molpro") + text("cc-pvdz", "molpro"), "one basis block"),
        ("molpro", "basis={\ns,H,3.0,0.5,0.1\nc,1.2,0.4,0.7\n}", "in no contraction"),
        ("orca", text("sto-3g", "orca").replace("S   3", "S   4"), "GAMESS's format"),
        ("json", text("sto-3g", "json").replace('"gto"', '"sto"'), "not Gaussians"),
    ],
)
def test_the_same_holds_in_the_other_formats(format, contents, message, file):
    with pytest.raises(InputError, match=message):
        build_molecule(WATER, file(contents, format), 0)


@pytest.mark.parametrize("format", ["nwchem", "cp2k", *FORMATS])
def test_an_empty_file_is_refused(format, file):
    with pytest.raises(InputError):
        build_molecule(WATER, file("", format), 0)


@pytest.mark.parametrize("format", ["gaussian94", "turbomole", "molpro", "gamess_us", "cfour"])
def test_a_stray_line_drops_no_shell(format, file):
    lines = get_basis("cc-pvdz", ["H", "O"], fmt=format, header=False).splitlines()
    for place in range(len(lines)):
        with suppress(InputError):
            path = file("\n".join([*lines[:place], "stray 1 line", *lines[place:]]), format)
            assert build_molecule(WATER, path, 0).nao == 24, place


def test_the_format_can_be_named_in_place_of_an_extension(tmp_path, capsys):
    path = tmp_path / "basis"
    path.write_text(text("cc-pvdz", "turbomole"))
    assert read_molecule(geometry("water-1"), path, basis_format="turbomole").nao == 24
    assert main(["cost", str(geometry("water-1")), "--basis", str(path), "--basis-format", "turbomole"]) == 0
    with pytest.raises(InputError, match="basis-format must be one of nwchem"):
        read_molecule(geometry("water-1"), path, basis_format="orca")


HYDROGEN = [[0, [3.0, 0.4], [0.5, 0.7]], [0, [0.1, 1.0]], [1, [0.1, 1.0]]]
TYPED = {
    "nwchem": "h s\n3,0 0,4\n5D-1 0,7\nH L\n0.1 1 1",
    "molpro": "basis={\ns, H, 3.0, .5, .1\nc, 1.2, .4, .7\nc, 3.3, 1.0\np, H, 0.1 ! mine\nc, 1.1, 1.0\n}",
    "gaussian94": "****\n-H 0\nS 2 2.0\n0.75 0.4\n0.125 0.7\nSP 1 1.0\n0.1 1.0 1.0\n****",
    "cp2k": "H MINE\n2\n1 0 0 2 1\n3.0 0.4\n0.5 0.7\n2 0 1 1 1 1\n0.1 1.0 1.0",
}


@pytest.mark.parametrize("format", TYPED)
def test_what_users_type_by_hand(format, file):
    shells = read_basis_file(file(TYPED[format], format)).block("H", for_fitting=False).shells["H"]
    assert_same(*(molecule("H 0 0 0; H 0 0 0.74", {"H": basis}) for basis in (shells, HYDROGEN)))


def test_a_relativistic_mark_is_not_passed_over():
    with pytest.raises(InputError, match=r"relativistic \(REL\)"):
        read_basis_text(ORBITAL.replace("PRINT", "REL"))


@pytest.mark.parametrize("format", ["nwchem", "cp2k", *FORMATS])
def test_a_file_that_has_lost_its_last_lines_gives_no_other_basis(format, file):
    lines = text("cc-pvdz", format).splitlines()
    for count in range(len(lines) - 40, len(lines)):
        with suppress(InputError):
            assert build_molecule(WATER, file("\n".join(lines[:count]), format), 0).nao == 24, count


def test_auxbasis_from_python_reads_files_and_texts_in_the_same_way(file):
    mf, both = mean_field(), SEVERAL_BLOCKS["cd basis"]
    for auxbasis in file(both), both, {"o": [text(RI)], 1: ["cc-pvdz-ri"]}:
        assert MPCC(mf, [], auxbasis=auxbasis).run().e_corr == pytest.approx(df_mp2(mf).e_corr, abs=1e-7)
    peer = mp.MP2(mf).run(with_df=df.DF(mf.mol, [JK.replace("-universal", "-svp"), [[2, [9.0, 1.0]]]]))
    assert MPCC(mf, [], auxbasis=peer.with_df.auxbasis).run().e_corr == pytest.approx(peer.e_corr, abs=1e-7)


@pytest.mark.parametrize("exchange", [True, False])
def test_the_library_answers_as_pyscf_does_but_quietly(exchange, monkeypatch, capsys):
    def by_pyscf(load, *arguments, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return load(*arguments, **options) or None
            except (RuntimeError, KeyError, OSError):
                return None

    if not exchange:
        monkeypatch.setattr(bse, "basis_set_exchange", None)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for name in "sto-3g", "cc-pvdz", "6-31G(d,p)", "minao", "dzp-dunning", "gth-dzvp", "def2-svp", "nonsense":
            for symbol in "H", "Li", "Zn", "Xe", "U":
                assert bool(load_basis(name, symbol)) == bool(by_pyscf(gto.load, name, symbol)), (name, symbol)
                assert load_ecp(name, symbol) == by_pyscf(gto.basis.load_ecp, name, symbol)
        for basis in "cc-pvdz", "aug-cc-pvdz", {"Zn": "cc-pvdz", "default": "6-31g*"}:
            mol = molecule("Zn 0 0 0; Li 0 0 2.5; H 0 0 -1.6", basis)
            for ri in True, False:
                ours, theirs = default_auxbasis(mol, for_correlation=ri), by_pyscf(df.make_auxbasis, mol, mp2fit=ri)
                assert ours == theirs
    assert capsys.readouterr() == ("", "")
