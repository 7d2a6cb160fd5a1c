"""Tiled energies against exact limits, against plain einsum, and under changes that must not matter."""

import dense
import numpy as np
import pytest
from molecules import TIGHT, WATER, df_ccsd, df_mp2, df_uccsd, mean_field, molecule, ri, solved, unrestricted
from pyscf import gto, lo, scf
from scipy.spatial.transform import Rotation

from tnmpcc import AVAS, MPCC, Tiled
from tnmpcc.chemistry import direct
from tnmpcc.chemistry.orbitals.weights import MinimalBasis, Weights
from tnmpcc.optimizer import similar
from tnmpcc.stages.budget import Budget
from tnmpcc.stages.natural import mp2_pass
from tnmpcc.tiles import calculation, scheduling, triples
from tnmpcc.tiles.groups import tile_atoms
from tnmpcc.tiles.settings import ACCURACIES

AMIDOGEN = "N 0 0 0; H 0 0.8 0.63; H 0.1 -0.8 0.6"
METHANOL = "C 0 0 0; O 1.42 0 0; H 1.74 0.9 0; H -0.36 -1.03 0; H -0.39 0.5 0.89; H -0.39 0.52 -0.88"
KCAL = 627.509
CRUDE = {"natural": 1e-3, "domain": 1e-4}


def energies(cc):
    return np.array([cc.run().e_corr, cc.ccsd_t()])


def test_thresholds_of_zero_give_pyscfs_df_ccsd_t():
    mf = mean_field("water-2", "6-31g")
    theirs, cc = df_ccsd(mf, frozen=2), Tiled(mf, natural=0, frozen=2, **TIGHT)
    np.testing.assert_allclose(energies(cc), [theirs.e_corr, theirs.ccsd_t()], atol=1e-8, rtol=0)
    assert cc.e_mp2 == pytest.approx(df_mp2(mf, frozen=2).e_corr, abs=1e-9)
    assert cc.e_tot == pytest.approx(theirs.e_tot, abs=1e-8)
    assert [x.atoms for x in cc.tile_results] == [(0, 1, 2), (3, 4, 5)]
    assert cc.e_mp2 + sum(x.gain for x in cc.tile_results) == pytest.approx(cc.e_corr, abs=1e-12)


@pytest.mark.parametrize("kind", ["UHF", "ROHF"])
@pytest.mark.slow
def test_and_its_uccsd_t(kind):
    solver, e_t = df_uccsd(mf := unrestricted(AMIDOGEN, kind, spin=1))
    found = energies(Tiled(mf, [[0, 1], [2]], natural=0, **TIGHT))
    np.testing.assert_allclose(found, [solver.e_corr, e_t], atol=2e-8, rtol=0)


ODD = {
    "no heavy atom": ("H 0 0 0; H 0 0 0.75; H 0 1.6 0; H 0 1.7 0.8", {}),
    "ECP": ("I 0 0 0; H 0 0 1.6; He 0 2.5 0", {"basis": {"I": "lanl2dz", "default": "6-31g"}, "ecp": {"I": "lanl2dz"}}),
    "ghosts": ([*WATER, ("He", (2, 0, 0)), ("ghost-O", (-2, 0, 0)), ("ghost-H", (-2.9, 0, 0))], {}),
    "a bare core": ("Li 0 0 0; F 0 0 1.6; Li 0 0 30", {"charge": 1}),
    "a bridging hydrogen": ("F 0 0 -1.14; H 0 0 0; F 0 0 1.14", {"charge": -1, "cart": True}),
    "no beta electron": ("H 0 0 0; H 0 0 1.5", {"spin": 2, "basis": "cc-pvdz"}),
    "no atomic orbital for it": ("He 0 0 0; H 0 0 3", {"spin": 3}),
    "one electron": ("H 0 0 0", {"spin": 1}),
    "nothing to correlate": ("He 0 0 0; He 0 0 2", {"basis": "sto-3g"}),
}


@pytest.mark.parametrize(("atoms", "settings"), ODD.values(), ids=ODD)
@pytest.mark.filterwarnings("ignore:there is no RI basis", "ignore:fragment 0 has", "ignore:.*reference is doubtful")
@pytest.mark.slow
def test_odd_molecules(atoms, settings):
    mol = molecule(atoms, **settings)
    mf = (scf.uhf.UHF(mol) if mol.spin else scf.RHF(mol)).run(conv_tol=1e-11)
    exact = energies(MPCC(mf, AVAS(natural=0)).set_frozen())
    np.testing.assert_allclose(energies(Tiled(mf, natural=0).set_frozen()), exact, atol=2e-7, rtol=0)
    np.testing.assert_allclose(energies(Tiled(mf, accuracy="tight").set_frozen()), exact, atol=1e-4, rtol=0)


def test_the_weights_add_up_to_one_and_are_close_to_those_of_pyscfs_iaos():
    mf = solved(mol := molecule(METHANOL))
    groups, occupied, overlap = tile_atoms(mol, None), mf.mo_coeff[:, mf.mo_occ > 0], mf.get_ovlp()
    shared = Weights(MinimalBasis(mol), occupied, np.eye(9))
    weights = [shared.of(lambda function, group=group: function.atom in group).value for group in groups]
    np.testing.assert_allclose(sum(weights), np.eye(9), atol=1e-12)
    theirs = occupied.T @ overlap @ lo.vec_lowdin(lo.iao.iao(mol, occupied, minao="sto-3g"), overlap)
    atoms = [label[0] for label in lo.iao.reference_mol(mol, "sto-3g").ao_labels(fmt=False)]
    own = theirs[:, np.isin(atoms, groups[1])]
    assert groups == [(0, 3, 4, 5), (1, 2)]
    np.testing.assert_allclose(weights[1], dense.smooth_weight(mol, occupied, occupied, groups[1]), atol=1e-9)
    np.testing.assert_allclose(weights[1], own @ own.T, atol=2e-3)


@pytest.mark.parametrize("doubles", ["denominators", "laplace"])
def test_the_densities_from_slices_are_those_of_plain_einsum(doubles):
    mf, random = mean_field("water-2", "cc-pvdz"), np.random.default_rng(0)
    setup, own = MPCC(mf, [], doubles=doubles)._setup(), [random.normal(size=(10, count)) / 3 for count in (3, 0, 2)]
    arguments = (
        setup.reference,
        setup.orbitals.partition,
        setup.integrals,
        [[x] for x in own],
        setup.options,
        Budget(2.5),
        setup.runner,
    )
    found = mp2_pass(*arguments, (done := []).append)
    occupied, virtual = np.split(mf.mo_coeff, [10], axis=1)
    g = ri(mf.mol).ao2mo([occupied, virtual] * 2, compact=False).reshape(10, 38, 10, 38).transpose(0, 2, 1, 3)
    gaps = mf.mo_energy[:10, None] - mf.mo_energy[10:]
    for vectors, (by_occupied, by_virtual) in zip(own, found.densities, strict=True):
        t = np.einsum("ip,ijab->pjab", vectors, g / (gaps[:, None, :, None] + gaps[None, :, None, :]))
        u = 2 * t - t.mT
        np.testing.assert_allclose(by_occupied, 2 * np.einsum("pkab,plab->kl", t, u), atol=1e-8)
        expected = np.einsum("pjac,pjbc->ab", t, u) + np.einsum("pjca,pjcb->ab", t, u)
        np.testing.assert_allclose(by_virtual, expected, atol=1e-8)
    assert len(done) > 2 and done[-1] == 1


@pytest.mark.slow
def test_the_order_of_the_atoms_and_the_orientation_do_not_matter():
    mol = molecule(METHANOL, "6-31g*")
    positions = Rotation.from_rotvec([0.3, -1.1, 0.6]).apply(mol.atom_coords(unit="Angstrom")) + 2
    moved = molecule([(mol.elements[n], positions[n]) for n in (4, 1, 5, 2, 0, 3)], "6-31g*")
    first, second = (Tiled(solved(x), **CRUDE, **TIGHT).set_frozen() for x in (mol, moved))
    np.testing.assert_allclose(energies(first), energies(second), atol=1e-8, rtol=0)
    assert first.tile_results[0].sizes == second.tile_results[1].sizes
    assert first.tile_results[0].sizes["V_F"] < first.tile_results[0].sizes["V"] < first.nmo - first.nocc


@pytest.mark.slow
def test_distant_molecules_add_up_and_lend_each_other_no_fitting_functions():
    far = [(symbol, np.add(position, [300, 0, 0])) for symbol, position in WATER]
    molecules = map(molecule, (METHANOL, far, [*gto.format_atom(METHANOL, unit=1), *far]))
    *apart, together = (Tiled(solved(x), **CRUDE, **TIGHT).set_frozen() for x in molecules)
    np.testing.assert_allclose(energies(together), sum(map(energies, apart)), atol=2e-8, rtol=0)
    assert [x.sizes for x in together.tile_results] == [x.sizes for cc in apart for x in cc.tile_results]


@pytest.mark.slow
def test_a_closed_shell_gets_the_same_energy_through_uhf():
    mf = solved(molecule(METHANOL))
    found = [energies(Tiled(x, frozen=2, **CRUDE, **TIGHT)) for x in (mf, mf.to_uhf())]
    np.testing.assert_allclose(*found, atol=2e-8, rtol=0)


@pytest.mark.slow
def test_each_accuracy_beats_the_one_before_it_and_so_do_triples_in_more_orbitals():
    mf = solved(molecule(METHANOL, "cc-pvdz"))
    exact = energies(MPCC(mf, AVAS(natural=0), frozen=2))
    runs = [Tiled(mf, frozen=2, accuracy=name) for name in ACCURACIES]
    loose, normal, tight = (abs(energies(cc) - exact) for cc in runs)
    assert tight.sum() < normal.sum() < loose.sum()
    assert normal[0] < 1e-4
    assert loose[1] < abs(runs[0].ccsd_t(natural=1e-4) - exact[1]) / 2


@pytest.mark.parametrize("kind", ["RHF", "UHF"])
@pytest.mark.slow
def test_the_triples_follow_a_power_of_what_mp2_lacks_towards_pyscfs(kind, monkeypatch):
    mf = mean_field("water-1", "cc-pvdz") if kind == "RHF" else unrestricted(AMIDOGEN, kind, "cc-pvdz", spin=1)
    found, original = {"triples": [], "mp2_share": []}, triples.energy_in

    def recorded(part, name, *arguments):
        found[name].append(original(part, name, *arguments))
        return found[name][-1]

    monkeypatch.setattr(triples, "energy_in", recorded)
    (result,) = Tiled(mf, natural=0, triples_natural=3e-4, frozen=1).run().tile_results
    (coarse, fine), (*shares, in_domain) = (sorted(x, reverse=True) for x in found.values())
    assert in_domain == pytest.approx(df_mp2(mf, frozen=1).e_corr, abs=1e-7)
    lacks = (np.array(shares) - in_domain) ** 0.8
    assert result.e_t == pytest.approx(np.polyval(np.polyfit(lacks, [coarse, fine], 1), 0), abs=1e-12)
    assert result.e_t - result.e_t_extrapolated == pytest.approx(fine, abs=1e-12)
    exact = df_uccsd(mf, frozen=1)[1]
    assert abs(result.e_t - exact) < abs(fine - exact)


def test_nothing_is_extrapolated_beyond_the_domain_or_by_more_than_two_steps():
    (result,) = Tiled(mean_field("water-1", "cc-pvdz"), natural=1e-3, domain=1e-3).run().tile_results
    assert result.e_t < result.e_t_extrapolated == 0
    lacks = [(32, 1), (1.1, 1), (1, 1), (1, 4), (1, 0), (1, -1)]
    assert [triples.further_steps(*x) for x in lacks] == pytest.approx([1 / 15, 2, 0, 0, 0, 0])


@pytest.mark.parametrize("passes", [1, 2])
@pytest.mark.slow
def test_shared_plans_and_passes_change_nothing(passes, monkeypatch):
    mf, calls = mean_field("alkane-3", "6-31g"), {"optimize_best": 0, "fill_tables": 0}
    with monkeypatch.context() as patch:
        patch.setattr(calculation, "SimilarPlans", lambda: None)
        patch.setattr("tnmpcc.stages.plans.reuse._RECENT", [])
        expected = energies(Tiled(mf, frozen=3, **CRUDE, **TIGHT))

    def count(module, name):
        original = getattr(module, name)

        def counted(*arguments):
            calls[name] += 1
            return original(*arguments)

        monkeypatch.setattr(module, name, counted)

    count(similar, "optimize_best")
    count(direct, "fill_tables")
    monkeypatch.setattr("tnmpcc.stages.plans.reuse._RECENT", [])
    if passes > 1:
        monkeypatch.setattr(scheduling, "BATCH_SHARE", 0)
    planned = []
    cc = Tiled(mf, frozen=3, callback=lambda _: planned.append(calls["optimize_best"]), **CRUDE, **TIGHT)
    np.testing.assert_allclose(energies(cc), expected, atol=1e-9, rtol=0)
    assert cc.tile_results[0].sizes != cc.tile_results[1].sizes
    assert planned[-1] == planned[0] > 0
    assert calls["fill_tables"] == 1 + passes


@pytest.mark.parametrize(
    ("atoms", "settings"),
    [
        ("F 0 0 0; H 0 0 0.92", {"basis": "aug-cc-pvdz", "charge": -1, "spin": 1}),
        (WATER, {"basis": "6-31++g", "charge": -1, "spin": 1}),
        ("He 0 0 0; H 0 0.2 1.5; H 1 0 2; ghost-O 0 3 0", {"basis": "aug-cc-pvdz", "spin": 4}),
    ],
    ids=["HF-", "H2O-", "more orbitals than minimal functions"],
)
def test_the_weights_of_diffuse_orbitals_add_up_to_one(atoms, settings):
    mf = molecule(atoms, **settings).UHF().run()
    occupied = mf.mo_coeff[0][:, mf.mo_occ[0] > 0]
    shared = Weights(MinimalBasis(mf.mol), occupied, np.eye(occupied.shape[1]))
    weights = [shared.of(lambda function, atom=atom: function.atom == atom).value for atom in range(mf.mol.natm)]
    np.testing.assert_allclose(sum(weights), np.eye(occupied.shape[1]), atol=1e-10)
    assert min(np.linalg.eigvalsh(weight)[0] for weight in weights) > -1e-12


def test_the_tolerances_follow_the_thresholds_unless_they_are_given():
    mf = mean_field("water-1", "cc-pvdz")
    default, converged = (Tiled(mf, frozen=1, **options).run() for options in ({}, TIGHT))
    assert default.tile_results[0].cycles <= converged.tile_results[0].cycles / 2
    assert default.e_corr == pytest.approx(converged.e_corr, abs=1.6e-5)  # 0.01 kcal/mol


@pytest.mark.slow
def test_the_half_pairs_of_a_chain_of_hydrogens_get_lower_thresholds(monkeypatch):
    mf = solved(molecule([("H", (0, 0, 1.0 * n)) for n in range(8)], "cc-pvdz"))
    exact = energies(MPCC(mf, AVAS(natural=0))).sum()
    scaled = Tiled(mf)
    error = abs(energies(scaled).sum() - exact)
    monkeypatch.setattr("tnmpcc.tiles.settings.LEAST_SCALE", 1.0)
    assert error < min(0.3 / KCAL, abs(energies(Tiled(mf)).sum() - exact) / 2)
    assert error < scaled.error


@pytest.mark.slow
def test_the_estimate_covers_the_error_of_a_total_and_of_a_difference():
    fields = [
        solved(molecule(x, "cc-pvdz")) for x in (METHANOL, METHANOL.replace("O 1.42", "O 1.52").replace("1.74", "1.84"))
    ]
    runs = [Tiled(mf, frozen=2) for mf in fields]
    references = [df_ccsd(mf, frozen=2) for mf in fields]
    errors = [energies(cc).sum() - x.e_corr - x.ccsd_t() for cc, x in zip(runs, references, strict=True)]
    for cc, error in zip(runs, errors, strict=True):
        assert abs(error) < cc.error < 0.3 / KCAL
        assert cc.error == pytest.approx(sum(tile.error for tile in cc.tile_results))
    of_difference = runs[0].error_of_difference(runs[1])
    assert abs(errors[0] - errors[1]) < of_difference
    assert of_difference == pytest.approx(np.linalg.norm([tile.error for cc in runs for tile in cc.tile_results]))
    assert Tiled(mean_field("water-1", "6-31g"), natural=0).run().error == 0


@pytest.mark.parametrize("case", ["symmetric", "in a field", "with unlike bases"])
def test_tiles_are_solved_once_only_if_the_mean_field_makes_them_equal(case, monkeypatch):
    basis = {"N": "6-31g", "N1": "3-21g" if case == "with unlike bases" else "6-31g"}
    mf = molecule("N 0 0 -0.55; N1 0 0 0.55", basis).RHF()
    core = mf.get_hcore() + 1e-4 * (case == "in a field") * mf.mol.intor("int1e_r")[2]
    mf.set(get_hcore=lambda *_: core).run(conv_tol=1e-12)
    found = energies(cc := Tiled(mf, frozen=2, conv_tol=1e-7, **CRUDE))
    assert [tile.image_of for tile in cc.tile_results] == [None, 0 if case == "symmetric" else None]
    assert [tile.atoms for tile in cc.tile_results] == [(0,), (1,)]
    monkeypatch.setattr("tnmpcc.tiles.domains.SAME_OCCUPATIONS", (-1, -1))
    np.testing.assert_allclose(found, energies(Tiled(mf, frozen=2, conv_tol=1e-7, **CRUDE)), atol=2e-8, rtol=0)


@pytest.mark.slow
def test_mp2_in_single_precision_gives_the_same_tiles(monkeypatch):
    mf = mean_field("water-2", "cc-pvdz")
    double = Tiled(mf, frozen=2).run()
    monkeypatch.setattr("tnmpcc.stages.policy.LONG_RUN", 0)
    single = Tiled(mf, frozen=2).run()
    assert 1e-11 < abs(single.e_mp2 - df_mp2(mf, frozen=2).e_corr) < 1e-7
    assert [x.sizes for x in single.tile_results] == [x.sizes for x in double.tile_results]
    assert single.e_corr == pytest.approx(double.e_corr, abs=3e-7)
