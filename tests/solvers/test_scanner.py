"""A calculation moved to other geometries, copied and pickled."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from molecules import WATER, mean_field, molecule, solved
from pyscf import lib, mp, qmmm, scf
from references import E_TOTAL

from tnmpcc import AVAS, CP, MPCC, InputError, Orbitals, networks
from tnmpcc.algebra import define


def stretched(scale):
    return molecule([(symbol, scale * np.array(xyz)) for symbol, xyz in WATER])


@pytest.mark.slow
def test_scanner_and_reset_leave_nothing_stale():
    expected = MPCC(solved(stretched(1.2)), AVAS(), factors="cp").run().e_tot
    cc = MPCC(solved(stretched(1)), AVAS(), factors="cp").run()
    first = cc.e_tot
    scanner = cc.as_scanner()
    assert scanner(stretched(1.2)) == pytest.approx(expected, abs=1e-6)
    assert scanner(stretched(1).atom_coords(unit="angstrom")) == pytest.approx(first, abs=1e-6)
    assert scanner.converged
    assert cc.run().e_tot == pytest.approx(first, abs=1e-9)
    assert cc.reset(stretched(1.2)).run().e_tot == pytest.approx(expected, abs=1e-6)


def test_a_scanner_warns_when_the_fragment_changes_size():
    near, far = (molecule([("H", (0, 0, 0)), ("H", (0, 0, 0.74)), ("He", (0, 0, z))]) for z in (1.5, 6))
    scanner = MPCC(scf.RHF(near), AVAS(atoms=[0, 1], threshold=0.01)).as_scanner(hold_size=False)
    scanner(near)
    with pytest.warns(UserWarning, match="fragment's size changed"):
        scanner(far)


def on_disk(mf):
    mf = mf.density_fit()
    mf.with_df.max_memory = 0
    return mf


WRAPPERS = {
    "fitted, second order": lambda mf: mf.density_fit().newton(),
    "second order, fitted Hessian": lambda mf: mf.newton().density_fit(),
    "x2c, second order": lambda mf: mf.x2c().newton(),
    "on disk": on_disk,
    "ddCOSMO": lambda mf: mf.ddCOSMO(),
    "PCM, fitted, second order": lambda mf: mf.density_fit().PCM().newton(),
    "charges, x2c, on disk": lambda mf: qmmm.mm_charge(on_disk(mf.x2c()), [(0, 0, 3.0)], [0.8]),
    "a scanner": lambda mf: mf.density_fit().as_scanner(),
    "a guess from its file": lambda mf: mf.run().set(init_guess="chkfile"),
    "its own DIIS": lambda mf: mf.set(diis=scf.CDIIS()),
}


@pytest.mark.parametrize("name", WRAPPERS)
@pytest.mark.slow
def test_a_scanner_shares_nothing_that_it_changes(name, tmp_path):
    def solution(scale):
        return WRAPPERS[name](
            scf.RHF(stretched(scale)).set(conv_tol=1e-11, chkfile=str(tmp_path / f"{scale}.h5"))
        ).run()

    cc, expected = MPCC(solution(1), AVAS()).run(), MPCC(solution(1.1), AVAS()).run().e_tot
    before = cc.e_tot
    assert cc.as_scanner()(stretched(1.1)) == pytest.approx(expected, abs=3e-7)
    assert lib.chkfile.load(cc._scf.chkfile, "scf/e_tot") == pytest.approx(cc.e_hf, abs=1e-9)
    assert MPCC(cc._scf, AVAS()).run().e_tot == pytest.approx(before, abs=1e-9)
    assert cc._scf.run().e_tot == pytest.approx(cc.e_hf, abs=1e-9)
    assert cc.reset(stretched(1.1)).run().e_tot == pytest.approx(expected, abs=3e-7)


@pytest.mark.slow
def test_indices_into_the_users_orbitals_never_change_their_meaning():
    mf = solved(stretched(1))
    frozen, natural = mp.MP2(mf).run().make_fno(nvir_act=4)
    cc = MPCC(mf, AVAS(), mo_coeff=natural, frozen=frozen).run()
    energy, scanner = cc.e_tot, cc.as_scanner()
    assert scanner(stretched(1)) == pytest.approx(energy, abs=1e-6)
    assert cc.reset(stretched(1)).run().e_tot == pytest.approx(energy, abs=1e-9)
    for move in scanner, lambda mol: cc.reset(mol).run():
        with pytest.raises(InputError, match="cannot be carried to another geometry"):
            move(stretched(1.1))
    other = solved(stretched(1.1))
    natural = mp.MP2(other).run().make_fno(nvir_act=4)[1]
    expected = MPCC(other, AVAS(), mo_coeff=natural, frozen=frozen).run().e_tot
    assert scanner(stretched(1.1), mo_coeff=natural) == pytest.approx(expected, abs=1e-6)


def test_orbitals_that_change_nothing_are_left_behind():
    mf, options = solved(stretched(1)), {"frozen": 1, "fragment": Orbitals([2, 3], [0, 1])}
    scanner = MPCC(mf, mo_coeff=-mf.mo_coeff, **options).as_scanner()
    assert scanner(stretched(1.1)) == pytest.approx(MPCC(solved(stretched(1.1)), **options).run().e_tot, abs=1e-6)


def test_the_frozen_core_follows_the_molecule():
    cc = MPCC(molecule().RHF().density_fit().run(), AVAS()).set_frozen()
    assert cc.reset(molecule("Cl 0 0 0; H 0 0 1.27")).run().frozen == 5


def test_an_auxiliary_basis_for_the_old_elements_alone_is_refused():
    cc = MPCC(solved(molecule()), AVAS())
    with pytest.raises(InputError, match="auxiliary basis has no functions for Cl"):
        cc.reset(molecule("Cl 0 0 0; H 0 0 1.27")).run()


@pytest.mark.parametrize("wrap", [lambda mf: mf, on_disk, lambda mf: mf.x2c().newton()])
@pytest.mark.slow
def test_a_finished_calculation_can_be_pickled(wrap):
    cc = MPCC(wrap(scf.RHF(molecule())), AVAS(), factors={"vv": CP(30)}, callback=lambda _: None).set_frozen().run()
    copy = pickle.loads(pickle.dumps(cc))
    assert (copy.e_tot, copy.history, copy.frozen, copy.fits) == (cc.e_tot, cc.history, 1, cc.fits)
    assert copy.profile().to_dict() == cc.profile().to_dict()
    np.testing.assert_allclose(copy.t2, cc.t2, atol=1e-7)
    assert pickle.loads(pickle.dumps(cc.as_scanner())).run().e_tot == pytest.approx(cc.e_tot, abs=1e-8)


def test_pickled_equations_run_in_another_process():
    i, a = networks.t1.whole.indices
    simple = {networks.environment_singles: define("simple", [i, a], networks.Ft_vo[a, i])}
    cc = MPCC(mean_field("water-1", "6-31g"), AVAS(), equations=simple).run()
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).run().e_tot)"
    printed = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(cc), capture_output=True, check=True)
    assert float(printed.stdout) == pytest.approx(cc.e_tot, abs=1e-9)


def test_a_scan_with_the_papers_fragment_reaches_the_stored_energy_of_nitrogen():
    scanner = MPCC(solved(molecule("N 0 0 0; N 0 0 1.0", "cc-pvdz")), AVAS()).as_scanner()
    scanner("N 0 0 0; N 0 0 1.0")
    assert scanner("N 0 0 0; N 0 0 1.1") == pytest.approx(E_TOTAL["N2"], abs=2e-6)
