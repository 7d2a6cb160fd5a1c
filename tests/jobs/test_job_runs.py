"""Checkpoints, failures, printed results and the commands of jobs."""

import json
import re

import h5py
import pytest
from ase import Atoms, units
from molecules import WATER, geometry, molecule
from qcelemental.models import AtomicResult, FailedOperation
from references import E_HF, RHOMBUS

import tnmpcc
from tnmpcc.ase import EnergyCalculator, MPCCCalculator
from tnmpcc.cli import main

H2 = "H 0 0 0; H 0 0 0.74"
FILES = {
    "h2.xyz": "2\n\nH 0 0 0\nH 0 0 0.74\n",
    "h.xyz": "1\nmultiplicity=2\nH 0 0 0\n",
    "scan.xyz": "".join(f"3\n\nH 0 0 0\nH 0 0 0.74\nHe 0 0 {z}\n" for z in (2.5, 3.5)),
    "broken.xyz": "2\n\nH 0 0 0\n",
}


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)

    def run(line, *more):
        status = main([*line.split(), *more])
        return status, *capsys.readouterr()

    return run


class Stop(Exception):
    pass


@pytest.mark.slow
def test_an_interrupted_job_repeats_nothing_that_had_finished(tmp_path):
    species = molecule(H2, "cc-pvdz"), [molecule("H 0 0 0", "cc-pvdz", spin=1)] * 2

    def job(callback, **options):
        return tnmpcc.reaction(*species, callback=callback, **options)

    begun = []
    expected = job(lambda state: begun.append((state["number"], state["step"].split(",")[0])), limit=True)
    seen = []

    def stop_at_each_new_step(state):
        step = state["number"], state["step"].split(",")[0]
        seen.append(step)
        if seen.count(step) == 1:
            raise Stop

    for _ in begun:
        with pytest.raises(Stop):
            job(stop_at_each_new_step, limit=True, chkfile=tmp_path / "job.h5")
    found = job(stop_at_each_new_step, limit=True, chkfile=tmp_path / "job.h5")
    assert found.delta == pytest.approx(expected.delta, abs=1e-8)
    # A step is told as it begins, so once in vain. A tile is told when it is done.
    assert {seen.count(step) for step in begun if "and the tiles" not in step[1]} == {1, 2}
    assert {seen.count(step) for step in begun if step[1].endswith("done")} == {1}
    assert job(pytest.fail, limit=True, chkfile=tmp_path / "job.h5").to_dict()["parts"] == found.to_dict()["parts"]


def test_a_checkpoint_serves_only_the_same_input(tmp_path):
    path = tmp_path / "job.h5"
    with h5py.File(path, "w") as file:
        file["mine"] = [1, 2]
    mol = molecule(H2, "6-31g")
    in_field = mol.RHF().density_fit()
    core = in_field.get_hcore()
    in_field.get_hcore = lambda *_: core + 0.02 * mol.intor("int1e_r")[2]
    cases = [
        (mol, {}),
        (mol, {"x2c": True}),
        (mol, {"natural": 1e-2, "domain": 1e-2}),
        (mol, {"site": [0]}),
        (mol, {"auxbasis": "cc-pvqz-ri"}),
        (molecule("H 0 0 0; H 0 0 0.7401", "6-31g"), {}),
        (mol.RHF().density_fit(), {}),
        (in_field, {}),
    ]
    for given, options in cases:
        stored = tnmpcc.energy(given, chkfile=path, **options).e_tot
        assert stored == pytest.approx(tnmpcc.energy(given, **options).e_tot, abs=1e-9), options
    with h5py.File(path) as file:
        assert list(file["mine"]) == [1, 2]
        assert all("format_version" in file[name].attrs for name in file if name != "mine")


def test_one_species_that_fails_does_not_lose_the_others():
    atom = molecule("H 0 0 0", "6-31g", spin=1)
    with pytest.raises(tnmpcc.ConvergenceError, match="reactant H2: the tiles did not all converge") as caught:
        tnmpcc.reaction(molecule(H2, "6-31g"), [atom, atom], max_cycle=0)
    assert [energy.e_tot for energy in caught.value.finished] == pytest.approx([-0.49823], abs=1e-4)


def test_the_json_of_an_energy_is_an_atomic_result(command):
    status, out, err = command("energy --basis 6-31g --json", str(geometry("water-1")))
    result = AtomicResult(**json.loads(out))
    expected = tnmpcc.energy(tnmpcc.read_molecule(geometry("water-1"), "6-31g"))
    assert status == 0
    assert result.return_result == result.properties.ccsd_prt_pr_total_energy == pytest.approx(expected.e_tot, abs=1e-9)
    assert result.molecule.nuclear_repulsion_energy() == pytest.approx(result.properties.nuclear_repulsion_energy)
    assert result.extras["error"] == pytest.approx(expected.error)
    assert "(1 of 1): Hartree-Fock in 6-31g" in err


def test_a_bad_file_among_many_is_told_first_and_loses_nothing(command):
    status, out, err = command("energy h2.xyz broken.xyz scan.xyz --basis 6-31g --json")
    first, failed, *frames = json.loads(out)
    assert status == 2
    assert err.startswith("tnmpcc: error: broken.xyz")
    assert "2 atoms are declared" in FailedOperation(**failed).error.error_message
    assert [AtomicResult(**x).molecule.name for x in (first, *frames)] == [
        "h2.xyz",
        *(f"scan.xyz, frame {n}" for n in "01"),
    ]
    assert frames[0]["return_result"] > frames[1]["return_result"]


def test_a_reaction_prints_a_table_in_both_units(command):
    status, out, _ = command("reaction h2.xyz --to h.xyz h.xyz --basis cc-pvdz --limit --checkpoint job.h5")
    rows = {
        name: re.findall(r"-?\d+\.\d+", line) for name, line in re.findall(r"^(HF|MP2|CCSD\S*) +([-\d].*)", out, re.M)
    }
    assert status == 0
    assert list(map(len, rows.values())) == [5, 5, 3, 3]
    kcal, kj = map(float, rows["CCSD(T)"][-2:])
    assert kj == pytest.approx(4.184 * kcal, abs=0.03)
    assert kcal == pytest.approx(109.5, abs=1.5)  # The exact depth of H2's well.
    assert "The basis has an error of its own" in " ".join(out.split())
    status, out, err = command(
        "reaction h2.xyz --to h.xyz h.xyz --basis cc-pvdz --limit --checkpoint job.h5 --format markdown"
    )
    assert (f"| {kcal:.2f} | {kj:.2f} |" in out, err) == (True, "")


def test_an_interaction_of_each_frame(command):
    status, out, _ = command("interaction scan.xyz --part 0-1 --basis 6-31g")
    expected = tnmpcc.interaction(tnmpcc.read_molecule("scan.xyz", "6-31g", frame=0), [0, 1])
    assert status == 0
    assert re.search(rf"scan.xyz, frame 0 +{expected.kcal_per_mol:.2f}", out.split("All results")[1])
    assert "<table>" in expected._repr_html_()
    assert AtomicResult(**expected.to_dict()["species"][1]["result"]).molecule.real.tolist() == [True, True, False]


def test_the_flags_for_an_ion_pair(command):
    flags = "--part 0 --part-charge 1 --part-spin 0 --allow-no-diffuse --json"
    status, out, _ = command(f"interaction h2.xyz --basis 6-31g {flags}")
    species = [x["result"] for x in json.loads(out)["species"]]
    assert status == 0
    assert [x["molecule"]["molecular_charge"] for x in species] == [0, 1, -1]
    assert species[1]["return_result"] == pytest.approx(0, abs=1e-12)


def test_cost_foresees_a_job_without_an_scf(command, monkeypatch):
    monkeypatch.delattr("tnmpcc.jobs.calculation.ensure_solved")
    status, out, _ = command("cost reaction h2.xyz --to h.xyz h.xyz --basis cc-pvdz --limit --json")
    steps = [(step["species"], step["name"], step["functions"]) for step in json.loads(out)["steps"]]
    assert status == 0
    assert {("h2.xyz", "MP2 and tiles in cc-pvdz", 10), ("h2.xyz", "MP2 in cc-pvqz", 60)} < set(steps)
    assert len(steps) == len(set(steps))
    assert "SCF in cc-pvqz" in command("cost h2.xyz --basis cc-pvdz --limit")[1]


@pytest.mark.filterwarnings("ignore:.*a single reference is doubtful")
def test_a_result_says_how_the_state_was_chosen_also_from_the_checkpoint(tmp_path):
    for _ in range(2):
        found = tnmpcc.energy(molecule(RHOMBUS, "cc-pvdz"), chkfile=tmp_path / "job.h5")
        (remark,) = found.to_dict()["extras"]["remarks"]
        assert f"at {E_HF['H4']:.6f} Eh, was left for a lower one" in remark
        assert "For H4, the first RHF solution" in str(found)


def test_the_json_of_each_file_has_the_warnings_from_reading_it(command, tmp_path):
    (tmp_path / "odd.xyz").write_text("2\n\nHe 0 0 0\nO 0 0 1.0\n")
    _, out, err = command("energy odd.xyz h2.xyz --basis sto-3g --json")
    odd, plain = (result["extras"]["warnings"] for result in json.loads(out))
    assert "reads as the element He" in odd[0]
    assert odd[0] in err
    assert not plain


def test_run_takes_a_solvent_and_x2c(command):
    status, out, _ = command("run h2.xyz --basis 6-31g --solvent water --x2c --stability skip --json")
    mf = molecule(H2, "6-31g").RHF().x2c().density_fit().PCM().run()
    assert (status, json.loads(out)["x2c"], json.loads(out)["solvent"]) == (0, True, 78.3553)
    assert json.loads(out)["e_hf"] == pytest.approx(mf.e_tot, abs=1e-8)


def test_calculators_take_any_molecule():
    with_triples, with_forces = EnergyCalculator("6-31g"), MPCCCalculator(basis="6-31g", verbose=0)
    water = Atoms(*zip(*WATER, strict=True))
    cation = Atoms("H2", [(0, 0, 0), (0, 0, 1.0)], info={"charge": 1, "multiplicity": 2})
    neutral = Atoms("H2", cation.positions)
    for atoms, options in (water, {}), (cation, {"charge": 1, "spin": 1}), (neutral, {}):
        mol = molecule(list(zip(atoms.symbols, atoms.positions, strict=True)), "6-31g", **options)
        assert with_triples.get_potential_energy(atoms) / units.Hartree == pytest.approx(
            tnmpcc.energy(mol).e_tot, abs=1e-8
        )
        if atoms is not water:
            assert with_forces.get_potential_energy(atoms) / units.Hartree == pytest.approx(
                with_triples.result.e_tot, abs=1e-5
            )
    assert with_forces.get_forces(neutral)[0, 2] > 1
    with pytest.raises(tnmpcc.InputError, match="1 electrons cannot have 0 unpaired"):
        with_triples.get_potential_energy(Atoms("H"))


@pytest.mark.slow
@pytest.mark.xdist_group("cluster")
def test_a_job_on_a_cluster():
    from distributed import Client, get_task_stream

    mol = molecule(H2, "cc-pvdz")
    options = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with Client(memory_limit="8GB", **options) as client, get_task_stream(client) as tasks:
        found = tnmpcc.energy(mol, limit=True, client=client)
    assert tasks.data
    assert found.e_tot == pytest.approx(tnmpcc.energy(mol, limit=True).e_tot, abs=1e-7)
