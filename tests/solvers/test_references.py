"""Energies of the dense implementation, and that implementation itself."""

import runpy

import pytest
import references
from molecules import ROOT, TIGHT, df_ccsd, df_mp2, mean_field, ri
from pyscf.cc import rccsd
from references import CASES, E_CORR, STORED

from tnmpcc import AVAS, MPCC, Orbitals

SMALL = [name for name in CASES if name.split(",")[0] in ("water", "methane", "N2") and "CC2" not in name]
LARGER = ["water-2", "water-2, one water", "water-2, one water, natural orbitals"]
SLOW = [
    pytest.param(x, marks=pytest.mark.slow)
    for x in ("water-2, natural orbitals", "propane, natural orbitals", "butane")
]


def calculation(name, **options):
    geometry, basis, case = CASES[name]
    listed = [Orbitals(*x) for x in case["indices"]] if "indices" in case else None
    fragment = AVAS(case.get("atoms"), natural=case.get("natural")) if listed is None else listed
    cc = MPCC(mean_field(geometry, basis), fragment, frozen=case.get("frozen"), energy="whole", **options).run()
    assert cc.converged
    assert [list(sizes) for sizes in cc.fragment_sizes] == STORED[name]["fragment_sizes"]
    return cc


@pytest.mark.parametrize("name", SMALL + LARGER)
def test_tight_energies(name):
    assert calculation(name, **TIGHT).e_corr == pytest.approx(E_CORR[name], abs=2e-8)


@pytest.mark.parametrize("name", SMALL + LARGER + SLOW)
def test_default_energies_are_within_conv_tol(name):
    cc = calculation(name)
    assert cc.e_corr == pytest.approx(E_CORR[name], abs=cc.conv_tol)


@pytest.mark.parametrize(
    "options", [{"doubles": "denominators"}, {"doubles": "laplace"}, {"objective": "scaling"}, {"level_shift": 0.3}]
)
def test_other_ways_to_the_same_energy(options):
    assert calculation("water", **options, **TIGHT).e_corr == pytest.approx(E_CORR["water"], abs=2e-8)


@pytest.mark.parametrize(
    "name", ["water, frozen core", "water, two fragments", "water, natural orbitals", "H4, stable"]
)
def test_the_stored_references_are_what_the_dense_code_gives(name):
    assert STORED.keys() == CASES.keys() | references.OPEN_CASES
    found = references.computed(name)
    assert found == {
        key: x if key == "fragment_sizes" else pytest.approx(x, abs=3e-9) for key, x in STORED[name].items()
    }


def test_the_dense_code_has_pyscfs_limits():
    assert E_CORR["water, MP2"] == pytest.approx(df_mp2(mean_field()).e_corr, abs=1e-8)
    assert E_CORR["water, CCSD"] == pytest.approx(df_ccsd(mean_field()).e_corr, abs=1e-8)


@pytest.fixture(scope="module")
def cc2():
    return runpy.run_path(ROOT / "examples" / "06_cc2_environment.py")["cc2"]


def test_cc2_environment(cc2):
    assert MPCC(mean_field(), AVAS(), equations=cc2).run(**TIGHT).e_corr == pytest.approx(
        E_CORR["water, CC2"], abs=2e-8
    )


def test_cc2_environment_alone_is_cc2(cc2):
    mf = mean_field()
    peer = rccsd.RCCSD(mf).set(cc2=True, conv_tol=1e-11, conv_tol_normt=1e-8)
    integrals = rccsd._make_eris_incore(
        peer, ao2mofn=lambda orbitals: ri(mf.mol).ao2mo(orbitals, compact=False).reshape([24] * 4)
    )
    peer.kernel(eris=integrals)
    assert MPCC(mf, [], equations=cc2).run(**TIGHT).e_corr == pytest.approx(peer.e_corr, abs=1e-8)
