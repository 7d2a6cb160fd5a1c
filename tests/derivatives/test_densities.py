"""Multipliers, density matrices and dipoles against PySCF and finite fields; and what is refused."""

from dataclasses import replace

import numpy as np
import pytest
from molecules import (
    TIGHT,
    crude_fits,
    df_uccsd,
    doubtful_references,
    everything,
    integrals_are_forbidden,
    mean_field,
    molecule,
    ri,
    solved,
    unrestricted,
)
from pyscf import cc as pyscf_cc
from pyscf import lo, qmmm, scf
from pyscf.data.nist import AU2DEBYE
from pyscf.tools import molden

from tnmpcc import AVAS, CP, MPCC, ConvergenceError, InputError, Orbitals
from tnmpcc import networks as n
from tnmpcc.algebra import Tensor, define

AMIDOGEN = "N 0 0 0; H 0 0.8 0.63; H 0.1 -0.8 0.6"
DIRECTION = np.array([0.3, -0.5, 0.8])


def test_all_orbitals_give_pyscfs_multipliers_and_density():
    mf = mean_field("water-1", "6-31g")
    plain = scf.RHF(mf.mol).set(mo_coeff=mf.mo_coeff, mo_occ=mf.mo_occ, _eri=ri(mf.mol).get_eri(), converged=True)
    plain.get_veff, plain.e_tot = mf.get_veff, mf.e_tot
    theirs = pyscf_cc.rccsd.RCCSD(plain, frozen=1).run(conv_tol=1e-11, conv_tol_normt=1e-8)
    ours = MPCC(mf, everything(mf, 1), frozen=1, **TIGHT).run()
    assert ours.l1 is None
    for found, expected in zip(ours.solve_lambda(), theirs.solve_lambda(), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-7)
    np.testing.assert_allclose(ours.l2, theirs.l2, atol=1e-7)
    for ao_repr in False, True:
        np.testing.assert_allclose(ours.make_rdm1(ao_repr=ao_repr), theirs.make_rdm1(ao_repr=ao_repr), atol=2e-7)


@pytest.mark.parametrize("kind", ["UHF", "ROHF"])
@pytest.mark.slow
def test_so_do_those_of_an_open_shell(kind):
    mf = unrestricted(AMIDOGEN, kind, spin=1)
    theirs = df_uccsd(mf)[0]
    ours = MPCC(mf, AVAS(natural=0), mo_coeff=theirs.mo_coeff, **TIGHT)
    for found, expected in zip(sum(ours.solve_lambda(), ()), sum(map(tuple, theirs.solve_lambda()), ()), strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-7)
    np.testing.assert_allclose(ours.make_rdm1(), theirs.make_rdm1(), atol=2e-7)


def in_field(mf, strength, *, relaxed=True):
    core = mf.get_hcore() + strength * np.tensordot(DIRECTION, mf.mol.intor("int1e_r"), 1)
    moved = mf.copy()
    moved.get_hcore = lambda *_: core
    return moved.run(mf.make_rdm1(), conv_tol=1e-13, conv_tol_grad=1e-9) if relaxed else moved


def slope_in_field(mf, *arguments, relaxed=True, step=1e-4, **options):
    options |= {"conv_tol": 1e-11, "conv_tol_normt": 1e-8}
    energies = [MPCC(in_field(mf, x, relaxed=relaxed), *arguments, **options).run().e_tot for x in (step, -step)]
    return (energies[0] - energies[1]) / (2 * step)


CASES = {
    "natural": (lambda: solved(molecule()), AVAS(natural=1e-3), {"frozen": 1}),
    "local": (lambda: solved(molecule("water-2")), AVAS([0, 1, 2], natural=1e-3), {"energy": "local"}),
    "UHF": (lambda: unrestricted(AMIDOGEN, "UHF", spin=1), None, {}),
    "x2c": (lambda: scf.RHF(molecule()).x2c().run(conv_tol=1e-12), None, {}),
    "ion": (lambda: solved(molecule("O 1 0 0; H 1 0 0.97", charge=-1)), None, {}),
}


@pytest.mark.parametrize("case", [pytest.param(x, marks=[pytest.mark.slow] * (x != "natural")) for x in CASES])
def test_the_dipole_is_minus_the_slope_of_the_energy_in_a_field(case):
    make, fragment, options = CASES[case]
    cc = MPCC(mf := make(), fragment, **options)
    nuclear, dipole = mf.mol.atom_charges() @ mf.mol.atom_coords(), cc.dip_moment(unit="AU")
    assert (nuclear - dipole) @ DIRECTION == pytest.approx(slope_in_field(mf, fragment, **options), abs=3e-6)
    np.testing.assert_allclose(cc.dip_moment(), AU2DEBYE * dipole)
    np.testing.assert_allclose(cc.dip_moment(unit="au", origin=[1, 0, 0]), dipole - [mf.mol.charge, 0, 0], atol=1e-7)
    density = cc.make_rdm1(relaxed=True, ao_repr=True)
    np.testing.assert_allclose(scf.hf.dip_moment(mf.mol, density, unit="AU", verbose=0), dipole, atol=1e-10)


@pytest.mark.parametrize("energy", ["whole", "local"])
@pytest.mark.slow
def test_the_unrelaxed_density_is_the_slope_in_fixed_orbitals(energy):
    mf, fragment = solved(molecule("water-2")), AVAS([0, 1, 2])
    density = MPCC(mf, fragment, energy=energy, frozen=2).make_rdm1(ao_repr=True)
    expected = slope_in_field(mf, fragment, relaxed=False, energy=energy, frozen=2)
    assert DIRECTION @ np.tensordot(mf.mol.intor("int1e_r"), density) == pytest.approx(expected, abs=2e-6)
    assert np.vdot(density, mf.get_ovlp()) == pytest.approx(20)


@pytest.mark.parametrize("kind", ["RHF", pytest.param("UHF", marks=pytest.mark.slow)])
def test_natural_orbitals_in_a_molden_file_diagonalize_the_density(kind, tmp_path):
    cc = MPCC(mean_field("water-1", "6-31g") if kind == "RHF" else unrestricted(AMIDOGEN, "UHF", spin=1), AVAS())
    cc.write_natural_orbitals(tmp_path / "natural.molden", relaxed=True)
    _, _, orbitals, occupations, *_ = molden.load(tmp_path / "natural.molden")
    duals = cc._scf.get_ovlp() @ np.array(orbitals)
    density = duals.mT @ np.array(cc.make_rdm1(relaxed=True, ao_repr=True)) @ duals
    expected = np.array(occupations)[..., None] * np.eye(cc.mol.nao)
    np.testing.assert_allclose(density, expected, atol=5.1e-6)  # the file has five decimals


def with_own_core():
    mf = molecule().RHF()
    mf.get_hcore = lambda *_: scf.hf.get_hcore(mf.mol)
    return mf


shift, (i, j, a, b) = Tensor("shift", [n.virtual, n.virtual]), n.t2_eigen.indices
SHIFTED = {n.environment_singles: define("s", [i, a], n.environment_singles[i, a] + shift[a, b] * n.t1[i, b])}
REFUSED = {
    "a domain": ("make_rdm1", lambda: MPCC(molecule().RHF(), AVAS(), energy="local", domain=1e-6)),
    "uncorrected factors, such as those of oo": ("solve_lambda", lambda: MPCC(molecule().RHF(), AVAS(), factors="cp")),
    "such as those of vv": ("dip_moment", lambda: MPCC(molecule().RHF(), AVAS(), factors={"vv": CP(exact=False)})),
    "a Dask cluster": ("make_rdm1", lambda: MPCC(molecule().RHF(), AVAS(), client=type("Client", (), {"nthreads": 1}))),
    "t2_eigen": (
        "make_rdm1",
        lambda: MPCC(
            molecule().RHF(),
            AVAS(),
            equations={n.t2_eigen: define("t", [i, j, a, b], n.t2_eigen.whole / 2, symmetry=[(1, 0, 3, 2)])},
        ),
    ),
    "an ROHF reference": ("dip_moment", lambda: MPCC(molecule(AMIDOGEN, spin=1).ROHF(), AVAS())),
    "a solvent": ("dip_moment", lambda: MPCC(molecule().RHF().PCM(), AVAS())),
    "the input shift": (
        "dip_moment",
        lambda: MPCC(molecule().RHF(), AVAS(), equations=SHIFTED, inputs={shift: np.eye(8)}),
    ),
    "x2c": ("nuc_grad_method", lambda: MPCC(molecule().RHF().x2c(), AVAS())),
    "QM/MM": ("nuc_grad_method", lambda: MPCC(qmmm.mm_charge(molecule().RHF(), [(3, 0, 0)], [0.1]), AVAS())),
    "GTH": ("nuc_grad_method", lambda: MPCC(molecule(basis="gth-szv", pseudo="gth-hf-rev").RHF(), AVAS())),
    "only_dfj": ("nuc_grad_method", lambda: MPCC(molecule().RHF().density_fit(only_dfj=True), AVAS())),
    "whose get_hcore": ("nuc_grad_method", lambda: MPCC(with_own_core(), AVAS())),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_has_no_exact_derivative_is_refused_by_name_before_the_scf(cause, monkeypatch):
    integrals_are_forbidden(monkeypatch)
    cc = REFUSED[cause][1]()
    with pytest.raises(InputError, match=f"there are no exact .*{cause}"):
        getattr(cc, REFUSED[cause][0])()
    assert cc._scf.mo_coeff is None


@crude_fits
def test_so_is_what_shows_only_after_the_run():
    mf = mean_field("water-1", "6-31g")
    uncorrected = MPCC(mf, AVAS(), factors={"vv": CP("0.3X", exact=False)}).run().fitted_factors
    with pytest.raises(InputError, match=r"the factors of .*vv as they were used"):
        MPCC(mf, AVAS(), factors=uncorrected).make_rdm1()
    localized = np.hstack([lo.Boys(mf.mol, mf.mo_coeff[:, :5]).kernel(), mf.mo_coeff[:, 5:]])
    with pytest.raises(InputError, match="not the mean field's canonical ones"):
        MPCC(mf, Orbitals([3, 4], [0, 1]), mo_coeff=localized).dip_moment()
    cc = MPCC(solved(molecule()), AVAS()).run()
    cc.mol.set_geom_(1.01 * cc.mol.atom_coords(), unit="Bohr")
    with pytest.raises(InputError, match="moved since the run"):
        cc.nuc_grad_method().kernel()


def test_bad_arguments_are_refused_before_any_work(tmp_path):
    cc = MPCC(molecule().RHF(), AVAS())
    for call, message in (
        (lambda: cc.dip_moment(unit="C m"), '"Debye" or "AU"'),
        (lambda: cc.dip_moment(origin=[0, 0]), "three numbers"),
        (lambda: cc.write_natural_orbitals(tmp_path / "missing" / "x.molden"), "cannot write"),
    ):
        with pytest.raises(InputError, match=message):
            call()
    assert cc._scf.mo_coeff is None


@pytest.mark.filterwarnings("ignore:MPCC did not converge")
def test_whatever_has_not_converged_is_an_error():
    mf = mean_field("water-1", "6-31g")
    with pytest.raises(ConvergenceError, match="needs converged amplitudes"):
        MPCC(mf, AVAS(), max_cycle=1).make_rdm1()
    cc = MPCC(mf, AVAS()).run().set(max_cycle=2)
    with pytest.raises(ConvergenceError, match="the multipliers did not converge"):
        cc.solve_lambda()
    cc.set(max_cycle=50).solve_lambda()
    with pytest.raises(ConvergenceError, match="the orbitals' response did not converge"):
        cc.set(max_cycle=2).dip_moment()
    early = scf.RHF(molecule()).run(max_cycle=3)
    with pytest.raises(ConvergenceError, match="converged mean field"):
        MPCC(early, AVAS(), allow_unconverged_scf=True).dip_moment()


@doubtful_references
@pytest.mark.slow
def test_eigenvalues_that_nearly_meet_across_a_boundary_warn_and_equal_ones_are_refused():
    atoms = "N 0 0 0.1; H 0 0.94 -0.27; H 0.814 -0.47 -0.27; H -0.815 -0.47 -0.27"
    cc = MPCC(solved(molecule(atoms)), AVAS(natural=1e-3)).run()
    (held,) = cc._result.held_sizes.fragments
    with pytest.warns(UserWarning, match=r"virtual natural occupations .* nearly meet"):
        for count in range(1, 5):
            MPCC(cc._scf, replace(held, added=(0, count))).dip_moment()
    with pytest.warns(UserWarning, match="splits the degenerate"), pytest.raises(InputError, match="degenerate set"):
        MPCC(solved(molecule("F 0 0 0; H 0 0 0.92")), Orbitals([2, 3], [0, 1])).dip_moment()
