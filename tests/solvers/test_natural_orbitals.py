"""Natural orbitals in the fragment, against PySCF's and against exact properties."""

import dense
import numpy as np
import pytest
from molecules import TIGHT, WATER, df_ccsd, df_mp2, doubtful_references, force_bath, mean_field, molecule, solved
from pyscf import lib
from scipy.linalg import null_space
from scipy.spatial.transform import Rotation

from tnmpcc import AVAS, MPCC, InputError, MemoryLimitError, cost_report
from tnmpcc.chemistry.orbitals.subspaces import count_above
from tnmpcc.solvers.macro import MacroSolver
from tnmpcc.stages import budget
from tnmpcc.stages.plans.schemes import NO_BATH, SINGLE_STEPS

NEON = "Ne 0 0 0"


def test_a_threshold_of_zero_gives_ccsd():
    cc = MPCC(mean_field(), AVAS(natural=0), **TIGHT).run()
    assert cc.fragment_sizes == [(5, 19)]
    assert cc.e_corr == pytest.approx(df_ccsd(mean_field()).e_corr, abs=1e-8)


def test_the_orbitals_are_pyscfs_with_the_runs_own_frozen_core():
    """Neon has no valence virtuals, so all of its fragment's are natural orbitals."""
    mf = mean_field(NEON, "aug-cc-pvdz")
    frozen, theirs = df_mp2(mf, frozen=1).make_fno(thresh=1e-3)
    orbitals = MPCC(mf, AVAS(natural=1e-3), frozen=1)._setup().orbitals
    count = mf.mol.nao - 4 - len(frozen)
    assert orbitals.partition.fragment_sizes == [(4, count)]
    overlap = orbitals.coefficients["v"][:, :count].T @ mf.get_ovlp() @ theirs[:, 5 : 5 + count]
    np.testing.assert_allclose(np.linalg.svd(overlap)[1], 1, atol=1e-8)


def test_a_local_fragment_takes_the_orbitals_of_its_own_pairs_under_a_cap(monkeypatch):
    mf = mean_field("water-2")
    occupied = mf.mo_coeff[:, :10]
    own, paired = dense.own_orbitals(dense.smooth_weight(mf.mol, occupied, occupied, [0, 1, 2]))
    valence = dense.valence_orbitals(mf.mol, mf.mo_coeff[:, 10:], [0, 1, 2])
    t = np.einsum("iI,ijab->Ijab", paired, df_mp2(mf).t2)
    u = 2 * t - t.transpose(0, 1, 3, 2)
    densities = (
        2 * np.einsum("Ikab,Ilab->kl", t, u),
        np.einsum("Ijac,Ijbc->ab", t, u) + np.einsum("Ijca,Ijcb->ab", t, u),
    )
    outside = null_space(own.T), null_space(valence.T)
    occupations = [np.linalg.eigvalsh(x.T @ density @ x) for density, x in zip(densities, outside, strict=True)]
    added = [np.count_nonzero(x > least) for x, least in zip(occupations, (1e-3, 1e-4), strict=True)]
    thresholds = (x * occupations[0][-1] / 10 for x in (1.02, 0.98))
    assert [MPCC(mf, AVAS([0, 1, 2], natural=x))._setup().fragments.counts[0][0] for x in thresholds] == [6, 7]
    monkeypatch.setattr(lib, "current_memory", lambda: (-budget.RESERVE / 1e6, 0))
    with monkeypatch.context() as patch:
        patch.setattr("tnmpcc.stages.setup.refuse_early", lambda *_: None)  # The iterations would need more.
        setup = MPCC(mf, AVAS([0, 1, 2], natural=1e-4), max_memory=2)._setup()
    assert setup.orbitals.partition.fragment_sizes == [(6 + added[0], 2 + added[1])]
    with pytest.raises(MemoryLimitError, match="needs max_memory="):
        MPCC(mf, AVAS(natural=1e-4), max_memory=0.5).run()


def test_orientation_does_not_matter_even_with_the_threshold_on_a_degenerate_set():
    atoms = [("N", np.zeros(3)), ("N", np.array([0, 0, 1.1]))]
    turned = [(symbol, Rotation.from_rotvec([0.3, 1, 2]).apply(x) + 1) for symbol, x in atoms]
    first, second = (MPCC(solved(molecule(x, "cc-pvdz")), AVAS(natural=2e-3), **TIGHT).run() for x in (atoms, turned))
    assert first.e_corr == pytest.approx(second.e_corr, abs=1e-8)
    assert count_above(np.array([2e-4, 1.000001e-4, 0.999999e-4, 0.9e-4]), 1e-4) == 3


@pytest.mark.parametrize("atoms", [[None], [[0, 1, 2], [3]]], ids=["one fragment", "two"])
@pytest.mark.slow
def test_far_apart_molecules_add_up(atoms):
    parts = WATER, [("Ne", (0, 0, 40))]
    alone = sum(MPCC(solved(molecule(x, "cc-pvdz")), AVAS(natural=1e-3)).run().e_corr for x in parts)
    together = MPCC(solved(molecule([*parts[0], *parts[1]], "cc-pvdz")), [AVAS(x, natural=1e-3) for x in atoms]).run()
    assert together.e_corr == pytest.approx(alone, abs=3e-7)


@pytest.mark.slow
def test_neighbouring_fragments_share_the_orbitals_out_in_any_order():
    fragments = [AVAS([0, 1, 2], natural=1e-3), AVAS([3, 4, 5], natural=1e-3)]
    forward, backward = (MPCC(mean_field("water-2"), x).run() for x in (fragments, fragments[::-1]))
    assert forward.fragment_sizes == backward.fragment_sizes[::-1]
    assert min(vir for _, vir in forward.fragment_sizes) > 6
    assert forward.e_corr == pytest.approx(backward.e_corr, abs=2e-7)


@doubtful_references
@pytest.mark.slow
def test_a_scanner_tells_of_a_change_in_size_or_holds_it():
    mf, stretched = mean_field("F 0 0 0; H 0 0 0.9"), "F 0 0 0; H 0 0 1.5"
    cc = MPCC(mf, AVAS(natural=3e-3)).run()
    with pytest.warns(UserWarning, match="size changed.*hold_size=True"):
        free = cc.as_scanner(hold_size=False)(stretched)
    held = cc.as_scanner()
    assert 1e-6 < abs(held(stretched) - free) < 3e-3
    assert (cc.fragment_sizes, held.fragment_sizes) == ([(5, 7)], [(5, 8)])  # seven would split a degenerate pair
    assert held(mf.mol) == pytest.approx(cc.e_tot, abs=1e-6)
    with pytest.raises(InputError, match="mean field's auxiliary basis has no functions for Cl"):
        held(molecule("Cl 0 0 0; H 0 0 1.27", "cc-pvdz"))
    other = mean_field("F 0 0 0; F 0 0 1.4")
    assert held(other.mol) == pytest.approx(MPCC(other, cc.fragment).run().e_tot, abs=1e-6)


@pytest.mark.slow
def test_ghost_atoms_and_a_checkpoint(tmp_path):
    mf = mean_field("F 0 0 0; H 0 0 0.92; ghost-F 0 0 2.7; ghost-H 0 0.8 3.1")
    first, again = (MPCC(mf, AVAS(natural=1e-5), frozen=1, chkfile=tmp_path / "run.h5").run() for _ in range(2))
    assert first.e_corr == pytest.approx(df_ccsd(mf, frozen=1).e_corr, abs=1e-4)
    assert again.cycles <= 2


@doubtful_references
@pytest.mark.slow
def test_single_steps_reach_the_same_energy_and_are_chosen_for_a_large_fragment(monkeypatch):
    report = cost_report({"O": 10, "V": 170, "X": 450, "O_F": 10, "V_F": 100}, max_memory=1500)
    assert report.to_dict()["fragment"]["evaluations"] == 0
    ladder = [step for step in report.plans["downfolding"].steps if step.once and step.result.tensor.symmetries[1:]]
    assert sum(step.share < 0.7 for step in ladder) >= 2
    for atoms in "water-1", "N 0 0 0; N 0 0 1.6":
        energies = []
        for scheme in NO_BATH, SINGLE_STEPS:
            force_bath(monkeypatch, scheme)
            energies.append(MPCC(mean_field(atoms), AVAS(natural=1e-3), **TIGHT).run().e_corr)
        assert energies[0] == pytest.approx(energies[1], abs=2e-8)


@pytest.mark.parametrize("level_shift", [0.0, 0.2])
def test_single_steps_need_fewer_downfoldings_with_the_molecules_gaps_than_with_the_fragments(level_shift, monkeypatch):
    def with_own_gaps(loop, environment, problems, accuracy):
        return loop._solve_fragments(environment, problems, accuracy._replace(most_steps=1))

    force_bath(monkeypatch, SINGLE_STEPS)
    ours = MPCC(mean_field(), AVAS(natural=3e-3), level_shift=level_shift, **TIGHT).run()
    monkeypatch.setattr(MacroSolver, "_step_fragments", with_own_gaps)
    plain = MPCC(mean_field(), AVAS(natural=3e-3), level_shift=level_shift, **TIGHT).run()
    assert ours.e_corr == pytest.approx(plain.e_corr, abs=2e-9)
    assert ours.cycles < plain.cycles


def test_a_level_shift_shortens_a_single_step(monkeypatch):
    force_bath(monkeypatch, SINGLE_STEPS)
    runs = [MPCC(mean_field(), AVAS(natural=3e-3), level_shift=x).run() for x in (0.0, 1.0)]
    plain, shifted = (x.history.high_level[0].step_norm for x in runs)
    assert 0.3 * plain < shifted < 0.8 * plain


@pytest.mark.parametrize("threshold", [-1e-4, float("nan"), float("inf"), "1e-4", True])
def test_bad_thresholds(threshold):
    with pytest.raises(InputError, match="a number from zero up"):
        AVAS(natural=threshold)
