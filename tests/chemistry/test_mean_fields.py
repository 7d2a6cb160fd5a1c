"""The kinds of mean field that users bring, and molecules that are hard to converge."""

import numpy as np
import pytest
from molecules import TIGHT, WATER, df_mp2, doubtful_references, mean_field, molecule, solved
from pyscf import df, dft, gto, lib, mp, qmmm, scf

from tnmpcc import AVAS, MPCC, InputError
from tnmpcc.chemistry import exchange


def periodic():
    from pyscf import pbc
    from pyscf.pbc import scf as periodic_scf

    return periodic_scf.RHF(pbc.gto.M(atom="He 0 0 0", a=3 * np.eye(3), basis="sto-3g", verbose=0))


def complex_orbitals():
    mf = scf.RHF(molecule()).run()
    return mf.set(mo_coeff=mf.mo_coeff * 1j)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dft.RKS(molecule()), "Kohn-Sham"),
        (lambda: dft.UKS(molecule(charge=1, spin=1)), "Kohn-Sham"),
        (lambda: dft.ROKS(molecule(charge=1, spin=1)), "Kohn-Sham"),
        (lambda: scf.GHF(molecule()), "not a mean field whose orbitals each have one spin"),
        (lambda: scf.hf.RHF(molecule(spin=2)), "closed-shell mean field, but the molecule has spin=2"),
        (lambda: scf.addons.smearing_(scf.RHF(molecule()), sigma=0.1), "smearing"),
        (periodic, "periodic"),
        (complex_orbitals, "complex"),
        (molecule, "needs a PySCF mean field"),
        (lambda: scf.RHF(molecule()).run(max_cycle=1), "not converged.*allow_unconverged_scf"),
    ],
)
def test_refused(make, message):
    with pytest.raises(InputError, match=message):
        MPCC(make(), AVAS()).run()


def test_an_unconverged_mean_field_on_request():
    assert MPCC(scf.RHF(molecule()).run(max_cycle=3), AVAS(), allow_unconverged_scf=True).run().converged


def test_the_ri_basis_is_our_own_and_the_mean_field_is_left_unchanged():
    mf = solved(molecule(basis="cc-pvdz"))
    before, fitting, orbitals = dict(vars(mf)), dict(vars(mf.with_df)), mf.mo_coeff.copy()
    assert MPCC(mf, []).run().e_corr == pytest.approx(df_mp2(mf).e_corr, abs=1e-7)
    assert MPCC(mf, [], auxbasis="cc-pvdz-jkfit").run().e_corr == pytest.approx(mp.MP2(mf).run().e_corr, abs=1e-7)
    assert all(getattr(mf, name) is value for name, value in before.items())
    assert all(getattr(mf.with_df, name) is fitting[name] for name in ("_cderi", "auxmol", "_auxbasis"))
    np.testing.assert_array_equal(mf.mo_coeff, orbitals)


def test_never_run_level_shifted_and_on_disk(tmp_path):
    expected = MPCC(solved(molecule()), AVAS()).run().e_tot
    shifted = scf.RHF(molecule()).density_fit().run(level_shift=0.5, conv_check=False, conv_tol=1e-12)
    assert shifted.mo_energy[5] > solved(molecule()).mo_energy[5] + 0.4
    on_disk = scf.RHF(molecule()).density_fit()
    on_disk.with_df._cderi_to_save = str(tmp_path / "integrals.h5")
    for mf in scf.RHF(molecule()).density_fit(), shifted, on_disk:
        assert MPCC(mf, AVAS()).run().e_tot == pytest.approx(expected, abs=2e-7)


@pytest.mark.parametrize(
    "decorate",
    [
        lambda mf: mf,
        lambda mf: mf.x2c(),
        lambda mf: qmmm.mm_charge(mf, [(0, 0, 3.0)], [0.8]),
        lambda mf: mf.PCM(),
        lambda mf: mf.newton(),
    ],
    ids=["exact", "x2c", "charges", "PCM", "second order"],
)
def test_the_fock_matrix_and_energy_are_the_mean_fields_own(decorate, capsys):
    mf = decorate(scf.RHF(molecule(basis="cc-pvdz"))).run(conv_tol=1e-12)
    fitted = df.DF(mf.mol, "cc-pvdz-ri").ao2mo([mf.mo_coeff[:, :5], mf.mo_coeff[:, 5:]] * 2).reshape(5, 19, 5, 19)
    gaps = mf.mo_energy[:5, None] - mf.mo_energy[5:]
    mp2 = np.sum(fitted * (2 * fitted - fitted.transpose(0, 3, 2, 1)) / (gaps[:, :, None, None] + gaps))
    lines = []
    log = type("Log", (), {"write": lambda _, text: lines.append(text), "flush": lambda _: None})()
    assert MPCC(mf, [], verbose=3, stdout=log).run(**TIGHT).e_tot == pytest.approx(mf.e_tot + mp2, abs=1e-7)
    assert ("solvent frozen" in "".join(lines)) == hasattr(mf, "with_solvent")


def test_our_coulomb_and_exchange_matrices_are_pyscfs(monkeypatch):
    monkeypatch.setattr(exchange, "BLOCK_BYTES", 1e5)
    monkeypatch.setattr(exchange, "PIECE_BYTES", 2e4)
    fitting = df.DF(molecule(basis="cc-pvdz")).build()
    orbitals = np.random.default_rng(0).standard_normal((2, fitting.mol.nao, 5))
    density = scf.hf.make_rdm1(orbitals[0], np.full(5, 2.0))
    spins = scf.uhf.make_rdm1(orbitals, np.array([[1, 1, 0, 1, 0], [0, 0, 0, 0, 0]]))
    stale = lib.tag_array(2 * density, mo_coeff=density.mo_coeff, mo_occ=density.mo_occ)
    response = np.array([orbitals[0] @ orbitals[1].T, np.zeros_like(density)])
    symmetric = [density, spins, stale, np.array(stale), response + response.mT]
    expected = [fitting.get_jk(np.array(asked)) for asked in symmetric]
    ours = exchange.on_our_products(fitting)
    long_range = fitting.get_jk(np.array(density), omega=0.3)
    assert np.allclose(ours.get_jk(density, omega=0.3), long_range, rtol=0, atol=1e-10)
    monkeypatch.setattr(fitting, "get_jk", lambda *_, **named: "PySCF's")
    assert ours.get_jk(density, omega=0.3) == ours.get_jk(response, hermi=0) == "PySCF's"
    for asked, matrices in zip(symmetric, expected, strict=True):
        assert np.allclose(ours.get_jk(asked), matrices, rtol=0, atol=1e-10)


@pytest.mark.parametrize("cart", [False, True])
def test_an_scf_on_our_integrals_and_products_has_pyscfs_energy(cart, monkeypatch):
    mf = molecule(basis="cc-pvdz", charge=1, spin=1, cart=cart).ROHF().density_fit()
    expected = mf.mol.ROHF().density_fit().run(conv_tol=1e-11).e_tot
    fitting = mf.with_df
    monkeypatch.delattr("pyscf.df.incore.cholesky_eri")
    MPCC(mf).get_frozen_mask()
    assert mf.with_df is fitting
    assert mf.e_tot == pytest.approx(expected, abs=1e-9)


def test_linear_dependence():
    shells = [[0, [exponent, 1.0]] for exponent in (3.0, 1.0, 0.3, 0.30001)]
    mf = scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.74", basis={"H": shells}, verbose=0)).run()
    assert mf.mo_coeff.shape[1] < mf.mol.nao
    cc = MPCC(mf, AVAS(), auxbasis="cc-pvtz-ri").run()
    assert cc.converged
    assert cc.t1.shape == (1, mf.mo_coeff.shape[1] - 1)


def test_point_group_symmetry_changes_nothing():
    plain, symmetric = (solved(molecule("N 0 0 0; N 0 0 1.1", symmetry=flag)) for flag in (False, True))
    energies = [MPCC(mf, AVAS(atoms=[0])).run().e_tot for mf in (plain, symmetric)]
    assert energies[0] == pytest.approx(energies[1], abs=1e-7)


@pytest.mark.filterwarnings("ignore:Basis may be available")
def test_an_element_without_an_ri_basis():
    mf = solved(molecule("Li 0 0 0; H 0 0 1.6", "aug-cc-pvdz"))
    with pytest.warns(UserWarning, match="no RI basis for Li"):
        cc = MPCC(mf, []).run()
    assert cc.e_corr == pytest.approx(df_mp2(mf).e_corr, abs=1e-7)


@pytest.mark.parametrize(("atoms", "basis", "frozen"), [("He 0 0 0", "sto-3g", None), (WATER, "6-31g", 5)])
def test_nothing_to_correlate(atoms, basis, frozen):
    cc = MPCC(scf.RHF(molecule(atoms, basis)), AVAS(), frozen=frozen, factors="cp")
    assert cc.cost_report().to_dict()["downfolding"]["flops"] < 1e5
    assert (cc.run().e_corr, cc.converged, cc.e_tot) == (0.0, True, cc._scf.e_tot)


BENZENE = [
    (x, (r * np.cos(n * np.pi / 3), r * np.sin(n * np.pi / 3), 0))
    for x, r in (("C", 1.39), ("H", 2.48))
    for n in range(6)
]
HARD = {
    **{f"N2 {r}": (f"N 0 0 0; N 0 0 {r}", "cc-pvdz", {}) for r in (0.9, 1.4, 1.7, 1.8)},
    **{f"F2 {r}": (f"F 0 0 0; F 0 0 {r}", "cc-pvdz", {}) for r in (1.4, 1.8, 2.0, 2.1, 2.5)},
    "ozone": ("O 0 0 0; O 0 1.089 0.667; O 0 -1.089 0.667", "cc-pvdz", {}),
    "hydroxide": ("O 0 0 0; H 0 0 0.96", "aug-cc-pvdz", {"charge": -1}),
    "benzene": (BENZENE, "6-31g", {}),
    "HCl with an ECP": ("Cl 0 0 0; H 0 0 1.27", "lanl2dz", {"ecp": {"Cl": "lanl2dz"}}),
    "zinc water": ([("Zn", (0, 0, -1.9)), *WATER], "def2-svp", {"charge": 2}),
}


@pytest.mark.filterwarnings("ignore:there is no RI basis")
@pytest.mark.parametrize("name", HARD)
@doubtful_references
@pytest.mark.slow
def test_convergence_at_default_settings(name):
    atoms, basis, options = HARD[name]
    cc = MPCC(solved(molecule(atoms, basis, **options)), AVAS()).run()
    assert cc.converged
    assert cc.cycles <= 20
    assert -1 < cc.e_corr < 0


@pytest.mark.parametrize("atoms", ["N 0 0 0; N 0 0 4", "H 0 0 0; H 0 0 9"])
def test_a_broken_bond_converges_or_ends_with_a_reason(atoms, recwarn):
    cc = MPCC(mean_field(atoms, "6-31g"), AVAS(), allow_unconverged_scf=True).run()
    assert cc.converged != bool(cc.reason) == any("did not converge" in str(x.message) for x in recwarn)
    assert cc.e_corr is None or np.isfinite(cc.e_corr)
    assert np.isfinite(cc.t1).all()


def test_a_closed_gap_ends_at_once_with_a_reason():
    mf = mean_field()
    swapped = mf.mo_coeff[:, [0, 1, 2, 3, 20, *range(5, 20), 4, 21, 22, 23]]
    with pytest.warns(UserWarning, match="gap .* has closed"):
        cc = MPCC(mf, AVAS(), mo_coeff=swapped).run()
    assert (cc.converged, cc.e_corr, cc.e_tot, cc.t2, cc.cycles) == (False, None, None, None, 0)


def test_the_energy_comes_from_the_density_not_from_e_tot():
    mf = dft.RKS(molecule(WATER, "6-31g"), xc="pbe").run().to_hf()
    cc = MPCC(mf, AVAS(), allow_unconverged_scf=True).run()
    assert cc.e_hf == pytest.approx(scf.RHF(mf.mol).energy_tot(mf.make_rdm1()), abs=1e-10)
    assert abs(cc.e_hf - mf.e_tot) > 0.3


def test_a_fitted_hessian_does_not_enter_the_fock_matrix():
    expected = MPCC(scf.RHF(molecule()).run(conv_tol=1e-11), AVAS()).run().e_tot
    assert MPCC(scf.RHF(molecule()).newton().density_fit().run(conv_tol=1e-11), AVAS()).run().e_tot == pytest.approx(
        expected, abs=1e-7
    )


def test_a_mean_field_that_changed_after_it_converged_is_refused():
    mf = scf.RHF(molecule()).run()
    core = mf.get_hcore() + 0.05 * mf.mol.intor("int1e_r")[2]
    mf.get_hcore = lambda *_: core
    with pytest.raises(InputError, match="orbital gradient"):
        MPCC(mf).run()
    assert MPCC(mf, allow_unconverged_scf=True).run().e_hf == pytest.approx(mf.energy_tot(), abs=1e-10)


def test_a_solution_from_a_chkfile_is_judged_by_its_gradient(tmp_path):
    def loaded(**options):
        scf.RHF(molecule()).run(chkfile=str(tmp_path / "scf.h5"), **options)
        return scf.RHF(molecule()).set(**scf.chkfile.load(str(tmp_path / "scf.h5"), "scf"))

    assert MPCC(loaded(), AVAS()).run().e_tot == pytest.approx(MPCC(scf.RHF(molecule()), AVAS()).run().e_tot, abs=1e-7)
    with pytest.raises(InputError, match="not converged"):
        MPCC(loaded(max_cycle=2), AVAS()).run()


def with_eri(mol, eri):
    return scf.RHF(mol).set(_eri=eri)


def with_cderi(mol, cderi):
    mf = scf.RHF(mol).density_fit()
    mf.with_df._cderi = cderi
    return mf


def with_scaled_exchange(mol):
    return scf.RHF(mol).set(get_jk=lambda *x, **y: scf.RHF(mol).get_jk(*x, **y) * np.array([1, 0.9])[:, None, None])


@pytest.mark.parametrize("basis", ["6-31g", "aug-cc-pvtz"])
@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda mol: with_eri(mol, 0.99 * mol.intor("int2e", aosym="s8")), "mf._eri"),
        (lambda mol: with_cderi(mol, 0.99 * df.incore.cholesky_eri(mol, "def2-svp-jkfit")), "mf.with_df._cderi"),
    ],
)
def test_a_custom_hamiltonian_is_refused_by_name(make, name, basis):
    with pytest.raises(InputError, match=f"{name} does not give this molecule's"):
        MPCC(make(molecule(basis=basis)).run(), AVAS()).run()


def test_replaced_exchange_and_model_hamiltonians_are_refused():
    with pytest.raises(InputError, match=r"mf.get_jk does not give"):
        MPCC(with_scaled_exchange(molecule()).run(), AVAS()).run()
    with pytest.raises(InputError, match="model Hamiltonian"):
        MPCC(with_eri(gto.M(verbose=0), np.zeros(6)), AVAS())


def test_the_molecules_own_integrals_may_be_given(tmp_path):
    mol, fitted = molecule(), scf.RHF(molecule()).density_fit().run()
    assert MPCC(with_cderi(mol, fitted.with_df._cderi), AVAS()).run().e_tot == pytest.approx(
        MPCC(fitted, AVAS()).run().e_tot, abs=1e-7
    )
    exact = MPCC(scf.RHF(mol), AVAS()).run().e_tot
    assert MPCC(with_eri(mol, mol.intor("int2e")), AVAS()).run().e_tot == pytest.approx(exact, abs=1e-7)
    with pytest.warns(UserWarning, match="mf._eri only approximates"):
        assert MPCC(with_eri(mol, fitted.with_df.get_eri()), AVAS()).run().e_tot == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("wrap", [lambda mf: mf, lambda mf: mf.density_fit(), lambda mf: mf.ddCOSMO()])
def test_integrals_from_before_a_move_are_noticed(wrap):
    mf = wrap(scf.RHF(molecule())).run()
    mf.mol.set_geom_(mf.mol.atom_coords() + np.diag([0, 0, 0.001]), unit="bohr")
    for mf in mf, mf.copy().run():  # noqa: B020
        with pytest.raises(InputError, match=r"reset\(mol\)"):
            MPCC(mf, AVAS()).run()
    fresh = wrap(scf.RHF(mf.mol.copy()))
    assert MPCC(mf.reset(mf.mol).run(), AVAS()).run().e_tot == pytest.approx(MPCC(fresh, AVAS()).run().e_tot, abs=1e-6)
