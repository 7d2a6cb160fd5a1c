"""Open shells against the dense implementation and PySCF, in the exact limits, and on awkward mean fields."""

from functools import cache

import numpy as np
import pytest
import references
from molecules import TIGHT, df_mp2, df_uccsd, doubtful_references, force_bath, mean_field, molecule, unrestricted
from pyscf import scf
from references import E_CORR, NH2, OPEN_CASES, STORED
from scipy.spatial.transform import Rotation

from tnmpcc import AVAS, MPCC, InputError, Orbitals
from tnmpcc.chemistry import compression
from tnmpcc.stages import policy
from tnmpcc.stages.plans.schemes import BATHS, SINGLE_STEPS

pytestmark = pytest.mark.filterwarnings(r"ignore:\(T\) is not worth having")
slow = pytest.mark.slow
solved = cache(references.mean_field)


def calculation(name, **options):
    case = OPEN_CASES[name][2]
    settings = {"frozen": case.get("frozen"), "domain": case.get("domain")} | (
        {"energy": "local"} if "local" in case else {}
    )
    cc = MPCC(solved(name), AVAS(case.get("atoms"), natural=case.get("natural")), **settings | options).run()
    assert cc.converged and np.array(cc.fragment_sizes).tolist() == STORED[name]["fragment_sizes"]
    assert cc.e_hf == pytest.approx(STORED[name]["e_hf"], abs=1e-8)
    return cc


@pytest.mark.parametrize(
    "name",
    [
        x if x in ("NH2, frozen core", "NH2, ROHF") else pytest.param(x, marks=slow)
        for x in OPEN_CASES
        if "water" not in x
    ],
)
def test_default_energies_are_within_conv_tol(name):
    assert calculation(name).e_corr == pytest.approx(E_CORR[name], abs=1e-7)


@slow
@pytest.mark.parametrize("name", [x for x in OPEN_CASES if "water" in x])
def test_the_local_energy_with_its_domain_and_its_triples(name, monkeypatch):
    monkeypatch.setattr(compression, "THRESHOLD", 1e-6)
    cc, expected = calculation(name, **TIGHT), STORED[name]
    assert cc.fragment_gains == pytest.approx(expected["fragment_gains"], abs=1e-8)
    assert (cc.e_corr, cc.ccsd_t()) == pytest.approx((expected["e_corr"], expected["e_t"]), abs=1e-8)
    assert cc.e_corr < cc.e_corr_os < cc.e_corr_ss < 0


@slow
@pytest.mark.parametrize("way", ["laplace", "bath", "single steps", "single precision", "level shift"])
def test_other_ways_to_the_same_energy(way, monkeypatch):
    monkeypatch.setattr(policy, "LONG_RUN", 0 if way == "single precision" else np.inf)
    if scheme := {"bath": BATHS[1], "single steps": SINGLE_STEPS}.get(way):
        force_bath(monkeypatch, scheme)
    options = {"laplace": {"doubles": "laplace"}, "level shift": {"level_shift": 0.3}}.get(way, {})
    assert calculation("NH2, ROHF", **options).e_corr == pytest.approx(E_CORR["NH2, ROHF"], abs=1e-7)


@slow
def test_the_stored_references_are_what_the_dense_code_gives():
    assert references.computed("LiH+")["e_corr"] == pytest.approx(E_CORR["LiH+"], abs=3e-9)


def test_without_a_fragment_it_is_ump2():
    mf = solved("NH2")
    cc, peer = MPCC(mf, [], frozen=1).run(**TIGHT), df_mp2(mf, frozen=1)
    assert (cc.e_corr, cc.e_corr_os) == pytest.approx((peer.e_corr, peer.e_corr_os), abs=1e-8)


@slow
@pytest.mark.parametrize("kind", ["UHF", "ROHF"])
def test_with_all_orbitals_it_is_uccsd_and_its_triples(kind):
    mf, frozen = unrestricted(NH2, kind, spin=1), [[0, 12], [0]]
    peer, triples = df_uccsd(mf, frozen=frozen)
    cc = MPCC(mf, AVAS(natural=0), frozen=frozen, mo_coeff=peer.mo_coeff).run(**TIGHT)
    assert (cc.e_corr, cc.ccsd_t()) == pytest.approx((peer.e_corr, triples), abs=1e-8)
    assert (cc.ccsd_t(natural=0), cc.ccsd_t(fragment_only=True)) == pytest.approx((triples, triples), abs=1e-8)
    assert (cc.nocc, cc.nmo, cc.fragment_sizes) == (peer.nocc, peer.nmo, [((4, 3), (7, 9))])
    np.testing.assert_array_equal(cc.get_frozen_mask(), peer.get_frozen_mask())
    for ours, theirs in zip((*cc.t1, *cc.t2), (*peer.t1, *peer.t2), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
    assert cc.kernel(peer.t1, peer.t2)[0] == pytest.approx(peer.e_corr, abs=1e-8) and cc.cycles <= 2


@slow
@pytest.mark.parametrize(
    "fragment, options",
    [
        (AVAS(natural=3e-3), {}),
        ([AVAS([0, 1, 2]), AVAS([3, 4, 5])], {}),
        (AVAS([0, 1, 2], natural=1e-3), {"energy": "local", "domain": 1e-5}),
    ],
    ids=["natural orbitals", "two fragments", "domain"],
)
def test_a_closed_shell_through_uhf_is_that_through_rhf(fragment, options):
    mf = mean_field("water-2", "6-31g")
    closed, opened = (MPCC(x, fragment, **options, **TIGHT).set_frozen().run() for x in (mf, mf.to_uhf()))
    assert opened.fragment_sizes == [((occ, occ), (vir, vir)) for occ, vir in closed.fragment_sizes]
    for read in "e_corr", "e_corr_os", "ccsd_t", "get_t1_diagnostic", "get_d1_diagnostic":
        ours, expected = (x() if callable(x := getattr(cc, read)) else x for cc in (opened, closed))
        assert ours == pytest.approx(expected, abs=1e-7 if "diagnostic" in read else 5e-9), read
    assert opened.ccsd_t(natural=1e-3) == pytest.approx(closed.ccsd_t(natural=1e-3), abs=5e-9)
    np.testing.assert_allclose(opened.t2[1], closed.t2, atol=1e-6)


@slow
@pytest.mark.parametrize("kind", ["UHF", "ROHF"])
@pytest.mark.parametrize(("atom", "frozen"), [("H", 0), ("Li", 1)])
def test_one_correlated_electron_has_no_correlation(atom, frozen, kind):
    cc = MPCC(unrestricted(f"{atom} 0 0 0", kind, spin=1), AVAS(natural=1e-4), frozen=frozen).run()
    assert cc.converged and (cc.e_corr, cc.ccsd_t()) == pytest.approx((0, 0), abs=1e-11)
    assert [x.shape[:2] for x in cc.t2] == [(1, 1), (1, 0), (0, 0)]


@slow
@pytest.mark.parametrize(
    ("atoms", "basis", "spin"),
    [("H 0 0 0; H 0 0 1.2", "cc-pvdz", 2), ("H 0 0 0; H 0 0 1.2", "cc-pvdz", -2), ("Li 0 0 0; He 0 0 2", "6-31g", 1)],
)
def test_empty_and_tiny_blocks(atoms, basis, spin):
    mf = unrestricted(atoms, "UHF", basis, spin=spin)
    cc = MPCC(mf, AVAS(natural=0), **TIGHT).run()
    assert cc.e_corr == pytest.approx(df_uccsd(unrestricted(atoms, "UHF", basis, spin=abs(spin)))[0].e_corr, abs=1e-8)
    assert cc.run(factors={"vv": "cp"}).e_corr == pytest.approx(cc.run(factors="df").e_corr, abs=1e-8)


def test_nothing_to_correlate():
    cc = MPCC(unrestricted("H 0 0 0; H 0 0 1.2", "UHF", "sto-3g", spin=2), AVAS()).run()
    assert (cc.converged, cc.e_corr, cc.ccsd_t(), [x.shape for x in cc.t1]) == (True, 0, 0, [(2, 0), (0, 2)])


@slow
@pytest.mark.parametrize("name", ["NH2, frozen core", "NH2, ROHF"])
def test_more_beta_than_alpha_electrons(name):
    mf = solved(name).copy().set(mol=molecule(NH2, "cc-pvdz", spin=-1))
    if "ROHF" not in name:
        mf.run(mf.make_rdm1()[::-1])
    cc = MPCC(mf, AVAS(), frozen=1).run()
    assert cc.fragment_sizes == [((3, 4), (3, 2))] and cc.e_corr == pytest.approx(E_CORR[name], abs=1e-7)


@pytest.mark.parametrize("name", ["NH2, frozen core", "NH2, ROHF"])
def test_occupations_out_of_order_and_useless_orbital_energies(name):
    mf, order = solved(name).copy(), [0, *np.random.default_rng(0).permutation(range(1, 24))]
    mf.mo_coeff, mf.mo_occ = (np.asarray(x)[..., order] for x in (mf.mo_coeff, mf.mo_occ))
    mf.mo_energy = np.zeros_like(mf.mo_occ)
    assert MPCC(mf, AVAS(), factors="auto").set_frozen().run().e_corr == pytest.approx(E_CORR[name], abs=1e-7)


@slow
@doubtful_references
def test_a_broken_symmetry_singlet_dissociates():
    mol = molecule("H 0 0 0; H 0 0 3", "cc-pvdz")
    mf = scf.UHF(mol).density_fit().run([np.diag(x) for x in np.eye(10)[[0, 5]]], conv_tol=1e-11)
    cc = MPCC(mf, AVAS(natural=0), **TIGHT).run()
    assert mf.spin_square()[0] > 0.9 and cc.e_corr == pytest.approx(df_uccsd(mf)[0].e_corr, abs=1e-8)
    assert MPCC(mf, AVAS()).run().e_tot == pytest.approx(
        2 * unrestricted("H 0 0 0", "UHF", "cc-pvdz", spin=1).e_tot, abs=1e-3
    )


@slow
@pytest.mark.parametrize(("atoms", "spin"), [("O 0 0 0; H 0 0 0.97", 1), ("O 0 0 0", 2)])
def test_a_partly_filled_shell_gives_one_energy_in_any_orientation(atoms, spin):
    mf = unrestricted(atoms, "UHF", "cc-pvdz", spin=spin)
    turn = Rotation.random(random_state=1).as_matrix()
    mol = mf.mol.set_geom_(mf.mol.atom_coords() @ turn, unit="bohr", inplace=False)
    start = np.random.default_rng(0).normal(0, 0.01, (2, mol.nao, mol.nao))
    other = scf.UHF(mol).density_fit().run(scf.UHF(mol).get_init_guess() + start + start.mT, conv_tol=1e-11)
    assert abs(other.make_rdm1() - mf.make_rdm1()).max() > 0.05
    first, second = (MPCC(x, AVAS(natural=1e-3), frozen=1).run().e_tot for x in (mf, other))
    assert first == pytest.approx(second, abs=2e-7)


@slow
def test_each_spin_has_its_own_frozen_and_fragment_orbitals():
    mf, fragment = unrestricted(NH2, "UHF", spin=1), Orbitals(occ=(range(4), range(4)), vir=(range(8), range(9)))
    cc = MPCC(mf, fragment, frozen=[[0], []], **TIGHT).run()
    assert cc.e_corr == pytest.approx(df_uccsd(mf, frozen=[[0], []])[0].e_corr, abs=1e-8)
    assert MPCC(mf, AVAS()).set_frozen().frozen == 1 and MPCC(mf, AVAS()).set_frozen("window", (-5, 100)).frozen == [
        [0],
        [0],
    ]


@slow
def test_a_solvent_and_exact_integrals_reach_both_fock_matrices():
    mol = molecule(NH2, spin=1)
    for mf in scf.UHF(mol).ddCOSMO().run(conv_tol=1e-11), scf.ROHF(mol).set(level_shift=0.3).run(conv_tol=1e-11):
        cc = MPCC(mf, []).run()
        assert cc.e_hf == mf.e_tot and (max(abs(x).max() for x in cc.t1) < 1e-5) == isinstance(mf, scf.uhf.UHF)
        assert cc.e_tot == pytest.approx(MPCC(unrestricted(NH2, "UHF", spin=1), []).run().e_tot, abs=1e-2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MPCC(mean_field(), AVAS(), frozen=[[0], [0]]), "frozen has a list for each spin"),
        (lambda: MPCC(mean_field(), Orbitals(([0], [0]), [0])), "Orbitals has a list for each spin"),
        (lambda: MPCC(solved("NH2"), Orbitals([4], [0])), "beta occupied orbital 4 is out of range"),
        (lambda: MPCC(solved("NH2"), AVAS(), frozen=5), "frozen=5 is out of range"),
        (lambda: MPCC(solved("NH2"), AVAS(), mo_coeff=np.eye(24)), "not orthonormal"),
        (lambda: MPCC(solved("NH2"), AVAS(), mo_coeff=[np.eye(24), np.eye(23)]), "the same shape"),
        (lambda: MPCC(solved("NH2"), AVAS()).kernel(np.zeros((5, 19))), r"t1 of an open shell must be 2 arrays"),
        (lambda: MPCC(solved("NH2"), AVAS()).kernel([np.zeros((5, 19))] * 2), r"t1\[1\] has the shape"),
        (lambda: MPCC(scf.addons.frac_occ(scf.UHF(molecule("O 0 0 0; H 0 0 1", spin=1))), AVAS()), "fractional"),
    ],
)
def test_refused(make, message):
    with pytest.raises(InputError, match=message):
        make().run()


@slow
@pytest.mark.parametrize("kind", ["UHF", "ROHF"])
@pytest.mark.parametrize("way", ["symmetry", "second order", "x2c", "one electron"])
def test_pyscfs_other_classes_of_mean_field(way, kind):
    mol = (
        molecule("H 0 0 0; H 0 0 1", charge=1, spin=1)
        if way == "one electron"
        else molecule(NH2, spin=1, symmetry=way == "symmetry")
    )
    mf = getattr(scf, kind)(mol).density_fit().set(conv_tol=1e-11)
    cc = MPCC({"second order": mf.newton, "x2c": mf.x2c}.get(way, mf.copy)(), AVAS()).run()
    expected = 0 if way == "one electron" else MPCC(unrestricted(NH2, kind, spin=1), AVAS()).run().e_corr
    assert cc.e_corr == pytest.approx(expected, abs=2e-4 if way == "x2c" else 2e-7)


@slow
def test_a_long_run_in_single_precision_is_within_conv_tol():
    mf = mean_field("water-4", "cc-pvdz")
    cc = MPCC(mf.to_uhf(), AVAS()).run()
    assert cc._result.solution.system.precision == 4 and cc.e_corr == pytest.approx(
        MPCC(mf, AVAS(), **TIGHT).run().e_corr, abs=4e-8
    )
