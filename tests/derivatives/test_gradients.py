"""Nuclear gradients against central differences of the energy, and against PySCF's."""

import pickle
import runpy
import subprocess
import sys

import numpy as np
import pytest
from molecules import ROOT, WATER, df_ccsd, everything, molecule, solved
from pyscf import gto, mp, scf

import tnmpcc
from tnmpcc import AVAS, CP, MPCC, Orbitals
from tnmpcc.algebra import Tensor, define
from tnmpcc.networks import environment_singles

PRECISE = {"conv_tol": 1e-11, "conv_tol_normt": 1e-8}
AMIDOGEN = "N 0 0 0; H 0 0.8 0.63; H 0.1 -0.8 0.6"
VALENCE = AVAS()
FIRST, SECOND = [0, 1, 2], [3, 4, 5]


def calculation(mol, fragment=VALENCE, kind=scf.RHF, is_fitted=True, **options):
    mf = kind(mol).density_fit() if is_fitted else kind(mol)
    return MPCC(mf.run(conv_tol=1e-12, conv_tol_grad=1e-8, max_cycle=200), fragment, **(PRECISE | options)).run()


def check(mol, *arguments, tolerance=1e-7, **options):
    """Along a random direction, which every component enters. The differences are always of precise energies."""
    gradient = calculation(mol, *arguments, **options).nuc_grad_method().kernel()
    direction, step = np.random.default_rng(0).normal(size=gradient.shape), 2e-4
    direction /= np.linalg.norm(direction)
    moved = (mol.copy().set(unit="Bohr").set_geom_(mol.atom_coords() + x * step * direction) for x in (1, -1))
    forward, backward = (calculation(x, *arguments, **(options | PRECISE)).e_tot for x in moved)
    assert np.vdot(gradient, direction) == pytest.approx((forward - backward) / (2 * step), abs=tolerance)
    assert abs(gradient.sum(axis=0)).max() < 1e-10
    assert abs(np.cross(mol.atom_coords(), gradient).sum(axis=0)).max() < tolerance


def test_a_valence_fragment_with_natural_orbitals_and_frozen_orbitals_on_both_sides():
    check(molecule(WATER, "cc-pvdz"), AVAS(natural=1e-3), frozen=[0, 23])


HYDROXYLAMINE = "O 0 0 0; N 0 0 1.45; H 0.93 0.1 -0.2; H -0.55 0.8 1.7; H -0.5 -0.83 1.72"
QUINTET = "He 0 0 0; H 0 0.2 1.5; H 1 0 2"
LANL = {"basis": "lanl2dz", "ecp": {"I": "lanl2dz"}}
EXACT_UHF = {"kind": scf.UHF, "is_fitted": False}
DEPENDENT = {"O": "6-31g", "H": [*gto.load("6-31g", "H"), [0, [0.1618, 1.0]]]}
SURVEY = {
    "no fragment": (WATER, {}, [], {}),
    "exact SCF": (WATER, {}, VALENCE, {"is_fitted": False, "frozen": 1}),
    "Laplace": (WATER, {}, VALENCE, {"doubles": "laplace"}),
    "listed orbitals": (WATER, {}, Orbitals([3, 4], [0, 1]), {}),
    "listed beside AVAS": ("water-2", {}, [AVAS(FIRST), Orbitals([0], [15])], {}),
    "local": ("water-2", {}, AVAS(FIRST, natural=1e-3), {"energy": "local"}),
    "local without a fragment": (WATER, {}, [], {"energy": "local"}),
    "stacked": ("water-2", {}, [AVAS(x, natural=2e-3) for x in (FIRST, SECOND)], {"energy": "local", "frozen": 2}),
    "shared bond": ("alkane-2", {"basis": "sto-3g"}, [AVAS([0], bonds=0), AVAS([4], bonds=0)], {}),
    "one without amplitudes": ("water-2", {}, [AVAS(FIRST), AVAS([3], labels=["O 2s"], threshold=0.5)], {}),
    "whole energy of a part": ("water-2", {}, AVAS(FIRST, natural=1e-3), {"energy": "whole", "frozen": 2}),
    "labels": (WATER, {}, AVAS(labels=["O 2p", "1 H 1s"], natural=1e-3), {"frozen": 1}),
    "smooth beside cut": ("water-2", {}, [AVAS(FIRST, natural=1e-3), AVAS(SECOND)], {"frozen": 2}),
    "smooth weights share a bond": (HYDROXYLAMINE, {}, [AVAS(x, natural=3e-3) for x in ([0, 2], [1, 3, 4])], {}),
    "smooth weights with an ECP": ("I 0 0 0; H 0 0.1 1.6", LANL, AVAS([1], natural=1e-3), {}),
    "orbitals beyond the minimal basis": (QUINTET, {"basis": "cc-pvdz", "spin": 4}, AVAS([0], natural=1e-6), EXACT_UHF),
    "dropped functions": (
        WATER,
        {"basis": DEPENDENT},
        AVAS([1], natural=1e-3),
        {"is_fitted": False, "auxbasis": "cc-pvtz-ri"},
    ),
    "methane": ("alkane-1", {}, AVAS(natural=1e-3), {}),
    "with symmetry": ("N 0 0 0; N 0 0 1.1", {"symmetry": True}, AVAS(natural=2e-3), {"frozen": 2}),
    "ECP": ("I 0 0 0; H 0 0.1 1.6", {"basis": "lanl2dz", "ecp": {"I": "lanl2dz"}}, VALENCE, {}),
    "ghost": ([*WATER, ("ghost-H", (1.5, 0.3, 0))], {}, VALENCE, {}),
    "cartesian and CP": (WATER, {"basis": "6-31g*", "cart": True}, VALENCE, {"factors": {"vv": CP("0.5X")}}),
    "nothing to correlate": ("He 0 0 0; He 0 0 2", {"basis": "sto-3g"}, VALENCE, {}),
    "UHF": (AMIDOGEN, {"spin": 1}, AVAS(natural=1e-3), {"kind": scf.UHF, "frozen": 1}),
    "UHF, local": (AMIDOGEN, {"spin": 1}, AVAS([1], natural=1e-3), {"kind": scf.UHF, "energy": "local"}),
    "UHF, degenerate": ("O 0 0 0; H 0 0 0.97", {"spin": 1}, VALENCE, {"kind": scf.UHF, "is_fitted": False}),
    "no beta electron": ("H 0 0 0; H 0 0 2", {"basis": "cc-pvdz", "spin": 2}, AVAS(natural=0), {"kind": scf.UHF}),
}


@pytest.mark.parametrize(("atoms", "settings", "fragment", "options"), SURVEY.values(), ids=SURVEY)
@pytest.mark.filterwarnings("ignore:fragment . (shares|has)", "ignore:there is no RI basis")
@pytest.mark.slow
def test_every_kind_of_calculation(atoms, settings, fragment, options):
    check(molecule(atoms, **settings), fragment, **options)


@pytest.mark.slow
def test_default_tolerances_in_single_precision(monkeypatch):
    monkeypatch.setattr("tnmpcc.stages.policy.LONG_RUN", 0)
    defaults = {"conv_tol": 1e-7, "conv_tol_normt": 1e-5}
    check(molecule("water-2", "cc-pvdz"), AVAS(natural=1e-3), tolerance=1e-6, frozen=2, **defaults)


@pytest.mark.slow
def test_equations_of_ones_own():
    scale, (i, a) = Tensor("scale", []), environment_singles.indices
    shifted = define("shifted", [i, a], environment_singles[i, a] + scale[()] * tnmpcc.networks.t1[i, a])
    check(molecule(), equations={environment_singles: shifted}, inputs={scale: 0.3})


@pytest.mark.slow
def test_a_method_of_ones_own_without_singles():
    method = runpy.run_path(ROOT / "examples" / "16_another_method.py")["MPCCD"]
    check(molecule(), AVAS(natural=2e-3), method=method)


@pytest.mark.slow
def test_all_orbitals_give_the_gradient_of_pyscfs_df_ccsd():
    """PySCF's takes one auxiliary basis for the mean field and the correlation."""
    mf = scf.RHF(molecule(WATER, "cc-pvdz")).density_fit("cc-pvdz-ri").run(conv_tol=1e-12)
    ours = MPCC(mf, everything(mf), **PRECISE).nuc_grad_method().kernel()
    np.testing.assert_allclose(ours, df_ccsd(mf).nuc_grad_method().kernel(), atol=2e-7)


def test_no_fragment_comes_close_to_pyscfs_mp2_without_a_fit():
    mf = scf.RHF(molecule()).run(conv_tol=1e-12)
    gradients = MPCC(mf, [], frozen=1, auxbasis="aug-cc-pv5z-ri").nuc_grad_method()
    expected = mp.MP2(mf, frozen=1).run().nuc_grad_method().kernel()
    np.testing.assert_allclose(gradients.kernel(), expected, atol=2e-6)
    np.testing.assert_array_equal(gradients.kernel(atmlst=[2]), gradients.base.nuc_grad_method().kernel()[2:])
    assert {"lambda", "densities", "response", "forces"} <= gradients.base.timings.keys()
    assert gradients.base.profile().to_dict()["densities"]["flops"] > 0


@pytest.mark.slow
def test_a_pickled_calculation_still_has_its_gradient():
    cc = MPCC(solved(molecule("water-2")), AVAS(FIRST, natural=1e-3), energy="local").run()
    copy = pickle.loads(pickle.dumps(cc))
    np.testing.assert_allclose(copy.nuc_grad_method().kernel(), cc.nuc_grad_method().kernel(), atol=1e-7)


@pytest.mark.slow
def test_the_peak_stays_within_max_memory_and_a_refusal_names_one_that_does():
    script = """
import tnmpcc
from molecules import molecule, solved
mf = solved(molecule("alkane-4", "cc-pvdz", max_memory=300))
cc = tnmpcc.MPCC(mf, tnmpcc.AVAS(), max_memory=420).set_frozen().run()
cc.max_memory = 250
while True:
    try:
        cc.nuc_grad_method().kernel()
        break
    except tnmpcc.MemoryLimitError as error:
        cc.max_memory = error.needed
        open("/proc/self/clear_refs", "w").write("5")
print(cc.max_memory, int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024 / 1e6)
"""
    output = subprocess.run([sys.executable, "-c", script], cwd=ROOT / "tests", capture_output=True, check=True)
    cap, peak = map(float, output.stdout.split())
    assert peak <= cap
    assert 250 < cap < 600


def test_pyscfs_other_spellings_and_a_second_order_mean_field():
    plain, second_order = (MPCC(x.run(conv_tol=1e-11)) for x in (molecule().RHF(), molecule().RHF().newton()))
    np.testing.assert_allclose(second_order.nuc_grad_method().grad(), plain.nuc_grad_method().kernel(), atol=2e-6)
    np.testing.assert_array_equal(plain.dip_moment(origin=None), plain.dip_moment())
    with pytest.raises(tnmpcc.InputError, match="gcp"):
        MPCC(molecule().RHF().set(gcp="hf3c")).nuc_grad_method()
