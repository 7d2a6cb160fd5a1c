"""CP for vv that never builds J_vv: the direct integrals, the fit to a quadrature, its correction, and "auto"."""

import io
import pickle
import runpy
import shutil
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tensorly
from molecules import ROOT, TIGHT, mean_field, molecule, ri
from pyscf import df, lib
from references import E_CORR

import tnmpcc
from tnmpcc import AVAS, CP, MPCC, InputError, MemoryLimitError
from tnmpcc.chemistry import direct, screened
from tnmpcc.chemistry.auxiliary import Metric
from tnmpcc.chemistry.direct import DirectIntegrals, Wanted
from tnmpcc.executor import DiskArray, threads
from tnmpcc.stages.journal import Journal
from tnmpcc.stages.system import build_system

WATER = "water-1", "cc-pvtz"


@pytest.fixture
def no_j_vv(monkeypatch):
    """Once it is called, building J_vv fails the test."""

    def pass_without_j_vv(mol, auxmol, requests, *rest, fill_tables=direct.fill_tables):
        virtuals = mol.nao - mol.nelectron // 2
        assert all(np.prod(request.pairs.shape) < virtuals**2 for request in requests), "J_vv is built"
        return fill_tables(mol, auxmol, requests, *rest)

    return lambda: monkeypatch.setattr(direct, "fill_tables", pass_without_j_vv)


def test_the_guard_against_j_vv_sees_a_run_that_builds_it(no_j_vv):
    no_j_vv()
    with pytest.raises(AssertionError, match="J_vv is built"):
        MPCC(mean_field(*WATER), AVAS()).run()


@pytest.fixture(scope="module")
def exact():
    return MPCC(mean_field(*WATER), AVAS(), **TIGHT).run()


@pytest.mark.parametrize(("spare_bytes", "on_disk"), [(1e8, False), (1e8, True), (0, False), (0, True)])
@pytest.mark.parametrize(("basis", "cart"), [("aug-cc-pvdz", False), ("6-31g*", True)])
def test_screened_blocks_are_pyscfs(basis, cart, spare_bytes, on_disk, monkeypatch):
    monkeypatch.setattr(screened, "GROUP", 5)
    mol = molecule("F 0 0 0; H 0 0 0.9; F 0 0.3 6; H 0 0 6.9", basis, cart=cart)
    J, auxmol = lib.unpack_tril(np.vstack(list(ri(mol).loop()))), df.make_auxmol(mol, ri(mol).auxbasis)
    random = np.random.default_rng(0)
    left, right, vector = (
        random.normal(size=(mol.nao, 3)),
        random.normal(size=(mol.nao, 17)),
        random.normal(size=len(J)),
    )
    wanted = [Wanted(left, right, on_disk=on_disk), Wanted(right, right, on_disk=on_disk)]
    found = DirectIntegrals(mol, auxmol, Metric(auxmol), None, spare_bytes).blocks(wanted, vector)
    assert [isinstance(array, DiskArray) for array in found] == [on_disk, on_disk, False]
    found = [array.rows() if isinstance(array, DiskArray) else array for array in found]
    for ours, theirs in zip(found, [left.T @ J @ right, right.T @ J @ right, np.tensordot(vector, J, 1)], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8)
    runs = screened.ShellPairs(mol, auxmol, [right]).kept
    kept = {(i, j) for a, b, c, d in runs for i in range(a, b) for j in range(c, min(d, i + 1))}
    assert len(kept) < mol.nbas * (mol.nbas + 1) / 2


def test_the_buffers_of_many_threads_stay_within_the_memory_of_a_pass(monkeypatch):
    mol = molecule("water-3", "cc-pvtz")
    auxmol = df.make_auxmol(mol, ri(mol).auxbasis)
    orbitals = np.random.default_rng(0).normal(size=(mol.nao, 120))
    integrals = DirectIntegrals(mol, auxmol, Metric(auxmol), None, 40e6)
    (expected,) = integrals.blocks([Wanted(orbitals, orbitals)])
    monkeypatch.setattr(threads, "thread_count", lambda: 64)
    with ThreadPoolExecutor(64) as pool:
        monkeypatch.setattr(threads, "_helpers", lambda process: pool)
        tracemalloc.start()
        (found,) = integrals.blocks([Wanted(orbitals, orbitals, on_disk=True)])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert 30e6 < peak < 40e6
    np.testing.assert_allclose(found.rows(), expected, atol=1e-9)


@pytest.mark.parametrize("rank", [None, "1X"])
@pytest.mark.slow
def test_the_corrected_energy_and_amplitudes_are_those_of_df(exact, rank, no_j_vv):
    no_j_vv()
    usual, tight = (MPCC(mean_field(*WATER), AVAS(), factors={"vv": CP(rank)}, **x).run() for x in ({}, TIGHT))
    assert usual.e_corr == pytest.approx(exact.e_corr, abs=2e-7)
    assert tight.e_corr == pytest.approx(exact.e_corr, abs=3e-9)
    assert tight.fits["vv"]["energy_error"] < 1e-9
    assert 0 < usual.fits["vv"]["passes"] < tight.fits["vv"]["passes"]
    np.testing.assert_allclose(pickle.loads(pickle.dumps(tight)).t2, exact.t2, atol=1e-7)


def test_uncorrected_factors_tell_their_errors(exact, no_j_vv):
    no_j_vv()
    mf = mean_field(*WATER)
    cc = MPCC(mf, AVAS(), factors={"vv": CP(exact=False)}, verbose=3, stdout=io.StringIO()).run()
    virtuals, fit = mf.mo_coeff[:, 5:], cc.fits["vv"]
    J = virtuals.T @ lib.unpack_tril(np.vstack(list(ri(mf.mol).loop()))) @ virtuals
    missing = tensorly.cp_to_tensor(cc.fitted_factors["vv"].tensor) - J
    assert fit["error"] == pytest.approx(np.linalg.norm(missing) / np.linalg.norm(J), rel=0.15)
    assert fit["energy_error"] / 10 < abs(cc.e_corr - exact.e_corr) < min(3 * fit["energy_error"], 5e-6)
    assert "the factors of vv leave an error of about" in cc.stdout.getvalue()


def test_saved_factors_keep_their_correction_and_give_y(exact, tmp_path, no_j_vv):
    no_j_vv()
    tnmpcc.save_factors(tmp_path / "vv.h5", MPCC(mean_field(*WATER), [], factors={"vv": CP("1X")}).run().fitted_factors)
    cc = MPCC(mean_field(*WATER), AVAS(), factors=tnmpcc.load_factors(tmp_path / "vv.h5")).run()
    assert cc.e_corr == pytest.approx(exact.e_corr, abs=2e-7)
    doubles = cc.doubles_factors()
    t2 = -sum(np.einsum("Qxai,Qxbj->ijab", Y, Y, optimize=True) for _, Y in doubles.blocks(100))
    Eo, Ev = doubles.occupied, doubles.virtual
    t2 += np.einsum("xiI,xjJ,xaA,xbB,IJAB->ijab", Eo, Eo, Ev, Ev, doubles.multipliers, optimize="greedy")
    np.testing.assert_allclose(t2, exact.t2, atol=1e-5)


def test_equations_that_use_j_vv_in_other_ways_are_told_the_whole_error():
    cc2 = runpy.run_path(ROOT / "examples" / "06_cc2_environment.py")["cc2"]
    dense, factored = (
        MPCC(mean_field(*WATER), AVAS(), equations=cc2, factors=x).run() for x in ("df", {"vv": CP("1.5X")})
    )
    assert 1e-7 < abs(factored.e_corr - dense.e_corr) < 10 * factored.fits["vv"]["energy_error"]


def test_the_set_up_never_holds_as_much_as_j_vv(monkeypatch, no_j_vv):
    no_j_vv()
    mf = mean_field("water-2", "cc-pvtz")
    monkeypatch.setattr(lib, "current_memory", lambda: (0, 0))
    cc = MPCC(mf, AVAS(atoms=[0, 1, 2]), factors={"vv": CP("0.5X")}, max_memory=52)
    cc.cost_report()  # so that the plans are not traced
    setup = cc._setup()
    tracemalloc.start()
    build_system(setup, Journal.silent())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 282 * 106**2


def test_only_vv_can_be_exact():
    with pytest.raises(InputError, match="for vv alone"):
        MPCC(mean_field(), AVAS(), factors={"ov": CP(exact=True)}).run()


def test_auto_takes_df_for_a_small_molecule_and_says_why():
    cc = MPCC(mean_field(), AVAS(), factors="auto", verbose=3, stdout=io.StringIO()).run()
    assert (cc.fits, cc.e_corr) == ({}, pytest.approx(E_CORR["water"], abs=1e-7))
    assert "chose DF, the fastest by the cost model" in cc.stdout.getvalue()


@pytest.mark.slow
def test_a_full_disk_is_refused_with_the_setting_that_fits(monkeypatch):
    mf = mean_field("water-2", "cc-pvtz")
    options = {"fragment": AVAS(atoms=[0, 1, 2]), "max_memory": 85}
    expected = MPCC(mf, options["fragment"]).run().e_corr
    monkeypatch.setattr(lib, "current_memory", lambda: (0, 0))
    monkeypatch.setattr(shutil, "disk_usage", lambda path, usage=shutil.disk_usage: usage(path)._replace(free=1e6))
    with pytest.raises(MemoryLimitError, match='With factors="auto"'):
        MPCC(mf, **options).run()
    cc = MPCC(mf, factors="auto", **options).run()
    assert (list(cc.fits), cc.e_corr) == (["vv"], pytest.approx(expected, abs=2e-7))
