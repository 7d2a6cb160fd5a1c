import io
import json
import os
import pty
import re
import subprocess
import sys

import numpy as np
import pytest
from molecules import WATER as ONE_WATER
from molecules import geometry
from pyscf import scf
from references import E_CORR, E_HF

from tnmpcc.chemistry.molecule import build_molecule
from tnmpcc.cli import main
from tnmpcc.cli.printing import Warnings

WATER = [str(geometry("water-1")), "--basis", "cc-pvdz", "--natural", "none"]


def test_json_is_alone_on_standard_output():
    command = [sys.executable, "-m", "tnmpcc", "run", *WATER, "--fragment", "0-1,2", "--frozen-core", "--json", "-vv"]
    process = subprocess.run(command, capture_output=True, text=True, check=True)
    result = json.loads(process.stdout)
    assert result["e_hf"] == pytest.approx(E_HF["water"], abs=1e-8)
    assert result["e_corr"] == pytest.approx(E_CORR["water, frozen core"], abs=1e-7)
    assert result["converged"]
    assert {"e_tot", "cycles", "sizes", "ranks", "timings", "versions"} <= result.keys()
    assert "atoms 0 O, 1 H, 2 H" in process.stderr
    assert "cycle = 1" in process.stderr


def test_a_terminal_gets_a_status_line():
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "tnmpcc", "run", *WATER]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=theirs, env={**os.environ, "TERM": "xterm"}
    ) as process:
        os.close(theirs)
        screen = b""
        try:
            while chunk := os.read(ours, 4096):
                screen += chunk
        except OSError:  # how Linux reports that the other end has closed
            pass
        assert b"E(MPCC)" in process.stdout.read()
    os.close(ours)
    assert b"norm(step)" in screen


def test_not_converged_is_status_1(capsys):
    assert main(["run", *WATER, "--max-cycle", "1"]) == 1
    assert "NOT CONVERGED" in capsys.readouterr().out


def test_fragments_factors_and_files(capsys, tmp_path):
    options = ["--fragment", "0-2", "--fragment", "3-5", "--factors", "ov=cp:40,vv=cp:0.5X", "--json", "--profile"]
    files = ["--checkpoint", str(tmp_path / "run.h5"), "--molden", str(tmp_path / "fragment.molden")]
    assert main(["run", str(geometry("water-2")), "--basis", "6-31g", "--natural", "none", *options, *files]) == 0
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    assert result["fragment_sizes"] == [[4, 2], [4, 2]]
    assert result["ranks"] == {"ov": 40, "vv": result["sizes"]["X"] // 2}
    assert "GFLOP/s" in printed.err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fragment.molden", "run.h5"]


def test_cost(capsys):
    assert main(["cost", *WATER, "--json"]) == 0
    assert list(json.loads(capsys.readouterr().out)) == ["environment", "downfolding", "fragment", "energy"]
    assert main(["cost", *WATER, "--factors", "cp", "--depth", "step"]) == 0
    assert "Bottleneck" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--basis", "cc-pvxz"], "basis 'cc-pvxz' is unknown"),
        (["--basis", "H S\n1+1 1.0"], "is unknown"),
        (["--charge", "1"], "odd number of electrons"),
        (["--charge", "10"], "leaves 0 electrons"),
        (["--fragment", "2-1"], "runs backwards"),
        (["--fragment", "0-3"], "atom 3 is out of range"),
        (["--fragment", "O"], "not a list of atom numbers"),
        (["--fragment", "0-1", "--fragment", "1-2"], "atom 1 is in two"),
        (["--factors", "vv=cp:-2X"], "CP rank must be"),
        (["--factors", "vv=cp:0"], "CP rank must be"),
        (["--factors", "xx=cp"], "the key 'xx'"),
        (["--factors", "tucker"], "is not df, cp"),
        (["--max-memory", "nan"], "not a positive number"),
        (["--max-cycle", "-1"], "max_cycle must be"),
        (["--checkpoint", str(geometry("water-2"))], "not an HDF5 file"),
        (["--checkpoint", "/no/such/directory/run.h5"], "cannot write"),
        (["--frame", "1"], "no frame 1"),
        (["--basis", "gth-dzvp"], "--ecp gth-hf-rev"),
        (["--basis", "ccecp-cc-pvdz", "--ecp", "none"], "valence basis for O"),
        (["--basis", "Xx=sto-3g"], "neither a name nor ELEMENT=NAME"),
        (["--ecp", "O=def2-svp"], "no entry for O"),
        (["--ecp", "nonsense"], "ECP 'nonsense' is unknown"),
        (["--auxbasis", "H=nonsense"], "--auxbasis H=NAME"),
        (["--avas-labels", "N 2p"], "matches no"),
        (["--avas-threshold", "2"], "between 0 and 1"),
        (["--minao", "nonsense"], "--minao"),
        (["--max-memory", "50"], "needs max_memory="),
        (["--molden", WATER[0]], "must be different files"),
        (["--basis", "cc-pvtz", "--basis", "cc-pvqz"], "names both 'cc-pvtz' and 'cc-pvqz'"),
        (["--ecp", "O=ccecp", "--ecp", "o=bfd"], "names both 'ccecp' and 'bfd' for O"),
        (["--charge", "0", "--charge", "2"], "--charge is given twice"),
        (["--natural", "1e-4"], "--natural is given twice"),
        (["--auxbasis", "6-31g"], "no larger than the orbital basis"),
        (["--molden", os.devnull], "not a plain file"),
        (["--checkpoint", os.devnull], "not a plain file"),
        (["--wrong"], "unrecognized arguments"),
    ],
)
def test_bad_input_is_one_message_and_status_2_before_the_scf(arguments, message, capsys, monkeypatch):
    monkeypatch.delattr(scf.hf, "kernel")
    assert main(["run", *(WATER[:1] if arguments[0] == "--basis" else WATER), *arguments]) == 2
    printed = capsys.readouterr()
    assert not printed.out
    assert len(printed.err.splitlines()) == 1
    assert message in printed.err


def test_ecps_are_attached_and_lithium_gets_a_fitting_basis(tmp_path):
    assert build_molecule([("I", (0, 0, 0)), ("H", (0, 0, 1.6))], "def2-svp", 0).nelectron == 26
    (tmp_path / "lih.xyz").write_text("Li 0 0 0\nH 0 0 1.6\n")
    assert main(["run", str(tmp_path / "lih.xyz"), "--basis", "cc-pvdz"]) == 0


def test_a_named_charge_may_not_be_contradicted(tmp_path, capsys):
    (tmp_path / "mg.xyz").write_text("1\ncharge=2\nMg 0 0 0\n")
    assert main(["run", str(tmp_path / "mg.xyz"), "--basis", "sto-3g", "--charge", "0"]) == 2
    assert "conflicts with the charge 2" in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["ascii", "latin-1"])
def test_output_in_a_narrow_encoding(encoding, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    assert main(["run", *WATER, "--factors", "vv=cp:100"]) == main(["cost", *WATER]) == 0
    sys.stdout.seek(0)
    printed = sys.stdout.read()
    assert all(text in printed for text in ("alpha = ", "CP of vv  rank 100, relative error 0.0", "E(MPCC)", "N^4"))


def test_an_unexpected_error_has_a_status_of_its_own(monkeypatch, capsys):
    monkeypatch.delattr(scf.hf, "kernel")
    assert main(["run", *WATER]) == 3
    assert "Traceback" in capsys.readouterr().err


def box_of_water(path, count):
    corners = 3.1 * np.array(np.unravel_index(range(count), (12, 12, 12))).T
    path.write_text("".join("{} {} {} {}\n".format(name, *(x + xyz)) for x in corners for name, xyz in ONE_WATER))
    return str(path)


@pytest.mark.slow
def test_a_large_molecule_is_costed_and_refused_without_an_scf(tmp_path, monkeypatch, capsys):
    monkeypatch.delattr(scf.hf, "kernel")
    arguments = [
        box_of_water(tmp_path / "box.xyz", 134),
        "--basis",
        "cc-pvdz",
        "--fragment",
        "0-2",
        "--natural",
        "none",
    ]
    assert main(["cost", *arguments, "--json"]) == 0
    printed = capsys.readouterr()
    sizes = json.loads(printed.out)["energy"]["sizes"]
    assert [sizes[x] for x in ("O", "V", "X", "O_F", "V_F")] == [5 * 134, 19 * 134, 84 * 134, 4, 2]
    assert "The report is for --max-memory" in printed.err
    assert main(["run", *arguments]) == 2
    assert "needs max_memory=" in capsys.readouterr().err


def test_a_reader_that_leaves_early_is_no_error():
    command = [sys.executable, "-m", "tnmpcc", "cost", geometry("water-1"), "--basis", "sto-3g"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        process.stdout.close()
        assert "error" not in process.stderr.read().lower() and process.wait() == 141


def test_a_result_says_what_it_is_of_and_text_stays_text(tmp_path, capsys):
    (path := tmp_path / "\x1b[31mion.xyz").write_text(
        "3\ncharge=1 multiplicity=1\nI 0 0 0\nH 0 1.1 1.2\nH 0 -1.1 1.2\n"
    )
    arguments = ["run", str(path), "--basis", "lanl2dz,H=6-31g", "--frozen-core", "--fragment", "1", "--dipole"]
    assert main(arguments) == 0
    printed = capsys.readouterr()
    assert "\x1b" not in printed.out + printed.err
    for text in "H2I", "charge 1, spin 0", "lanl2dz,H=6-31g; 12 spherical", "ECP on I", "frozen core", "atoms 1 H":
        assert text in printed.out
    assert all(text in printed.out for text in ("above 0.0001", "local energy", "about the origin"))
    assert main([*arguments, "--json"]) == 0
    result = json.loads((printed := capsys.readouterr()).out)
    expected = {"basis": "lanl2dz,H=6-31g", "charge": 1, "spin": 0, "frozen_core": True, "fragment": [[1]]}
    assert result.items() >= (expected | {"natural": 1e-4, "energy": "local", "dipole_origin": [0, 0, 0]}).items()
    assert 0 < result["diagnostics"]["t1"] < result["diagnostics"]["d1"] < 0.1
    assert result["warnings"] == re.findall("tnmpcc: warning: (.*)", printed.err) != []


def test_an_output_may_not_be_a_basis_file(tmp_path, capsys):
    (basis := tmp_path / "basis.nw").write_text("H S\n1.0 1.0\n")
    (link := tmp_path / "link").hardlink_to(basis)
    assert main(["run", *WATER, "--basis", f"H={basis}", "--molden", str(link)]) == 2
    assert "would overwrite the input" in capsys.readouterr().err


def test_a_warning_that_differs_only_in_its_value_is_told_once(capsys):
    told = Warnings()
    texts = ["a 1.5.xyz: T1 is 0.031", "a 1.5.xyz: T1 is 0.032", "a 1.6.xyz: T1 is 0.032"]
    with told.collected() as first:
        for text in texts:
            told.show(text)
    with told.collected() as second:
        told.show(texts[0])
    assert re.findall("warning: (.*)", capsys.readouterr().err) == texts[::2]
    assert told.messages == first == texts
    assert second == texts[:1]
