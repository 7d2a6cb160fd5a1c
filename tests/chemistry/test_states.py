"""The SCFs that we run end on the state that suits coupled cluster, at every geometry."""

import numpy as np
import pytest
from molecules import molecule
from references import E_HF, RHOMBUS

from tnmpcc import AVAS, MPCC, ConvergenceError, InputError, MemoryLimitError, Tiled

pytestmark = pytest.mark.filterwarnings("ignore:.*a single reference is doubtful")


def diatomic(first, second, distance, basis="def2-svp", **options):
    return molecule([(first, (0, 0, 0)), (second, (0, 0, distance))], basis, **options)


def with_triples(mol, stability, reference="HF"):
    mf = getattr(mol, reference)().density_fit()
    cc = MPCC(mf, stability=stability, conv_tol=1e-5, conv_tol_normt=1e-3).set_frozen().run()
    return cc.e_tot + cc.ccsd_t()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atoms", "options", "reference"),
    [
        (("Al", "Al", 2.7), {"spin": 2}, "UHF"),
        (("Al", "Al", 2.7), {"spin": 2}, "ROHF"),
        (("Cu", "O", 1.724), {"spin": 1}, "UHF"),
        (("C", "C", 1.243), {}, "RHF"),
        (("N", "N", 1.116), {"spin": 1, "charge": 1}, "UHF"),
    ],
)
def test_the_default_is_the_state_of_the_lower_coupled_cluster_energy(atoms, options, reference):
    mol = diatomic(*atoms, **options)
    kept, followed, chosen = (with_triples(mol, x, reference) for x in ("skip", "follow", "auto"))
    assert abs(kept - followed) > 3e-3
    assert chosen == pytest.approx(min(kept, followed), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("distance", "options", "reference", "is_lower"),
    [(1.5, {"spin": 1, "charge": 1}, "UHF", True), (1.6, {}, "RHF", False)],
)
def test_coupled_cluster_overrules_the_rules_unless_its_amplitudes_are_large(distance, options, reference, is_lower):
    """The rules alone part the spins of the cation. The neutral molecule's broken solution needs singles of 0.5."""
    mol = diatomic("N", "N", distance, **options)
    kept, followed, chosen = (with_triples(mol, x, reference) for x in ("skip", "follow", "auto"))
    assert chosen == pytest.approx(kept, abs=1e-4)
    assert (kept < followed - 3e-3) == is_lower


@pytest.mark.parametrize("wrap", [lambda mf: mf, lambda mf: mf.newton()], ids=["DIIS", "second order"])
@pytest.mark.parametrize("symmetry", [False, True])
def test_a_saddle_point_is_left_unless_the_user_has_solved_it(wrap, symmetry):
    def mean_field():
        return wrap(molecule(RHOMBUS, "cc-pvdz", symmetry=symmetry).RHF().density_fit())

    mf = mean_field()
    assert MPCC(mf, []).run().e_hf == pytest.approx(E_HF["H4, stable"], abs=1e-8) == mf.e_tot
    assert Tiled(mean_field(), natural=1e-2).run().e_hf == pytest.approx(E_HF["H4, stable"], abs=1e-8)
    assert MPCC(mean_field().run(), []).run().e_hf == pytest.approx(E_HF["H4"], abs=1e-8)


def test_a_comparison_that_does_not_fit_is_refused_and_leaves_no_state_behind(monkeypatch):
    def too_large(*arguments):
        raise MemoryLimitError("this calculation needs max_memory=900 MB or more, not 400. Take less.", 900)

    mf = molecule(RHOMBUS, "cc-pvdz").RHF().density_fit()
    with monkeypatch.context() as patch:
        patch.setattr("tnmpcc.solvers.scf.build_system", too_large)
        with pytest.raises(
            MemoryLimitError, match=r"two solutions.*max_memory=900 MB or more, not 400. With"
        ) as caught:
            MPCC(mf, []).run()
    assert caught.value.needed == 900
    assert mf.mo_coeff is None
    assert MPCC(mf, []).run().e_hf == pytest.approx(E_HF["H4, stable"], abs=1e-8)


def test_newtons_method_finishes_what_diis_does_not():
    mf = molecule().RHF().set(max_cycle=5)
    assert MPCC(mf, []).run().e_hf == pytest.approx(molecule().RHF().run().e_tot, abs=1e-8)
    assert (mf.converged, mf.conv_tol) == (True, 1e-9)


def test_a_scan_on_uhf_ends_at_the_atoms_and_tells_where_its_state_changes():
    scanner = MPCC(diatomic("Li", "H", 1.6, "6-31g").UHF()).as_scanner()
    scanner("Li 0 0 0; H 0 0 1.6")
    with pytest.warns(UserWarning, match="another state than at the last one"):
        scanner("Li 0 0 0; H 0 0 3.5")
    atoms = sum(MPCC(molecule(f"{symbol} 0 0 0", spin=1).UHF()).run().e_tot for symbol in ("Li", "H"))
    assert scanner("Li 0 0 0; H 0 0 9") == pytest.approx(atoms, abs=5e-4)


def test_a_scanner_raises_unless_it_converges_and_can_go_on():
    mol = diatomic("H", "H", 0.74, "6-31g")
    scanner = MPCC(mol.RHF()).as_scanner()
    with pytest.raises(ConvergenceError, match="max_cycle=1"):
        scanner(mol, max_cycle=1)
    assert scanner(mol, max_cycle=50) == pytest.approx(MPCC(mol.RHF()).run().e_tot, abs=1e-7)


def test_a_hamiltonian_that_stays_at_the_old_geometry_is_refused():
    mf = diatomic("H", "H", 0.74, "6-31g").RHF()
    core = mf.get_hcore()
    with pytest.raises(InputError, match="get_hcore was replaced by hand, and gives the same result"):
        MPCC(mf.set(get_hcore=lambda *_: core)).as_scanner()("H 0 0 0; H 0 0 0.8")


@pytest.mark.parametrize("spectator", ["", "; Ne 0 8 0"])
def test_an_excited_root_is_not_called_converged(spectator):
    """In the ionic state of stretched H2 the large double has the other sign. Neon adds a negative energy."""
    cc = MPCC(molecule("H 0 0 0; H 0 0 3" + spectator).RHF(), AVAS(natural=0)).run()
    with pytest.warns(UserWarning, match="settled on an excited state.*--reference uhf"):
        cc.kernel(cc.t1, np.where(cc.t2 < -0.5, -1 / np.minimum(cc.t2, -0.5), cc.t2))
    assert (cc.converged, cc.e_corr) == (False, None)
