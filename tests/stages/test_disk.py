"""Temporary files, and disks that are missing or full."""

import errno
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager

import h5py
import pytest
from molecules import geometry, mean_field, molecule, solved
from pyscf import lib

import tnmpcc
from tnmpcc import AVAS, MPCC, InputError, MemoryLimitError
from tnmpcc.executor import DiskArray
from tnmpcc.stages.plans import planning, reuse


@pytest.fixture
def mf():
    return mean_field("water-1", "cc-pvtz")


@pytest.fixture
def scratch(mf, tmp_path, monkeypatch):
    """The directory for temporary files, with J_vv sent there however small it is."""
    (directory := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(lib.param, "TMPDIR", str(directory))
    monkeypatch.setattr(reuse, "_RECENT", [])
    monkeypatch.setattr(planning, "RESIDENT_SHARE", 0)
    return directory


@contextmanager
def largest_file(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_temporary_files_go_away_after_an_error(mf, scratch, monkeypatch):
    made, make = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **options: made.append(make(**options)) or made[-1])

    def fail(_):
        assert [os.fstat(file.fileno()).st_size for file in made if not file.closed] == [8 * 141 * 53**2]
        raise RuntimeError("stop")

    with pytest.raises(RuntimeError, match="stop"):
        MPCC(mf, AVAS(), callback=fail).run()
    assert all(file.closed for file in made)
    assert not list(scratch.iterdir())


def test_a_limit_on_files_is_refused_before_the_integrals_and_auto_avoids_it(mf, scratch, monkeypatch):
    with largest_file(1_000_000):
        with pytest.raises(MemoryLimitError, match=f"4 MB are needed in {scratch} .* at most 1 MB.*PYSCF_TMPDIR"):
            MPCC(mf, AVAS()).run()
        assert list(MPCC(mf, AVAS(), factors="auto").run().fits) == ["vv"]


@pytest.mark.parametrize("when", ["before", "during"])
def test_a_quota_is_named_and_the_checkpoint_stays_whole(mf, scratch, tmp_path, monkeypatch, when):
    def over_quota(*_):
        raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))

    with pytest.warns(UserWarning, match="max_cycle=1"):
        MPCC(mf, AVAS(), chkfile=tmp_path / "run.h5", max_cycle=1).run()
    before = (tmp_path / "run.h5").read_bytes()
    monkeypatch.setattr(*((os, "posix_fallocate") if when == "before" else (DiskArray, "write")), over_quota)
    with pytest.raises(InputError, match=f"4 MB are needed in {scratch} .*quota.*PYSCF_TMPDIR") as caught:
        MPCC(mf, AVAS(), chkfile=tmp_path / "run.h5").run()
    assert isinstance(caught.value, OSError)
    assert caught.value.errno == errno.EDQUOT
    assert (tmp_path / "run.h5").read_bytes() == before


def test_the_scfs_own_file_is_explained_too(scratch):
    mf = molecule(basis="cc-pvtz").RHF().density_fit()
    mf.with_df.max_memory = 0
    with largest_file(500_000), pytest.raises(InputError, match=f"2 MB are needed in {scratch} for the SCF.*TMPDIR"):
        MPCC(mf, AVAS()).run()


def test_a_directory_that_goes_away_is_named(mf, scratch):
    shutil.rmtree(scratch)
    with pytest.raises(InputError, match=f"{scratch}, does not exist. Set PYSCF_TMPDIR"):
        MPCC(mf, AVAS()).run()


def test_files_that_the_user_names_are_explained(mf, tmp_path):
    cc = MPCC(mean_field("water-1", "6-31g"), AVAS(), factors="cp").run()
    for write in lambda path: tnmpcc.save_factors(path, cc.fitted_factors), cc.write_molden:
        with largest_file(1000), pytest.raises(OSError, match=f"1 MB are needed in {tmp_path} for out.*too large"):
            write(tmp_path / "out")


NO_TRIAL = "import os; del os.posix_fallocate; import tnmpcc.room; tnmpcc.room.shortage = lambda *_: None; "


@pytest.mark.slow
@pytest.mark.parametrize(
    ("directory", "prelude", "message"),
    [("missing", "", "does not exist"), ("", "", "at most 0.5 MB"), ("", NO_TRIAL, "File too large")],
    ids=["missing", "known beforehand", "in HDF5's own writes"],
)
def test_the_command_gives_one_message(directory, prelude, message, tmp_path):
    script = "import sys; from tnmpcc.cli import main; sys.exit(main())"
    command = [sys.executable, "-Bc", prelude + script, "run", geometry("water-1"), "--basis", "cc-pvtz"]
    environment = {**os.environ, "PYSCF_TMPDIR": str(tmp_path / directory)}
    with largest_file(500_000):
        done = subprocess.run([*command, "--max-memory", "400"], env=environment, capture_output=True, text=True)
    (line,) = (line for line in done.stderr.splitlines() if "fragment:" not in line)
    assert done.returncode == 2
    assert all(part in line for part in (str(tmp_path), "PYSCF_TMPDIR", message, " MB"))


def test_the_scfs_integrals_on_disk_have_no_name_and_give_the_same_energy(scratch, monkeypatch):
    monkeypatch.setattr("tnmpcc.chemistry.scf_integrals.BLOCK_BYTES", 50_000)
    mf = molecule(basis="cc-pvdz").RHF().density_fit().set(chkfile=None, _chkfile=None)
    mf.with_df.max_memory = 0
    cc = MPCC(mf, []).run()
    assert isinstance(mf.with_df._cderi, h5py.File)
    assert not list(scratch.iterdir())
    in_memory = solved(mf.mol)
    assert cc.e_hf == pytest.approx(in_memory.e_tot, abs=1e-10)
    assert mf.nuc_grad_method().kernel() == pytest.approx(in_memory.nuc_grad_method().kernel(), abs=1e-6)


@pytest.mark.slow
def test_a_killed_command_leaves_no_temporary_file(tmp_path):
    kill = "pyscf.scf.hf.SCF.get_occ = lambda *_: os.kill(os.getpid(), 9)"
    script = f"import os, pyscf, tnmpcc.cli; {kill}; tnmpcc.cli.main()"
    arguments = ["run", geometry("water-1"), "--basis", "cc-pvtz", "--max-memory", "400"]
    done = subprocess.run([sys.executable, "-c", script, *arguments], env=os.environ | {"PYSCF_TMPDIR": str(tmp_path)})
    assert done.returncode == -9
    assert not list(tmp_path.iterdir())
