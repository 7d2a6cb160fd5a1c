"""Every flag of the command, used successfully and compared with an independent value."""

import argparse
import json
from functools import cache

import ase.io
import h5py
import numpy as np
import pytest
from basis_set_exchange import get_basis
from molecules import df_ccsd, df_mp2, geometry, mean_field
from pyscf import cc, df, gto, mp, scf
from pyscf.mcscf import avas
from pyscf.tools import molden
from references import E_CORR, E_TOTAL, NH2, RHOMBUS, STORED, WITH_GHOST

import tnmpcc
from tnmpcc.cli import main
from tnmpcc.cli.arguments import build_parser

WATER = geometry("water-1")
REFERENCE = E_CORR["water"]
pytestmark = pytest.mark.filterwarnings("ignore:Basis may be available")
TESTED = {"--scheduler"}  # with the other tests that need a cluster
TESTED |= {"--transition", "--frequencies", "--temperature"}  # in test_vibrations.py
TESTED |= {"--to", "--limit", "--solvent", "--x2c", "--allow-no-diffuse"}  # in test_job_runs.py, as are the next
TESTED |= {"--part", "--part-charge", "--part-spin"}
TESTED |= {"--dipole", "--gradient", "--output", "--trajectory", "--max-steps", "--convergence"}  # in tests/derivatives
TESTED |= {"--tiles", "--accuracy", "--site"}  # in tests/tiles
TESTED |= {"--device"}  # in tests/devices


def flags(*names):
    TESTED.update(names)
    return lambda test: test


def test_every_flag_has_a_test_here():
    parser = build_parser()
    (commands,) = (x.choices for x in parser._actions if isinstance(x, argparse._SubParsersAction))
    known = {
        action.option_strings[-1]
        for x in (parser, *commands.values())
        for action in x._actions
        if action.option_strings
    }
    assert known == TESTED


@pytest.fixture
def command(capsys, tmp_path):
    def command(name, source, *arguments, basis="cc-pvdz", natural="none", status=0):
        """The references are those of the paper's fragment."""
        if isinstance(source, str):
            (tmp_path / "molecule.xyz").write_text(source.replace("; ", "\n"))
            source = tmp_path / "molecule.xyz"
        defaults = {"--basis": basis, "--natural": natural}
        given = [str(x) for x in arguments]
        has_basis = "--basis" in given and "=" not in given[given.index("--basis") + 1].split(",")[0]
        for flag, is_given in ("--basis", has_basis), ("--natural", "--natural" in given or natural is None):
            given += [] if is_given else [flag, defaults[flag]]
        assert main([name, str(source), *given]) == status
        command.out, command.err = capsys.readouterr()
        return command.out

    return command


@pytest.fixture
def run(command):
    return lambda *arguments, **options: json.loads(command("run", *arguments, "--json", **options))


def hartree_fock(atoms, **options):
    mol = gto.M(atom=atoms, verbose=0, **options)
    return scf.RHF(mol).density_fit(auxbasis=df.make_auxbasis(mol)).run(conv_tol=1e-11)


@flags("--help", "--version")
@pytest.mark.parametrize(
    ("arguments", "text"), [(["--version"], tnmpcc.__version__), (["run", "--help"], "--stability")]
)
def test_help_and_version(arguments, text, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(arguments)
    assert text in capsys.readouterr().out


HI, HYDROXIDE = "I 0 0 0; H 0 0 1.61", "O 0 0 0; H 0 0 0.97"
H2O = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
MOLECULES = {
    "anion": (HYDROXIDE, "--charge -1", {"charge": -1}),
    "cation": ("He 0 0 0; H 0 0 0.77", "--charge 1", {"charge": 1}),
    "cartesian": (H2O, "--cartesian", {"cart": True}),
    "bohr": ("H 0 0 0; H 0 0 1.4", "--unit bohr", {"unit": "bohr"}),
    "uncontracted": (H2O, "--basis unc-sto-3g", {"basis": "unc-sto-3g"}),
    "by element": (H2O, "--basis 6-31g(d,p),h=sto-3g", {"basis": {"O": "6-31g(d,p)", "H": "sto-3g"}}),
    "its own ECP": (
        HI,
        "--basis I=cc-pvdz-pp",
        {"basis": {"I": "cc-pvdz-pp", "H": "cc-pvdz"}, "ecp": {"I": "cc-pvdz-pp"}},
    ),
    "a relative's ECP": (HI, "--basis def2-mtzvp", {"basis": "def2-mtzvp", "ecp": {"I": "def2-svp"}}),
    "ccECP": (H2O, "--basis ccecp-cc-pvdz", {"basis": "ccecp-cc-pvdz", "ecp": "ccecp"}),
    "BFD": (H2O, "--basis bfd-vdz", {"basis": "bfd-vdz", "ecp": "bfd"}),
    "a named ECP": (H2O, "--ecp O=ccecp", {"ecp": {"O": "ccecp"}}),
    "GTH": (H2O, "--basis gth-dzvp --ecp gth-pade", {"basis": "gth-dzvp", "pseudo": "gth-pade"}),
}


@flags("--basis", "--charge", "--cartesian", "--unit", "--ecp", "--json")
@pytest.mark.parametrize("name", MOLECULES)
def test_the_molecule_is_pyscfs(name, run):
    atoms, arguments, options = MOLECULES[name]
    expected = hartree_fock(atoms, **{"basis": "cc-pvdz", **options})
    assert run(atoms, *arguments.split())["e_hf"] == pytest.approx(expected.e_tot, abs=1e-8)


@pytest.mark.parametrize(
    ("source", "arguments", "energy"),
    [
        ("2\ncharge=-1\n" + HYDROXIDE, [], E_TOTAL["hydroxide"]),
        ("2\n-1 1\n" + HYDROXIDE, ["--charge", -1], E_TOTAL["hydroxide"]),
        (WITH_GHOST, ["--frozen-core"], E_TOTAL["water and a ghost, frozen core"]),
        ("Cu 0 0 0; Al 0 0 2.34", ["--frozen-core", "--basis", "def2-svp"], E_TOTAL["CuAl, frozen core"]),
    ],
)
def test_known_energies(source, arguments, energy, run):
    assert run(source, *arguments)["e_tot"] == pytest.approx(energy, abs=1e-6)


def nwchem_text(symbol, name):
    lines = ['BASIS "ao basis" SPHERICAL PRINT']
    for angular, *rows in gto.load(name, symbol):
        lines += [
            f"{symbol} {'SPDF'[angular]}",
            *(" ".join(f"{x:.12E}".replace("E", "D") for x in row) for row in rows),
        ]
    core, channels = gto.basis.load_ecp(name, symbol)
    lines += ["END", "ECP", f"{symbol} nelec {core}"]
    for angular, powers in channels:
        lines.append(f"{symbol} {'ul' if angular < 0 else 'SPDF'[angular]}")
        lines += [f"{power} {exponent} {weight}" for power, rows in enumerate(powers) for exponent, weight in rows]
    return "\n".join([*lines, "END"])


def test_a_basis_file_brings_its_ecp_and_is_never_evaluated(run, command, tmp_path):
    path = tmp_path / "iodine.nw"
    path.write_text(nwchem_text("I", "def2-svp"))
    expected = hartree_fock(HI, basis={"I": gto.load("def2-svp", "I"), "H": "cc-pvdz"}, ecp={"I": "def2-svp"})
    assert run(HI, "--basis", f"I={path}")["e_hf"] == pytest.approx(expected.e_tot, abs=1e-8)
    path.write_text(f"I S\n1.0 open('{tmp_path}/evaluated','w').close()or(1)\n")
    command("run", HI, "--basis", f"I={path}", status=2)
    assert "line 2 is neither" in command.err
    assert not (tmp_path / "evaluated").exists()


@flags("--input-format", "--basis-format")
def test_formats_that_no_extension_tells(run, tmp_path):
    atoms, basis = tmp_path / "atoms", tmp_path / "basis"
    ase.io.write(atoms, ase.io.read(WATER, format="xyz"), format="turbomole")
    basis.write_text(get_basis("sto-3g", ["H", "O"], fmt="turbomole"))
    formats = "--input-format", "turbomole", "--basis-format", "turbomole"
    # The mean field of a basis from a file is fitted in other functions, so both runs take their basis from one.
    named = tmp_path / "basis.nw"
    named.write_text(get_basis("sto-3g", ["H", "O"], fmt="nwchem"))
    expected = run(WATER, "--basis", named)["e_tot"]
    assert run(atoms, "--basis", basis, *formats)["e_tot"] == pytest.approx(expected, abs=1e-7)


@flags("--frame")
def test_frame(run):
    assert run(f"3\n\n{H2O}\n" + WATER.read_text(), "--frame", 1)["e_corr"] == pytest.approx(REFERENCE, abs=1e-7)


@flags("--auxbasis", "--avas-labels")
def test_a_label_without_virtuals_is_mp2_in_the_given_auxiliary_basis(run):
    peer = mp.MP2(mean_field()).run(with_df=df.DF(mean_field().mol, {"O": "cc-pvtz-ri", "H": "cc-pvdz-ri"}))
    result = run(WATER, "--auxbasis", "O=cc-pvtz-ri", "--avas-labels", "O 2pz", "--avas-threshold", 0.9)
    assert result["e_corr"] == pytest.approx(peer.e_corr, abs=1e-7)


@flags("--avas-threshold", "--minao", "--molden")
def test_the_fragment_is_that_of_pyscfs_avas(run, tmp_path):
    count, electrons, orbitals = avas.avas(
        mean_field(), ["O 2p", "H 1s"], threshold=0.02, minao="ano", canonicalize=False
    )
    theirs = orbitals[:, 5 - electrons // 2 :][:, :count]
    run(
        WATER,
        "--avas-labels",
        "O 2p,H 1s",
        "--avas-threshold",
        0.02,
        "--minao",
        "ano",
        "--molden",
        tmp_path / "f.molden",
    )
    ours = molden.load(str(tmp_path / "f.molden"))[2]
    np.testing.assert_allclose(ours @ ours.T, theirs @ theirs.T, atol=1e-5)


@flags("--fragment", "--frozen-core", "--factors", "--objective", "--max-memory", "--level-shift", "--backend")
@pytest.mark.parametrize(
    ("name", "arguments", "energy"),
    [
        ("water-2", "--fragment 0-2", E_CORR["water-2, one water"]),
        ("water-1", "--frozen-core", E_CORR["water, frozen core"]),
        ("water-1", "--factors ov=cp:3X,vv=cp:3X", REFERENCE),
        ("water-1", "--objective scaling", REFERENCE),
        ("water-1", "--max-memory 9000", REFERENCE),
        ("water-1", "--level-shift 0.3", REFERENCE),
        ("water-1", "--backend numba", REFERENCE),
    ],
)
def test_the_dense_implementations_energies(name, arguments, energy, run):
    assert run(geometry(name), *arguments.split())["e_corr"] == pytest.approx(energy, abs=3e-7)


@flags("--conv-tol", "--conv-tol-normt", "--max-cycle")
def test_tight_tolerances_give_ccsd_when_the_fragment_is_everything(run):
    mf = hartree_fock("H 0 0 0; H 0 0 0.74; H 0 2 0; H 0 2 0.8", basis="sto-3g")
    peer = cc.CCSD(mf).run(
        with_df=df.DF(mf.mol, df.make_auxbasis(mf.mol, mp2fit=True)), conv_tol=1e-12, conv_tol_normt=1e-9
    )
    result = run(mf.mol.atom, "--conv-tol", 1e-11, "--conv-tol-normt", 1e-9, "--max-cycle", 30, basis="sto-3g")
    assert result["e_corr"] == pytest.approx(peer.e_corr, abs=1e-9)
    assert run(WATER, "--max-cycle", 0, status=1)["e_corr"] == pytest.approx(df_mp2(mean_field()).e_corr, abs=1e-7)


@flags("--checkpoint", "--profile", "--verbose")
def test_checkpoint_profile_and_log(run, command, tmp_path):
    run(WATER, "--checkpoint", tmp_path / "run.h5", "--max-cycle", 2, status=1)
    assert h5py.is_hdf5(tmp_path / "run.h5")
    assert run(WATER, "--checkpoint", tmp_path / "run.h5", "--profile", "-v")["e_corr"] == pytest.approx(
        REFERENCE, abs=1e-7
    )
    assert all(text in command.err for text in ("after macro-iteration 2", "GFLOP/s", f"E_corr = {REFERENCE:.9f}"[:-3]))


def test_the_heading_of_a_report_has_the_molecules_sizes_and_not_those_of_the_fragments_triples(command):
    assert command("cost", WATER, "--fragment-triples", "--depth", "stage").startswith("Cost at O=5, V=19, ")


@flags("--bonds")
def test_bonds(run, command):
    grown = run(geometry("water-2"), "--fragment", 1, "--bonds", 1)
    assert grown["e_corr"] == pytest.approx(E_CORR["water-2, one water"], abs=1e-7)
    assert "atoms 0 O, 1 H, 2 H" in command.err


@flags("--stability")
def test_an_unstable_solution_is_warned_of_or_followed(run, command):
    assert run(RHOMBUS, "--stability", "follow")["e_tot"] == pytest.approx(E_TOTAL["H4, stable"], abs=1e-6)
    assert "unstable" not in command.err
    assert run(RHOMBUS)["e_tot"] == pytest.approx(E_TOTAL["H4, stable"], abs=1e-6)
    assert "was left for a lower one" in command.err
    for choice in "check", "skip":
        assert run(RHOMBUS, "--stability", choice)["e_tot"] == pytest.approx(E_TOTAL["H4"], abs=1e-6)
        assert ("--stability follow" in command.err) == (choice != "skip")


@flags("--scf-guess", "--scf-level-shift", "--scf-max-cycle")
def test_a_failed_scf_gives_advice_that_works(run):
    failed = run(WATER, "--scf-guess", "1e", "--scf-max-cycle", 1, status=1)
    assert (failed["converged"], failed["e_tot"]) == (False, None)
    assert "--scf-level-shift 0.3, --scf-guess huckel" in failed["reason"]
    result = run(WATER, "--scf-level-shift", 0.3, "--scf-guess", "huckel", "--scf-max-cycle", 200)
    assert result["e_tot"] == pytest.approx(E_TOTAL["water"], abs=1e-7)


@flags("--spin", "--reference")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("comment", "arguments", "name"),
    [
        ("", ["--spin", 1], "NH2, frozen core"),
        ("charge=0 multiplicity=2", ["--reference", "ROHF"], "NH2, ROHF"),
        ("spin=2", ["--spin", -1], "NH2, frozen core"),
    ],
)
def test_a_radical(comment, arguments, name, run, command):
    result = run(f"3; {comment}; {NH2}", "--frozen-core", *arguments)
    assert result["e_tot"] == pytest.approx(E_TOTAL[name], abs=1e-7) and "warning" not in command.err
    assert result["spin_square"] == pytest.approx(0.75 if "ROHF" in name else 0.758, abs=1e-3)


@pytest.mark.slow
def test_a_stretched_bond_breaks_the_spin_symmetry_and_one_electron_needs_no_correlation(run, command):
    restricted = run("H 0 0 0; H 0 0 3", "--reference", "uhf", "--stability", "check")
    assert "the UHF solution at" in command.err and restricted["spin_square"] == pytest.approx(0, abs=1e-6)
    printed = command("run", "H 0 0 0; H 0 0 3", "--reference", "uhf")
    assert "spin-contaminated: <S²> is 0.99" in command.err and "<S²>           0.99" in printed
    for reference in "uhf", "rohf":
        atom = run("H 0 0 0", "--spin", 1, "--reference", reference, "--triples-natural", 1e-4, "--natural", 1e-4)
        assert atom["e_tot_t"] == pytest.approx(atom["e_hf"], abs=1e-10)
    assert float(printed.split("E(MPCC)")[1].split()[0]) == pytest.approx(2 * atom["e_tot"], abs=1e-3)


@pytest.mark.slow
def test_cost_knows_the_spin(command):
    stages = json.loads(command("cost", NH2, "--spin", 1, "--frozen-core", "--triples", "--json"))
    sizes = stages["downfolding"]["sizes"]
    assert [[sizes[f"{x}_F{y}"] for y in "ab"] for x in "OV"] == STORED["NH2"]["fragment_sizes"][0]
    assert [sizes[x] for x in ("O_a", "O_b", "V_a", "V_b")] == [4, 3, 19, 20] and "triples" in stages


@pytest.mark.parametrize(
    ("comment", "arguments", "message"),
    [
        ("", [], "odd number of electrons (9). Check --charge, or pass --spin 1"),
        ("", ["--spin", 2], "--spin 2 is not possible with 9 electrons"),
        ("", ["--spin", 11], "--spin 11 is not possible"),
        ("multiplicity=1", [], "multiplicity=1 is not possible with 9 electrons"),
        ("multiplicity=4", ["--spin", 1], "--spin 1 conflicts with multiplicity=4"),
    ],
)
def test_an_impossible_spin(comment, arguments, message, command):
    command("run", f"3; {comment}; {NH2}", *arguments, status=2)
    assert message in command.err


@cache
def true_report(workers=None):
    return tnmpcc.MPCC(mean_field(), tnmpcc.AVAS()).cost_report(workers=workers)


@flags("--depth", "--format", "--workers")
def test_the_cost_without_an_scf_is_that_with_one(command, monkeypatch):
    expected = true_report(2).to_dict()["fragment"]["flops"], true_report(2).to_dict()["energy"]["worker_bytes"]
    monkeypatch.delattr(scf.hf, "kernel")
    stages = json.loads(command("cost", WATER, "--workers", 2, "--format", "json"))
    assert (stages["fragment"]["flops"], stages["energy"]["worker_bytes"]) == expected
    assert stages["energy"]["estimated"] == ["O_F", "V_F", "α"]
    assert "<h4" not in command("cost", WATER, "--depth", "stage", "--format", "markdown")
    assert "Estimated without an SCF: O\\_F" in command.out
    assert "| equation |" not in command.out


@flags("--natural", "--triples", "--fragment-triples")
@pytest.mark.parametrize("triples", ["--triples", "--fragment-triples"])
@pytest.mark.slow
def test_all_natural_orbitals_give_ccsd_t(run, command, triples):
    peer, found = df_ccsd(mean_field("water-1", "6-31g")), run(WATER, "--natural", 0, triples, basis="6-31g")
    assert (found["e_corr"], found["e_t"]) == pytest.approx((peer.e_corr, peer.ccsd_t()), abs=2e-7)
    assert found["e_tot_t"] == found["e_tot"] + found["e_t"]
    cost = json.loads(command("cost", WATER, "--natural", 1e-3, triples, "--json"))
    assert cost["triples"]["sizes"]["V"] == (19 if triples == "--triples" else cost["downfolding"]["sizes"]["V_F"])


@flags("--energy", "--domain", "--triples-natural")
@pytest.mark.slow
def test_the_local_energy_is_the_default_and_is_the_dense_implementations(run, command):
    methyl = geometry("alkane-3"), "--frozen-core", "--fragment", 0, "--bonds", 0, "--natural", 2e-4
    run(*methyl, "--energy", "whole", "--max-cycle", 0, basis="6-31g", status=1)
    assert "unbalances energy differences" in command.err
    local, expected = ("--domain", 5e-5, "--triples-natural", 2e-4), STORED["local, domain"]
    found = run(*methyl, *local, basis="6-31g")
    for name in "e_corr", "fragment_gains", "e_t":
        assert found[name] == pytest.approx(expected[name], abs=5e-6)
    assert "unbalances" not in command.err
    cost = json.loads(command("cost", *methyl, *local, "--json", basis="6-31g"))
    assert cost["downfolding"]["sizes"]["O"] < cost["natural_orbitals"]["sizes"]["O"] == 10
    assert "gain 0" in command("run", WATER, "--energy", "local", basis="6-31g")


def test_automatic_factors_are_told(run, command):
    assert run(WATER, "--factors", "auto")["e_corr"] == pytest.approx(REFERENCE, abs=2e-7)
    assert "chose DF" in command.err
    assert "chose DF" in command("cost", WATER, "--factors", "auto")
