"""Every option of MPCC, used successfully and compared with an independent value."""

import io
import runpy

import numpy as np
import pytest
from molecules import ROOT, df_ccsd, doubtful_references, everything, mean_field
from pyscf import cc as pyscf_cc
from pyscf import lib, mp, scf
from references import E_CORR

from tnmpcc import AVAS, CP, MPCC, Orbitals
from tnmpcc.stages.options import NAMES

REFERENCE, MP2 = E_CORR["water"], E_CORR["water, MP2"]
SAME_ENERGY = {
    "doubles": "laplace",
    "objective": "scaling",
    "level_shift": 0.3,
    "factors": {"ov": CP("3X"), "vv": CP("3X")},
    "conv_tol": 1e-10,
    "conv_tol_normt": 1e-8,
    "progress": True,
    "paths": "dp",
    "backend": "numba",
}
OTHER_ENERGY = {
    "fragment": (Orbitals([2, 3, 4], [0, 1, 2, 3]), E_CORR["water, given orbitals"]),
    "frozen": (1, E_CORR["water, frozen core"]),
}
IN_OTHER_FILES = "client", "inputs", "factor_stages", "method", "energy", "domain", "stability", "device"
TESTED = {*SAME_ENERGY, *OTHER_ENERGY, *IN_OTHER_FILES}


def options(*names):
    TESTED.update(names)
    return lambda test: test


def test_every_option_has_a_test_here():
    assert set(NAMES) == TESTED


@pytest.mark.parametrize("name", [*SAME_ENERGY, *OTHER_ENERGY])
def test_energy(name):
    value, energy = OTHER_ENERGY.get(name) or (SAME_ENERGY[name], REFERENCE)
    cc = MPCC(mean_field(), **{"fragment": AVAS(), name: value}).run()
    assert cc.converged
    assert cc.e_corr == pytest.approx(energy, abs=1e-8 if name == "conv_tol" else 2e-7)


@options("mo_coeff")
def test_frozen_natural_orbitals_give_pyscfs_ccsd():
    mf = mean_field()
    frozen, natural = mp.MP2(mf).run().make_fno(nvir_act=6)
    cc = MPCC(mf, everything(mf, 0, len(frozen)), frozen=frozen, mo_coeff=natural).run()
    assert cc.e_tot == pytest.approx(df_ccsd(mf, frozen=frozen, mo_coeff=natural).e_tot, abs=2e-7)


@options("auxbasis", "allow_unconverged_scf")
@doubtful_references
def test_unconverged_orbitals_give_pyscfs_ccsd_in_the_same_auxiliary_basis():
    mf = scf.RHF(mean_field("water-1", "sto-3g").mol).density_fit("def2-svp-jkfit").run(max_cycle=1)
    peer = pyscf_cc.CCSD(mf).run(conv_tol=1e-10)
    cc = MPCC(mf, everything(mf), auxbasis="def2-svp-jkfit", allow_unconverged_scf=True).run()
    assert cc.e_corr == pytest.approx(peer.e_corr, abs=2e-7)


@options("equations")
def test_the_cc2_environment():
    cc2 = runpy.run_path(ROOT / "examples" / "06_cc2_environment.py")["cc2"]
    assert MPCC(mean_field(), AVAS(), equations=cc2).run().e_corr == pytest.approx(E_CORR["water, CC2"], abs=2e-7)


@options("max_cycle", "chkfile", "track_energy", "callback")
def test_a_run_in_two_parts(tmp_path):
    seen = []
    cc = MPCC(mean_field(), AVAS(), chkfile=tmp_path / "run.h5", track_energy=True, callback=seen.append)
    with pytest.warns(UserWarning, match="max_cycle=1"):
        assert cc.run(max_cycle=1).history[0].energy == pytest.approx(MP2, abs=1e-7)
    assert cc.run(max_cycle=20).history[-1].energy == pytest.approx(REFERENCE, abs=1e-7)
    assert [state["cycle"] for state in seen] == list(range(1, cc.cycles + 2))
    np.testing.assert_allclose(seen[-1]["t1"], cc.t1, atol=1e-5)


@options("max_memory")
@pytest.mark.slow
def test_a_cap(monkeypatch):
    monkeypatch.setattr(lib, "current_memory", lambda: (0, 0))
    capped, free = (MPCC(mean_field("water-2"), AVAS(), max_memory=x).run() for x in (37, 4000))
    assert capped.predicted_memory < 7 < free.predicted_memory
    assert capped.e_corr == pytest.approx(E_CORR["water-2"], abs=2e-7)


@options("verbose", "stdout")
def test_the_log():
    log = MPCC(mean_field(), AVAS(), verbose=3, stdout=io.StringIO()).run().stdout.getvalue()
    assert float(log.split("E_corr =")[1]) == pytest.approx(REFERENCE, abs=2e-7)
