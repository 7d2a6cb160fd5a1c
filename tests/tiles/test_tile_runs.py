"""A tiled run's checkpoint, cluster, memory, progress, refusals and command."""

import io
import json
import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
from contextlib import nullcontext
from dataclasses import replace
from types import SimpleNamespace

import h5py
import pytest
from distributed import Client, LocalCluster
from molecules import ROOT, geometry, mean_field, molecule, solved
from pyscf import lib
from threadpoolctl import threadpool_limits

from tnmpcc import ConvergenceError, InputError, MemoryLimitError, Tiled
from tnmpcc.cli import main
from tnmpcc.executor.threads import thread_count
from tnmpcc.solvers.records.checkpoint import open_checkpoint
from tnmpcc.tiles import calculation, scheduling
from tnmpcc.tiles.domains import mp2_and_tiles
from tnmpcc.tiles.estimate import Estimate
from tnmpcc.tiles.finished import StoredTiles
from tnmpcc.tiles.groups import tile_atoms
from tnmpcc.tiles.tile import solve_tile

CRUDE = {"natural": 1e-3, "domain": 1e-4, "frozen": 3}
COMMAND = [str(geometry("water-3")), "--basis", "6-31g", "--tiles", "--frozen-core"]
CRUDE_FLAGS = ["--natural", "1e-3", "--domain", "1e-4"]


@pytest.fixture(scope="module")
def mf():
    return mean_field("water-3", "6-31g")


@pytest.fixture(scope="module")
def plain(mf):
    return Tiled(mf, **CRUDE).run()


def assert_same(cc, plain):
    assert cc.converged
    assert (cc.e_tot, cc.ccsd_t()) == pytest.approx((plain.e_tot, plain.ccsd_t()), abs=2e-8)


@pytest.mark.slow
def test_a_killed_run_goes_on_where_it_stopped(mf, plain, tmp_path):
    script = f"""
import os, tnmpcc, molecules
kill = lambda state: state["done"] == 2 and os.kill(os.getpid(), 9)
mf = molecules.mean_field("water-3", "6-31g")
tnmpcc.Tiled(mf, chkfile={str(tmp_path / "x.h5")!r}, callback=kill, **{CRUDE}).run()
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT / "tests").returncode == -signal.SIGKILL
    cc = Tiled(mf, chkfile=tmp_path / "x.h5", callback=(states := []).append, **CRUDE).run()
    assert_same(cc, plain)
    assert [(x["done"], x["total"], x["seconds_left"]) for x in states] == [(3, 3, 0)]
    assert "mp2" not in cc.run().timings
    assert_same(cc, plain)
    cc.run(conv_tol=1e-8)
    assert len(states) == 4


def test_a_stored_tile_whose_triples_lack_their_extrapolation_runs_again(mf, plain, tmp_path):
    cc = Tiled(mf, chkfile=(path := tmp_path / "x.h5"), **CRUDE).run()
    with open_checkpoint(path, StoredTiles, print) as checkpoint:
        stored = checkpoint.stored
        del stored.record["runs"][0]["tiles"]["1"]["result"]["e_t_extrapolated"]
        checkpoint.save(stored)
    assert_same(cc.run(callback=(states := []).append), plain)
    assert [x["tile"].number for x in states] == [1]


def test_a_checkpoint_of_format_2_opens_whole(mf, tmp_path):
    path = shutil.copy(ROOT / "tests" / "data" / "tiles-v2.h5", tmp_path)
    as_stored = CRUDE | {"conv_tol_normt": 3.34e-3}
    resumed = Tiled(mf, chkfile=path, callback=(states := []).append, **as_stored).run()
    plain = Tiled(mf, **as_stored).run()
    assert not states
    assert (resumed.e_corr, resumed.ccsd_t()) == pytest.approx((plain.e_corr, plain.ccsd_t()), abs=1e-7)


def test_a_checkpoint_of_format_1_opens_and_one_of_another_calculation_is_refused(mf, tmp_path):
    path, stored = shutil.copy(ROOT / "tests" / "data" / "tiles-v1.h5", tmp_path), CRUDE | {"triples_natural": 1e-4}
    with h5py.File(path) as file:
        before = json.loads(file["tnmpcc_tiles/record"][()].tobytes())
    with pytest.warns(UserWarning, match=r"tiles \[1, 2\] are from a checkpoint of an earlier release"):
        cc = Tiled(mf, chkfile=path, callback=(states := []).append, **stored).run()
    plain = Tiled(mf, **stored).run()
    assert len(states) == 1
    assert cc.e_mp2 == before["e_mp2"]
    assert [(x.gain, x.e_t) for x in cc.tile_results[1:]] == [
        (before["tiles"][number]["result"]["gain"], before["tiles"][number]["result"]["e_t"]) for number in "12"
    ]
    assert cc.tile_results[0].gain == pytest.approx(plain.tile_results[0].gain, abs=2e-8)
    assert [x.atoms for x in cc.tile_results] == [x.atoms for x in plain.tile_results]
    with pytest.warns(UserWarning, match="earlier release"):
        assert cc.run(triples=False).tile_results[0].e_t is None
    assert "mp2" not in cc.timings
    others = {
        "other thresholds, natural=0.001": Tiled(mf, frozen=3),
        "frozen core": Tiled(mf, **CRUDE | {"frozen": 0}),
        "other tiles": Tiled(mf, [range(9)], **CRUDE),
        "another molecule": Tiled(mean_field("water-1", "6-31g")),
    }
    for message, other in others.items():
        with pytest.raises(InputError, match=message):
            other.run(chkfile=path)


@pytest.mark.slow
def test_a_tile_that_does_not_converge_is_named_and_is_not_kept(mf, plain, tmp_path):
    with pytest.warns(UserWarning, match=r"tile 1 \(atoms 3 O, 4 H, 5 H\): max_cycle=1"):
        cc = Tiled(mf, max_cycle=1, chkfile=tmp_path / "x.h5", **CRUDE).run()
    assert not (cc.converged or cc.tile_results[1].converged)
    with pytest.raises(ConvergenceError, match="tile 0"):
        cc.ccsd_t()
    assert_same(cc.run(max_cycle=50), plain)


@pytest.mark.slow
def test_triples_after_a_run_without_them_and_the_log(mf, plain):
    cc = Tiled(mf, triples=False, verbose=4, stdout=(log := io.StringIO()), **CRUDE).run()
    assert cc.tile_results[0].e_t is None
    assert "1 of 3 tiles done, about 0:00:" in log.getvalue()
    assert_same(cc := pickle.loads(pickle.dumps(cc.set(verbose=0))), plain)
    assert cc.reset(molecule("water-1")).e_tot is None
    assert cc.run(frozen=1).e_tot == pytest.approx(Tiled(solved(cc.mol), **CRUDE | {"frozen": 1}).run().e_tot, abs=1e-6)


@pytest.mark.parametrize("kill", [False, True], ids=["steady", "all workers are killed"])
@pytest.mark.xdist_group("cluster")
@pytest.mark.slow
def test_on_a_cluster(mf, plain, kill):
    options = {"threads_per_worker": 1, "memory_limit": "2GB", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        victims, finished, sent = list(client.run(os.getpid).values()) * kill, [], []

        def callback(state):
            if not kill:
                sent.append(sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values()))
            finished.append(state["tile"].number)
            while victims:
                os.kill(victims.pop(), signal.SIGKILL)

        assert_same(Tiled(mf, client=client, callback=callback, **CRUDE).run(), plain)
        assert sorted(finished) == [0, 1, 2]
        if not kill:
            assert sent[0] > 1e5 > sent[-1] - sent[0]  # MP2 has run on the workers, and the tiles need no traffic.


@pytest.mark.parametrize(("count", "workers"), [(8, 2), (12, 2), (12, 3), (30, 2), (30, 4), (60, 8)])
def test_workers_get_equal_work_from_unequal_tiles(count, workers, monkeypatch):
    """The tiles of a chain grow from its ends to its middle."""
    monkeypatch.setattr(scheduling, "table_bytes", lambda *_: 1)
    works = [min(n + 1, count - n) ** 2 for n in range(count)]
    tiles = [SimpleNamespace(number=n, work=x, fitting_atoms=set(range(n - 3, n + 4))) for n, x in enumerate(works)]
    waiting = scheduling._Waiting(None, tiles, 1e9)
    batches = list(iter(lambda: waiting.next_batch(workers), []))
    loads = [0] * workers
    for batch in batches:
        loads[loads.index(min(loads))] += sum(tile.work for tile in batch)
    assert sorted(tile.number for batch in batches for tile in batch) == list(range(count))
    assert max(loads) < 1.05 * sum(works) / workers


@pytest.mark.parametrize("on_dask", [False, True])
@pytest.mark.slow
def test_a_tile_that_does_not_fit_is_refused_before_it_iterates_with_a_figure_for_all(mf, plain, monkeypatch, on_dask):
    monkeypatch.setattr(lib, "current_memory", lambda: (0, 0))
    monkeypatch.setattr(Estimate, "refuse_early", lambda *_, **__: None)
    monkeypatch.setattr(calculation, "mp2_and_tiles", with_ample_memory)
    monkeypatch.setattr(calculation, "WORKER_BYTES", 30e6)
    options = {"n_workers": 1, "processes": False, "memory_limit": 0, "dashboard_address": None}
    with Client(**options, host="127.0.0.1", protocol="tcp") if on_dask else nullcontext() as client:
        cc = Tiled(mf, client=client, max_memory=30.2, callback=lambda _: pytest.fail("a tile has run"), **CRUDE)
        with pytest.raises(MemoryLimitError, match=r"tile \d needs (max_memory=)?\d+ MB") as refusal:
            cc.run()
        assert_same(cc.run(max_memory=refusal.value.needed, callback=None), plain)


def with_ample_memory(reference, settings, numbers, options, budget, *rest):
    return mp2_and_tiles(reference, settings, numbers, options, replace(budget, max_memory=4000), *rest)


@pytest.mark.parametrize(
    ("name", "flags", "cap", "is_refused"),
    [
        ("alkane-2", "--charge 1 --spin 1 --reference rohf --stability skip", 400, False),
        ("alkane-2", "--triples", 100, True),
    ],
)
@pytest.mark.slow
def test_equal_tiles_get_one_verdict_and_the_advised_figure_works(name, flags, cap, is_refused):
    def run(megabytes):
        command = [sys.executable, "-m", "tnmpcc", "run", geometry(name), "--basis", "cc-pvdz", "--tiles"]
        return subprocess.run([*command, *flags.split(), "--max-memory", megabytes], capture_output=True, text=True)

    first = run(str(cap))
    assert first.returncode == 2 * is_refused
    if is_refused:
        assert run(re.search(r"max_memory=(\d+)", first.stderr)[1]).returncode == 0


@pytest.mark.slow
def test_the_peak_stays_within_max_memory():
    script = """
import tnmpcc
from molecules import molecule, solved
mf = solved(molecule("alkane-3", "cc-pvdz", max_memory=250))
open("/proc/self/clear_refs", "w").write("5")
assert tnmpcc.Tiled(mf, max_memory=380, natural=1e-3, domain=1e-5).set_frozen().run().converged
print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024 / 1e6)
"""
    output = subprocess.run([sys.executable, "-c", script], cwd=ROOT / "tests", capture_output=True, check=True)
    assert float(output.stdout) <= 380


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tiles": [[0, 1], [1, 2]]}, "atom 1 is in two"),
        ({"tiles": [[0, 1]]}, "none has the atoms 2 H"),
        ({"tiles": [[0, 1, 2, 3]]}, "out of range"),
        ({"tiles": [[0, 1, 2], []]}, "tile 1 has no atoms"),
        ({"tiles": [0, 1, 2]}, "must be a list"),
        ({"tiles": "tight"}, "lists of atoms"),
        ({"site": [3]}, "out of range"),
        ({"site": []}, "no atoms"),
        ({"site": 0}, "must be a list"),
        ({"site": [0], "bonds": -1}, "from zero up"),
        ({"accuracy": "medium"}, "'loose' or"),
        ({"natural": -1}, "from zero up"),
        ({"natural": 1e-6, "domain": 1e-4}, "must not exceed"),
        ({"triples": 1e-5}, "triples_natural"),
        ({"conv_tol": 0}, "positive"),
        ({"naturals": 1e-4}, "Did you mean 'natural'"),
        ({"factors": "cp"}, "no option"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        Tiled(molecule().RHF(), **options)


@pytest.mark.slow
def test_what_cannot_work_is_refused_before_the_scf(tmp_path):
    (tmp_path / "damaged.h5").write_text("no HDF5")
    cc = Tiled(molecule("alkane-20", "cc-pvtz").RHF(), max_memory=900)
    with pytest.raises(MemoryLimitError, match="max_memory="):
        cc.run()
    with pytest.raises(InputError, match="damaged"):
        cc.run(chkfile=tmp_path / "damaged.h5")
    cc.thresh = 1e-4
    with pytest.raises(InputError, match="no option 'thresh'"):
        cc.kernel()
    assert cc._scf.mo_coeff is None


def test_the_command(plain, capsys):
    assert main(["run", *COMMAND, *CRUDE_FLAGS, "--triples", "--json"]) == 0
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    assert result["e_tot_t"] == pytest.approx(plain.e_tot + plain.ccsd_t(), abs=1e-6)
    assert [x["sizes"] for x in result["tiles"]] == [x.sizes for x in plain.tile_results]
    assert "2 of 3 tiles done, about" in printed.err


@pytest.mark.slow
def test_the_commands_other_flags(mf, capsys, tmp_path):
    groups, more = ["--fragment", "0-5", "--fragment", "6-8"], ["--accuracy", "loose", "--triples-natural", "3e-4"]
    assert main(["run", *COMMAND, *groups, *more, "--checkpoint", str(tmp_path / "x.h5")]) == 0
    printed = capsys.readouterr().out
    cc = Tiled(mf, [range(6), range(6, 9)], accuracy="loose", triples_natural=3e-4, frozen=3).run()
    assert float(printed.split("E(MPCC(T))")[1].split()[0]) == pytest.approx(cc.e_tot + cc.ccsd_t(), abs=1e-6)
    assert "atoms 6 O, 7 H, 8 H" in printed
    assert (tmp_path / "x.h5").exists()
    assert main(["run", *COMMAND, *CRUDE_FLAGS, "--max-cycle", "1"]) == 1
    assert "H   NOT CONVERGED" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", *COMMAND, "--gradient"], "no exact derivatives"),
        (["optimize", *COMMAND], "no exact derivatives"),
        (["run", *COMMAND, "--bonds", "1"], "it needs one: give site"),
        (["run", *COMMAND[:3], "--site", "0"], "--site picks some of the --tiles"),
        (["run", *COMMAND, "--fragment", "0-2"], "must cover"),
        (["run", *COMMAND[:3], "--accuracy", "tight"], "that of --tiles"),
        pytest.param(
            ["run", str(geometry("alkane-20")), "--basis", "cc-pvtz", "--tiles", "--max-memory", "900"],
            "max_memory=",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_command_refuses_before_the_scf(arguments, message, capsys, monkeypatch):
    monkeypatch.delattr("tnmpcc.cli.hartree_fock.solve")
    assert main(arguments) == 2
    assert message in capsys.readouterr().err


def in_field(strength):
    mf = molecule("C 0 0 0; O 0 0 1.13").RHF()
    core = mf.get_hcore() + strength * mf.mol.intor("int1e_r")[2]
    return mf.set(get_hcore=lambda *_: core).run(conv_tol=1e-12)


def test_a_checkpoint_keeps_each_hamiltonian_apart(tmp_path):
    options = {"natural": 1e-2, "frozen": 2, "triples": False}
    fields = in_field(1e-5), in_field(-1e-5)
    first, second = (Tiled(mf, chkfile=tmp_path / "x.h5", **options).run() for mf in fields)
    assert second.e_corr == pytest.approx(Tiled(fields[1], **options).run().e_corr, abs=1e-9)
    assert abs(first.e_corr - second.e_corr) > 1e-6
    again = Tiled(in_field(1e-5), chkfile=tmp_path / "x.h5", **options).run()
    assert (again.e_corr, "mp2" in again.timings) == (first.e_corr, False)


def test_later_triples_are_those_of_the_last_run_or_are_refused():
    mf, log = solved(molecule()), io.StringIO()
    expected = Tiled(mf, natural=1e-3, frozen=1, verbose=3, stdout=log).run()
    assert f"with (T) = {expected.e_tot + expected.ccsd_t():.9f}"[:-1] in log.getvalue()
    assert_same(Tiled(mf, natural=1e-3, frozen=1, triples=False).run().set(frozen=0), expected)
    cc = Tiled(mf, natural=1e-3, frozen=1, triples=False).run()
    mf.reset(mf.mol.set_geom_(1.1 * mf.mol.atom_coords(unit="Angstrom"))).run()
    with pytest.raises(InputError, match="has changed since"):
        cc.ccsd_t()
    assert cc.e_tot == pytest.approx(expected.e_tot, abs=1e-9)


def test_a_site_has_its_own_tiles_and_a_larger_one_computes_only_the_new(mf, plain, tmp_path):
    cc = Tiled(mf, site=[4], chkfile=tmp_path / "x.h5", callback=(states := []).append, **CRUDE).run()
    (tile,) = cc.tile_results
    assert (tile.number, tile.atoms, cc.error) == (1, (3, 4, 5), tile.error)
    assert cc.e_corr == pytest.approx(plain.e_mp2 + plain.tile_results[1].gain, abs=2e-8)
    assert cc.ccsd_t() == pytest.approx(plain.tile_results[1].e_t, abs=2e-8)
    assert_same(cc.run(site=None), plain)
    assert [(x["done"], x["total"]) for x in states] == [(1, 1), (2, 3), (3, 3)]
    assert [x.number for x in cc.run(site=[0]).tile_results] == [0] and "mp2" not in cc.timings


def test_a_site_grows_along_bonds():
    mol = molecule("alkane-6", "sto-3g")
    groups = tile_atoms(mol, None)
    carbons = [next(atom for atom in group if mol.elements[atom] == "C") for group in groups]
    hydrogen = next(atom for atom in groups[2] if atom != carbons[2])
    for site, bonds, expected in [(carbons[2], 0, [2]), (carbons[2], 2, [0, 1, 2, 3, 4]), (hydrogen, 2, [1, 2, 3])]:
        cc = Tiled(mol.RHF(), site=[site], bonds=bonds)
        assert cc._settings().wanted == expected
    assert cc.cost_report().to_dict()["triples"]["evaluations"] == 3


def test_the_flags_of_a_site(plain, capsys):
    assert main(["run", *COMMAND, *CRUDE_FLAGS, "--site", "7", "--bonds", "1", "--triples", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["site"], result["bonds"], result["fragment"]) == ([7], 1, [[6, 7, 8]])
    assert result["e_corr"] == pytest.approx(plain.e_mp2 + plain.tile_results[2].gain, abs=1e-6)
    assert result["error"] == pytest.approx(plain.tile_results[2].error, rel=1e-3)


@pytest.mark.parametrize(("tiles_that_fit", "at_once"), [(10, 2), (2, 1)])
def test_tiles_run_side_by_side_if_each_has_ample_memory(mf, plain, monkeypatch, tiles_that_fit, at_once):
    threads = []

    def counted(*arguments):
        threads.append(thread_count())
        return solve_tile(*arguments)

    monkeypatch.setattr(scheduling, "solve_tile", counted)
    monkeypatch.setattr(lib, "current_memory", lambda: (0, 0))
    monkeypatch.setattr(calculation, "ample_for_a_tile", lambda *_: 4e9 / tiles_that_fit)
    with threadpool_limits(2):
        assert_same(Tiled(mf, max_memory=4000, **CRUDE).run(), plain)
    assert threads[:2] == [2 // at_once] * 2
