import errno
import os
import shutil
import signal
import subprocess
import sys
import tracemalloc

import h5py
import numpy as np
import pytest
from molecules import ROOT, crude_fits, geometry, mean_field, molecule, solved
from pyscf import lib, scf

from tnmpcc import AVAS, CP, MPCC, InputError, Orbitals, Tiled
from tnmpcc.factorizations.cp.als import ALS

pytestmark = crude_fits
FACTORS = {"ov": CP(20), "vv": CP(25)}
KILLED_RUN = """
import os, signal, sys, tnmpcc
from pyscf import gto, scf
from tnmpcc.solvers.fragment import FragmentSolver

solve, calls = FragmentSolver.solve, []

def dying(*arguments, **options):
    calls.append(1)
    if len(calls) == 4:
        os.kill(os.getpid(), signal.SIGKILL)
    return solve(*arguments, **options)

FragmentSolver.solve = dying
mf = scf.RHF(gto.M(atom=tnmpcc.read_xyz(sys.argv[1]), basis="6-31g", verbose=0)).density_fit().run(conv_tol=1e-11)
tnmpcc.MPCC(mf, tnmpcc.AVAS(), factors={"ov": tnmpcc.CP(20), "vv": tnmpcc.CP(25)}, chkfile=sys.argv[2]).run()
"""


@pytest.fixture
def mf():
    return mean_field("water-1", "6-31g")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


@pytest.fixture
def stored(path):
    """Three macro-iterations of water/6-31G with FACTORS, in format version 1."""
    return shutil.copy(ROOT / "tests" / "data" / "checkpoint-v1.h5", path)


def test_a_killed_run_resumes_to_the_same_energy_without_refitting(mf, path, monkeypatch):
    process = subprocess.run([sys.executable, "-c", KILLED_RUN, geometry("water-1"), path])
    assert process.returncode == -signal.SIGKILL
    whole = MPCC(mf, AVAS(), factors=FACTORS).run()
    monkeypatch.delattr(ALS, "start")
    resumed = MPCC(mf, AVAS(), factors=FACTORS, chkfile=path).run()
    assert resumed.converged
    assert resumed.e_corr == pytest.approx(whole.e_corr, abs=1e-7)
    assert resumed.cycles < whole.cycles
    assert [x.cycle for x in resumed.history.macro] == list(range(1, 4 + resumed.cycles))


def test_an_interrupt_between_two_fits_keeps_the_first(mf, path, monkeypatch):
    fitted = []

    def fit(self, integrals, fit=CP.fit):
        fitted.append(integrals.name)
        if fitted == ["ov", "vv"]:
            raise KeyboardInterrupt
        return fit(self, integrals)

    monkeypatch.setattr(CP, "fit", fit)
    with pytest.raises(KeyboardInterrupt):
        MPCC(mf, AVAS(), factors=FACTORS, chkfile=path).run()
    assert MPCC(mf, AVAS(), factors=FACTORS, chkfile=path).run().converged
    assert fitted == ["ov", "vv", "vv"]


def test_format_version_1_opens_whole_whatever_the_orbitals_signs(mf, stored, monkeypatch):
    monkeypatch.delattr(ALS, "start")
    cc = MPCC(mf, AVAS(), factors=FACTORS, chkfile=stored, mo_coeff=mf.mo_coeff * (-1.0) ** np.arange(13)).run()
    assert cc.converged
    assert [fit["rank"] for fit in cc.fits.values()] == [20, 25]
    third, fourth = cc.history.macro[2:4]
    assert fourth.step_norm < third.step_norm < 2e-3
    assert cc.history.macro[-1].fragment_energy == pytest.approx(third.fragment_energy, abs=1e-4)


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_gives_every_fragment_its_doubles(mf, path, version):
    """The files are of converged runs."""
    shutil.copy(ROOT / "tests" / "data" / f"checkpoint-v{version}-fragments.h5", path)
    fragments = [Orbitals([4], [0, 3]), Orbitals([1, 3], [1]), Orbitals([2], [2, 5])]
    with h5py.File(path) as file:
        assert file["tnmpcc"].attrs["format_version"] == version
    cc = MPCC(mf, fragments, chkfile=path).run()
    assert cc.cycles <= 2 and len(cc.history.macro) > 7 and cc.history.macro[7].step_norm < 1e-6
    assert cc.e_corr == pytest.approx(MPCC(mf, fragments).run().e_corr, abs=1e-7)


def test_a_finished_run_needs_one_more_iteration_and_other_ranks_are_refitted(mf, path):
    first = MPCC(mf, AVAS(), factors=FACTORS, chkfile=path).run()
    assert MPCC(mf, AVAS(), factors=FACTORS, chkfile=path).run().cycles == 1
    larger = MPCC(mf, AVAS(), factors={**FACTORS, "vv": CP(30)}, chkfile=path).run()
    assert (larger.fits["vv"]["rank"], larger.fits["ov"]["sweeps"]) == (30, 0)
    assert larger.e_corr != first.e_corr


def truncate(path):
    os.truncate(path, os.path.getsize(path) // 2)


def renumber(path):
    with h5py.File(path, "r+") as file:
        file["tnmpcc"].attrs["format_version"] = 99


def flip_a_bit(path):
    with h5py.File(path) as file:
        offset = file["tnmpcc/t1"].id.get_chunk_info(0).byte_offset
    data = bytearray(path.read_bytes())
    data[offset + 20] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "make", "message"),
    [
        (None, lambda mf: MPCC(solved(molecule()), AVAS()), "another molecule, geometry or basis"),
        (None, lambda mf: MPCC(mean_field(), AVAS()), "another molecule, geometry or basis"),
        (None, lambda mf: MPCC(solved(molecule("water-1", charge=2)), AVAS()), "another molecule, geometry or basis"),
        (None, lambda mf: MPCC(mf, AVAS(), auxbasis="cc-pvtz-ri"), "another molecule, geometry or basis"),
        (None, lambda mf: MPCC(mf, AVAS(atoms=[1])), "another fragment"),
        (None, lambda mf: MPCC(mf, Orbitals([1, 2, 3, 4], [0, 1])), "another fragment"),
        (None, lambda mf: MPCC(mf, AVAS(), frozen=1), "another mean field or frozen core"),
        (truncate, MPCC, "truncated"),
        (flip_a_bit, MPCC, "damaged"),
        (renumber, MPCC, "format version 99"),
    ],
)
def test_foreign_and_damaged_checkpoints_are_refused_and_left_untouched(mf, stored, damage, make, message):
    if damage:
        damage(stored)
    before = stored.read_bytes()
    with pytest.raises(InputError, match=message):
        make(mf).run(chkfile=stored)
    assert stored.read_bytes() == before


def test_a_full_disk_keeps_the_last_good_checkpoint_and_the_run_goes_on(mf, stored, monkeypatch):
    def full(descriptor):
        os.ftruncate(descriptor, 100)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = stored.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="No space left.*last good one is kept"):
        assert MPCC(mf, AVAS(), factors=FACTORS, chkfile=stored).run().converged
    assert stored.read_bytes() == before
    assert os.listdir(stored.parent) == [stored.name]


def test_pyscfs_data_in_a_shared_file_survives(path):
    mf = scf.RHF(molecule()).run(chkfile=str(path))
    MPCC(mf, AVAS(), chkfile=mf.chkfile).run()
    np.testing.assert_array_equal(lib.chkfile.load(mf.chkfile, "scf/mo_coeff"), mf.mo_coeff)
    assert lib.chkfile.load_mol(mf.chkfile).nao == 13
    assert MPCC(mf.run(), AVAS(), chkfile=mf.chkfile).run().cycles <= 2


def test_a_file_that_the_caller_holds_open_is_refused_and_keeps_later_writes(mf, path):
    with h5py.File(path, "w") as file:
        with pytest.raises(InputError, match="holds it open for writing"):
            MPCC(mf, AVAS(), chkfile=path).run()
        file["later"] = 1
    with h5py.File(path) as file:
        assert list(file) == ["later"]
        assert MPCC(mf, AVAS(), chkfile=path).run().converged


def test_a_file_that_is_opened_during_the_run_keeps_its_writes(mf, path):
    opened = []
    with pytest.warns(UserWarning, match="could not be updated .*open for writing"):
        MPCC(mf, AVAS(), chkfile=path, callback=lambda _: opened or opened.append(h5py.File(path, "a"))).run()
    with opened[0] as file:
        file["later"] = 1
    with h5py.File(path) as file:
        assert list(file) == ["later", "tnmpcc"]


def test_a_locked_file_is_called_locked(mf, stored):
    script = "import h5py, sys; file = h5py.File(sys.argv[1], 'a'); print(flush=True); sys.stdin.read()"
    with subprocess.Popen(
        [sys.executable, "-c", script, stored], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        with pytest.raises(InputError, match="locked by another process"):
            MPCC(mf, AVAS(), chkfile=stored).run()


def test_a_file_that_the_caller_reads_in_swmr_mode_is_used(mf, path):
    with h5py.File(path, "w", libver="latest") as file:
        file["data"] = 1
    with h5py.File(path, swmr=True) as file:
        assert MPCC(mf, AVAS(), chkfile=path).run().converged
        assert file["data"][()] == 1
    assert MPCC(mf, AVAS(), chkfile=path).run().cycles <= 2


@pytest.mark.parametrize("driver", ["core", "stdio"])
def test_a_writer_is_seen_whatever_its_driver(mf, stored, driver):
    with h5py.File(stored, "a", driver=driver), pytest.raises(InputError, match="holds it open for writing"):
        MPCC(mf, AVAS(), chkfile=stored).run()


@pytest.mark.skipif(not os.path.isdir("/proc"), reason="only Linux shows the files of other processes")
def test_another_process_that_writes_in_swmr_mode_is_named(mf, path):
    script = (
        "import h5py, sys; file = h5py.File(sys.argv[1], 'w', libver='latest'); file.swmr_mode = True; input('\\n')"
    )
    with subprocess.Popen([sys.executable, "-c", script, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with pytest.raises(InputError, match=f"the process {other.pid} holds it open for writing"):
            MPCC(mf, AVAS(), chkfile=path).run()
        other.communicate(b"\n")


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"tnmpcc": h5py.ExternalLink("run.h5", "/tnmpcc")}, "link to data that is not in this file"),
        ({"x": h5py.ExternalLink("run.h5", "/"), "tnmpcc": h5py.SoftLink("/x/tnmpcc")}, "not in this file"),
        ({"tnmpcc": h5py.SoftLink("/gone")}, "link to data that is not in this file"),
        ({"tnmpcc": h5py.SoftLink("/tnmpcc")}, "too many links"),
        ({"tnmpcc": [1, 2, 3]}, "other data under the name 'tnmpcc'"),
    ],
)
def test_a_link_out_of_the_file_or_other_data_in_our_place_is_called_that(mf, stored, entries, message):
    with h5py.File(path := stored.with_name("links.h5"), "w") as file:
        file.update(entries)
    before = path.read_bytes(), stored.read_bytes()
    with pytest.raises(InputError, match=message):
        MPCC(mf, AVAS(), chkfile=path).run()
    assert (path.read_bytes(), stored.read_bytes()) == before


def test_a_link_within_the_file_is_read_and_its_target_stays(mf, stored):
    with h5py.File(stored, "a") as file:
        file.move("tnmpcc", "runs/first")
        file["tnmpcc"] = h5py.SoftLink("/runs/first")
    cc = MPCC(mf, AVAS(), factors=FACTORS, chkfile=stored).run()
    with h5py.File(stored) as file:
        assert file["runs/first/history"][()].count(b'"macro"') == 3
        assert file["tnmpcc/history"][()].count(b'"macro"') == 3 + cc.cycles


@pytest.mark.slow
def test_links_and_large_data_stay_as_they_are_without_passing_through_memory(mf, path):
    with h5py.File(path, "w") as file:
        file["hard"] = file.create_dataset("data", data=np.arange(5e6))
        file["soft"], file["dangling"] = h5py.SoftLink("/data"), h5py.SoftLink("/nothing")
        file["outside"] = h5py.ExternalLink("elsewhere.h5", "/x")
        file.attrs["reference"] = file["data"].ref
    tracemalloc.start()
    MPCC(mf, AVAS(), chkfile=path).run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6 < path.stat().st_size < 40.5e6
    with h5py.File(path) as file:
        assert file["hard"] == file["data"] == file[file.attrs["reference"]]
        assert [file.get(x, getlink=True).path for x in ("soft", "dangling", "outside")] == ["/data", "/nothing", "/x"]
        np.testing.assert_array_equal(file["soft"], np.arange(5e6))
    assert MPCC(mf, AVAS(), chkfile=path).run().cycles == 1


def test_an_update_keeps_the_files_permissions(mf, stored):
    stored.chmod(0o640)
    MPCC(mf, AVAS(), factors=FACTORS, chkfile=stored).run()
    assert stored.stat().st_mode & 0o777 == 0o640


def test_a_checkpoint_of_the_valence_fragment_names_the_way_to_open_it(mf, stored):
    before = stored.read_bytes()
    with pytest.raises(InputError, match=r"used to be the default.*pass AVAS\(\).*--natural none"):
        MPCC(mf, chkfile=stored).run()
    assert stored.read_bytes() == before


def test_natural_orbitals_that_an_earlier_release_cut_by_avas_serve_as_a_start(path):
    """The file is of a converged run, whose fragment and domain were smaller."""
    shutil.copy(ROOT / "tests" / "data" / "checkpoint-v2-natural.h5", path)
    mf, fragment = mean_field("water-2", "6-31g"), AVAS([0, 1, 2], natural=1e-3)
    with pytest.raises(InputError, match="another"):
        MPCC(mf, AVAS([3, 4, 5], natural=1e-3), domain=1e-5, chkfile=path).run()
    fresh, resumed = (MPCC(mf, fragment, domain=1e-5, chkfile=x).run() for x in (None, path))
    assert resumed.e_corr == pytest.approx(fresh.e_corr, abs=1e-7)
    assert resumed.history.macro[-resumed.cycles].step_norm < fresh.history.macro[0].step_norm
    assert len(resumed.history.macro) > resumed.cycles
    with pytest.raises(InputError, match="another fragment"):
        MPCC(mf, AVAS([0, 1, 2], natural=1e-2), domain=1e-5, chkfile=path).run()


def test_a_second_run_on_one_checkpoint_is_refused(mf, path):
    def second_run(state):
        for kind in MPCC, Tiled:
            with pytest.raises(InputError, match="in use by another run"):
                kind(mf, chkfile=path).run()
        tried.append(state)

    tried = []
    assert MPCC(mf, chkfile=path, callback=second_run).run().cycles == len(tried)
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.skipif(not os.path.isdir("/proc"), reason="only Linux shows the files of other processes")
def test_a_writer_that_takes_no_lock_is_seen(mf, path):
    script = "import h5py, sys; file = h5py.File(sys.argv[1], 'w'); file.flush(); input('\\n')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    environment = os.environ | {"HDF5_USE_FILE_LOCKING": "FALSE"}
    with subprocess.Popen([sys.executable, "-c", script, path], env=environment, **pipes) as other:
        other.stdout.readline()
        with pytest.raises(InputError, match=f"process {other.pid} holds it open for writing"):
            MPCC(mf, chkfile=path).run()
        other.communicate(b"\n")


def test_a_pipe_is_neither_read_nor_replaced(mf, path):
    os.mkfifo(path)
    for write in lambda: MPCC(mf, chkfile=path).run(), lambda: MPCC(mf).write_molden(path):
        with pytest.raises(InputError, match="not a plain file"):
            write()
    assert path.is_fifo()


def test_pyscfs_own_temporary_file_serves_as_a_checkpoint():
    mf = scf.RHF(molecule()).run()
    assert MPCC(mf, chkfile=mf.chkfile).run().cycles > MPCC(mf, chkfile=mf.chkfile).run().cycles
