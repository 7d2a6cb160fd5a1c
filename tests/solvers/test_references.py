"""Energies of an independent dense implementation of the same equations."""

import runpy

import pytest
from molecules import ROOT, TIGHT, mean_field, ri
from pyscf.cc import rccsd

from tnmpcc import AVAS, MPCC, Orbitals

TWO_FRAGMENTS = [Orbitals([1, 2], [0, 1]), Orbitals([3, 4], [2, 3, 4])]
CASES = [
    ("water-1", "cc-pvdz", {}, [(4, 2)], -0.208457617),
    ("water-1", "cc-pvdz", {"frozen": 1}, [(4, 2)], -0.206149453),
    ("water-1", "cc-pvdz", {"fragment": []}, [], -0.203929998),
    ("water-1", "cc-pvdz", {"fragment": Orbitals(range(5), range(19))}, [(5, 19)], -0.213405634),
    ("water-1", "cc-pvdz", {"fragment": Orbitals([2, 3, 4], [0, 1, 2, 3])}, [(3, 4)], -0.206515057),
    ("water-1", "cc-pvdz", {"fragment": TWO_FRAGMENTS}, [(2, 2), (2, 3)], -0.204489474),
    ("water-1", "cc-pvdz", {"doubles": "denominators"}, [(4, 2)], -0.208457617),
    ("water-1", "cc-pvdz", {"doubles": "laplace"}, [(4, 2)], -0.208457617),
    ("water-1", "cc-pvdz", {"objective": "scaling"}, [(4, 2)], -0.208457617),
    ("water-1", "cc-pvdz", {"level_shift": 0.3}, [(4, 2)], -0.208457617),
    ("water-1", "cc-pvtz", {}, [(4, 2)], -0.278268267),
    ("alkane-1", "cc-pvdz", {}, [(4, 4)], -0.177114165),
    ("N 0 0 0; N 0 0 1.1", "cc-pvdz", {}, [(5, 3)], -0.30153579),
    ("N 0 0 0; N 0 0 1.6", "cc-pvdz", {}, [(5, 3)], -0.426422602),
    ("water-2", "cc-pvdz", {}, [(8, 4)], -0.419240157),
    ("water-2", "cc-pvdz", {"fragment": AVAS(atoms=[0, 1, 2])}, [(4, 2)], -0.41535395),
]


@pytest.mark.parametrize(("atoms", "basis", "options", "sizes", "energy"), CASES)
def test_tight_energies(atoms, basis, options, sizes, energy):
    cc = MPCC(mean_field(atoms, basis), **options).run(**TIGHT)
    assert cc.converged
    assert cc.fragment_sizes == sizes
    assert cc.e_corr == pytest.approx(energy, abs=2e-8)


@pytest.mark.slow
def test_default_settings_on_butane():
    cc = MPCC(mean_field("alkane-4")).run()
    assert cc.fragment_sizes == [(13, 13)]
    assert cc.e_corr == pytest.approx(-0.6351526, abs=1e-6)


@pytest.fixture(scope="module")
def cc2():
    return runpy.run_path(ROOT / "examples" / "06_cc2_environment.py")["cc2"]


def test_cc2_environment(cc2):
    assert MPCC(mean_field(), equations=cc2).run(**TIGHT).e_corr == pytest.approx(-0.209309083, abs=2e-8)


def test_cc2_environment_alone_is_cc2(cc2):
    mf = mean_field()
    peer = rccsd.RCCSD(mf).set(cc2=True, conv_tol=1e-11, conv_tol_normt=1e-8)
    integrals = rccsd._make_eris_incore(
        peer, ao2mofn=lambda orbitals: ri(mf.mol).ao2mo(orbitals, compact=False).reshape([24] * 4)
    )
    peer.kernel(eris=integrals)
    assert MPCC(mf, [], equations=cc2).run(**TIGHT).e_corr == pytest.approx(peer.e_corr, abs=1e-8)
