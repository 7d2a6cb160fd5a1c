"""A method of the user's own in the real solvers: the example's MPCC without singles, against PySCF's CCD."""

import pickle
import runpy
from dataclasses import replace

import numpy as np
import pytest
from molecules import ROOT, TIGHT, df_mp2, everything, force_bath, integrals_are_forbidden, mean_field, ri
from pyscf import ao2mo
from pyscf.cc import ccd

import tnmpcc
from tnmpcc import AVAS, MPCC, InputError, networks
from tnmpcc.algebra import Tensor, define
from tnmpcc.methods import CCSD, CLOSED_SHELL, Singles
from tnmpcc.networks.spaces import a, b, c, i, j, k
from tnmpcc.stages.plans.schemes import BATHS, NO_BATH, SINGLE_STEPS

EXAMPLE = ROOT / "examples" / "16_another_method.py"
MPCCD = runpy.run_path(EXAMPLE)["MPCCD"]
(DOUBLES,) = MPCCD.amplitudes
WATER = "water-1", "6-31g"


def pyscf_ccd(mf, **options):
    """On the mean field's Fock matrix and the integrals of the RI basis."""
    plain, fock = mf.undo_df(), mf.get_fock()
    plain._eri, plain.get_fock = ao2mo.restore(8, ri(mf.mol).get_eri(), mf.mol.nao), lambda *_, **__: fock
    return ccd.CCD(plain, **options).run(conv_tol=1e-11, conv_tol_normt=1e-9)


def test_the_example_is_short_and_touches_nothing_in_the_package():
    source = EXAMPLE.read_text(encoding="utf-8")
    assert len(source.splitlines()) < 80
    assert "._" not in source and "setattr" not in source


@pytest.mark.parametrize("frozen", [0, 1])
def test_the_whole_space_gives_ccd(frozen):
    mf = mean_field(*WATER)
    ours, theirs = (
        MPCC(mf, everything(mf, frozen), method=MPCCD, frozen=frozen).run(**TIGHT),
        pyscf_ccd(mf, frozen=frozen),
    )
    assert ours.e_corr == pytest.approx(theirs.e_corr, abs=2e-9)
    np.testing.assert_allclose(ours.t2, theirs.t2, atol=1e-7)
    assert ours.t1.shape == theirs.t1.shape and not ours.t1.any()


def test_no_fragment_gives_mp2():
    mf = mean_field(*WATER)
    assert MPCC(mf, [], method=MPCCD, **TIGHT).run().e_corr == pytest.approx(df_mp2(mf).e_corr, abs=2e-9)


def test_every_scheme_gives_the_same_energy_for_two_fragments(monkeypatch):
    mf, energies = mean_field("water-2", "6-31g"), []
    for scheme in NO_BATH, SINGLE_STEPS, BATHS[1]:
        force_bath(monkeypatch, scheme)
        energies.append(MPCC(mf, [AVAS([0, 1, 2]), AVAS([3, 4, 5])], method=MPCCD, **TIGHT).run().e_corr)
    assert np.ptp(energies) < 3e-9
    assert df_mp2(mf).e_corr > energies[0] + 1e-3


@pytest.mark.slow
def test_checkpoints_pickles_factors_and_reports(tmp_path):
    mf, path = mean_field(*WATER), tmp_path / "ccd.h5"
    whole = MPCC(mf, AVAS(), method=MPCCD).run()
    with pytest.warns(UserWarning, match="max_cycle=3"):
        MPCC(mf, AVAS(), method=MPCCD, chkfile=path, max_cycle=3).run()
    resumed = MPCC(mf, AVAS(), method=MPCCD, chkfile=path).run()
    assert resumed.e_corr == pytest.approx(whole.e_corr, abs=1e-7) and resumed.cycles < whole.cycles
    with pytest.raises(InputError, match="of another method, MPCCD"):
        MPCC(mf, AVAS(), chkfile=path).run()
    copy = pickle.loads(pickle.dumps(whole))
    np.testing.assert_allclose(copy.t2, whole.t2, atol=1e-8)
    assert copy.run(factors="cp").e_corr == pytest.approx(whole.e_corr, abs=1e-5)
    sizes = {"O": 50, "V": 190, "X": 840, "O_F": 4, "V_F": 2}
    without, stock = (tnmpcc.cost_report(sizes, method=x).to_dict() for x in (MPCCD, CCSD))
    assert 0 < without["downfolding"]["flops"] < stock["downfolding"]["flops"]
    assert "t1" not in str(without)


def test_its_equations_can_be_replaced_and_it_has_no_triples():
    mf, scale = mean_field(*WATER), Tensor("scale", [])
    scaled = {"ccd_energy": define("scaled", [], scale[()] * MPCCD.energy.whole)}
    plain, doubled = (
        MPCC(mf, AVAS(), method=MPCCD).run(),
        MPCC(mf, AVAS(), method=MPCCD, equations=scaled, inputs={scale: 2.0}).run(),
    )
    assert doubled.e_corr == pytest.approx(2 * plain.e_corr, abs=3e-7)
    assert plain.e_corr_os is None
    for ask in plain.ccsd_t, lambda: plain.cost_report(triples=True):
        with pytest.raises(InputError, match=r"MPCCD has no stage for \(T\)"):
            ask()


def test_the_stock_method_with_another_energy():
    mf, halved = mean_field(*WATER), define("halved", [], CCSD.energy.whole / 2)
    cc = MPCC(
        mf, AVAS(), method=replace(CCSD, name="half", energy=halved), factors={"vv": tnmpcc.CP(15)}, **TIGHT
    ).run()
    assert cc.e_corr == pytest.approx(MPCC(mf, AVAS(), **TIGHT).run().e_corr / 2, abs=2e-9)


def test_a_formula_of_ones_own_is_never_taken_for_a_laplace_sum():
    halved = define("halved", [i, j, a, b], networks.t2_eigen[i, j, a, b] / 2)
    method, mf = replace(MPCCD, amplitudes=[replace(DOUBLES, formula=halved)]), mean_field(*WATER)
    assert MPCC(mf, [], method=method).run().e_corr == pytest.approx(df_mp2(mf).e_corr / 2, abs=1e-8)
    with pytest.raises(InputError, match="holds for the stock t2_eigen"):
        MPCC(mf, AVAS(), method=method, doubles="laplace")


lopsided = define("lopsided", [i, j, a, b], networks.g[i, a, k, c] * networks.g[k, c, j, b] * networks.f_oo[i, i])
FAULTS = {
    "must be a tnmpcc.methods.Method": "ccd",
    "channels of MPCCD must be a list": replace(MPCCD, channels=CLOSED_SHELL),
    "lacks the stages environment": replace(MPCCD, stages=[x for x in MPCCD.stages if x.name != "environment"]),
    "a matrix for each of": replace(MPCCD, fock={networks.occupied: networks.f_oo}),
    r"the energy must be a Definition over \[\]": replace(MPCCD, energy=networks.X),
    "the high_level of Doubles must be": replace(
        MPCCD, amplitudes=[replace(DOUBLES, high_level=networks.ccsd_singles)]
    ),
    "one kind of doubles": replace(MPCCD, amplitudes=[Singles(networks.t1, *[networks.ccsd_singles] * 2)]),
    "cannot depend on t2": replace(MPCCD, amplitudes=[replace(DOUBLES, source=DOUBLES.high_level)]),
    "lopsided": replace(MPCCD, amplitudes=[replace(DOUBLES, high_level=lopsided)]),
    "uses t1, for which MPCC has no array": replace(MPCCD, energy=networks.correlation_energy),
    "need t1 and t2": replace(CCSD, amplitudes=MPCCD.amplitudes),
    "must be a string": replace(MPCCD, name=None),
    "no stage for natural orbitals": replace(MPCCD, stages=MPCCD.stages[1:]),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_faulty_method_is_refused_before_any_integral(cause, monkeypatch):
    mf = mean_field(*WATER)
    integrals_are_forbidden(monkeypatch)
    with pytest.raises(InputError, match=cause):
        MPCC(mf, AVAS(natural=1e-3), method=FAULTS[cause]).run()
