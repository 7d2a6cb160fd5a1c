"""What the users of PySCF's CCSD reach for, against that CCSD."""

import pickle

import numpy as np
import pytest
from molecules import TIGHT, df_ccsd, df_mp2, everything, integrals_are_forbidden, mean_field, molecule
from pyscf import cc as pyscf_cc

import tnmpcc
from tnmpcc.chemistry import diagnostics


@pytest.mark.parametrize("frozen", [None, 1, [0, 2, 11]])
def test_the_counts_of_orbitals(frozen):
    mf = mean_field("water-1", "6-31g")
    ours, theirs = tnmpcc.MPCC(mf, tnmpcc.AVAS(), frozen=frozen), pyscf_cc.CCSD(mf, frozen=frozen)
    assert (ours.nocc, ours.nmo) == (theirs.nocc, theirs.nmo)
    assert np.array_equal(ours.mo_occ, theirs.mo_occ)
    assert np.array_equal(ours.get_frozen_mask(), theirs.get_frozen_mask())


def test_the_mask_runs_the_mean_field_and_the_counts_do_not():
    cc = tnmpcc.MPCC(molecule(basis="sto-3g").RHF(), tnmpcc.AVAS()).set_frozen()
    assert cc.nocc is cc.nmo is cc.mo_occ is None
    assert cc.get_frozen_mask().tolist() == [False] + 6 * [True]
    assert (cc.nocc, cc.nmo) == (4, 6)


def test_a_start_from_converged_ccsd_is_kept():
    mf = mean_field("water-1", "6-31g")
    ccsd = df_ccsd(mf, frozen=1)
    cc = tnmpcc.MPCC(mf, everything(mf, 1), frozen=1)
    e_corr, t1, _ = cc.kernel(ccsd.t1, ccsd.t2)
    assert cc.cycles == 2 and cc.history.macro[0].step_norm < 1e-6
    assert e_corr == pytest.approx(ccsd.e_corr, abs=1e-8) and np.allclose(t1, ccsd.t1, atol=1e-7)


@pytest.mark.parametrize("fragment", [None, [tnmpcc.AVAS(atoms=[0, 1, 2]), tnmpcc.AVAS(atoms=[3, 4, 5])], []])
@pytest.mark.slow
def test_a_start_is_taken_to_the_orbitals_of_the_fragments(fragment):
    mf = mean_field("water-2", "6-31g")
    first = tnmpcc.MPCC(mf, fragment, **TIGHT).run()
    again = tnmpcc.MPCC(mf, fragment, **TIGHT).run(first.t1, first.t2)
    assert again.cycles <= 2 and again.history.macro[0].step_norm < 1e-6
    assert again.e_corr == pytest.approx(first.e_corr, abs=1e-8)


@pytest.mark.parametrize("given", [["t1"], ["t2"], ["t1", "t2"]])
@pytest.mark.slow
def test_a_poor_start_changes_the_path_but_not_the_energy(given, tmp_path):
    mf, random = mean_field("water-1", "6-31g"), np.random.default_rng(0)
    cc = tnmpcc.MPCC(mf, tnmpcc.AVAS(), chkfile=tmp_path / "water.h5", **TIGHT).run()
    e_corr, steps = cc.e_corr, [x.step_norm for x in cc.history]
    start = {name: random.normal(0, 0.01, getattr(cc, name).shape) for name in given}
    copies = {name: x.copy() for name, x in start.items()}
    assert cc.kernel(**start)[0] == pytest.approx(e_corr, abs=2e-9)
    assert len(cc.history.macro) == cc.cycles > 3 and cc.history[0].step_norm != pytest.approx(steps[0])
    assert all(np.array_equal(start[name], copies[name]) for name in given)


@pytest.mark.parametrize(
    "start, cause",
    [
        ({"t1": np.zeros((5, 8))}, r"t1 has the shape \(5, 8\), not \(4, 8\)"),
        ({"t2": np.zeros((4, 8, 4, 8))}, r"t2 has the shape .*, not \(4, 4, 8, 8\)"),
        ({"t1": np.full((4, 8), np.nan)}, "NaN"),
        ({"t1": np.zeros((4, 8), complex)}, "real"),
        ({"t2": "mp2"}, "real"),
    ],
)
def test_an_unusable_start_is_refused_before_any_integral(start, cause, monkeypatch):
    cc = tnmpcc.MPCC(mean_field("water-1", "6-31g"), tnmpcc.AVAS(), frozen=1)
    integrals_are_forbidden(monkeypatch)
    with pytest.raises(tnmpcc.InputError, match=cause):
        cc.kernel(**start)


def test_the_spin_parts_without_a_fragment_are_those_of_mp2():
    mf = mean_field("water-1", "6-31g")
    cc, mp2 = tnmpcc.MPCC(mf, [], frozen=1, **TIGHT), df_mp2(mf, frozen=1)
    assert cc.e_corr_ss is cc.e_corr_os is None
    cc.run()
    assert (cc.e_corr_ss, cc.e_corr_os) == pytest.approx((mp2.e_corr_ss, mp2.e_corr_os), abs=1e-8)


def test_the_spin_parts_of_the_whole_space_are_those_of_ccsd():
    mf = mean_field("water-1", "6-31g")
    ccsd, cc = df_ccsd(mf), tnmpcc.MPCC(mf, everything(mf), **TIGHT).run()
    tau = ccsd.t2 + np.einsum("ia,jb->ijab", ccsd.t1, ccsd.t1)
    integrals = ccsd.ao2mo()
    opposite = np.einsum("iajb,ijab->", integrals.ovov[:], tau)
    for result in pickle.loads(pickle.dumps(cc)), cc:
        assert (result.e_corr_os, result.e_corr_ss) == pytest.approx((opposite, ccsd.e_corr - opposite), abs=1e-8)


def test_two_electrons_have_no_same_spin_energy_and_none_have_no_energy():
    cc = tnmpcc.MPCC(mean_field("H 0 0 0; H 0 0 0.74"), tnmpcc.AVAS(), **TIGHT).run()
    assert cc.e_corr_os < -0.02 and abs(cc.e_corr_ss) < 1e-9
    cc.run(frozen=1, fragment=[])
    assert cc.e_corr_os == cc.e_corr_ss == 0


def test_an_energy_of_ones_own_has_no_known_parts():
    own = tnmpcc.algebra.define("energy", [], 2 * tnmpcc.networks.correlation_energy.whole)
    cc = tnmpcc.MPCC(mean_field("water-1", "sto-3g"), tnmpcc.AVAS(), equations={"correlation_energy": own}).run()
    assert cc.converged and cc.e_corr_os is cc.e_corr_ss is None


def test_the_diagnostics_are_those_of_pyscf():
    mf = mean_field("water-1", "6-31g")
    ccsd, cc = df_ccsd(mf, frozen=1), tnmpcc.MPCC(mf, everything(mf, 1), frozen=1, **TIGHT)
    with pytest.raises(tnmpcc.InputError, match="run the calculation first"):
        cc.get_t1_diagnostic()
    cc.run()
    for name in "get_t1_diagnostic", "get_d1_diagnostic":
        assert getattr(cc, name)() == pytest.approx(getattr(ccsd, name)(), abs=1e-7)
        assert getattr(cc, name)(2 * ccsd.t1) == pytest.approx(2 * getattr(ccsd, name)())


def test_ozone_is_a_doubtful_single_reference():
    mf = mean_field("O 0 0 0; O 0 1.089 0.667; O 0 -1.089 0.667", "6-31g")
    with pytest.warns(UserWarning, match=r"single reference is doubtful here: the T1 diagnostic is 0\.0[2-9]"):
        assert tnmpcc.MPCC(mf, tnmpcc.AVAS()).set_frozen().run().converged


def test_one_large_single_is_not_lost_in_a_large_molecule():
    t1 = np.zeros((100, 300))
    t1[0, 0] = 0.12
    assert "D1 is 0.120" in diagnostics.doubt(t1, 0.1) and diagnostics.doubt(t1 / 2, 0.1) is None


def test_large_doubles_are_named():
    twisted = "C 0 0 0; C 0 0 1.45; H 0.93 0 -0.57; H -0.93 0 -0.57; H 0 0.93 2.02; H 0 -0.93 2.02"
    for kind in tnmpcc.MPCC, tnmpcc.Tiled:
        with pytest.warns(UserWarning, match=r"doubtful here: .*the largest of the doubles is 0\.[5-9]"):
            assert kind(molecule(twisted).RHF()).set_frozen().run().converged
