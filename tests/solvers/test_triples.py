"""(T), against PySCF's on the same amplitudes."""

import io

import numpy as np
import opt_einsum
import pytest
from molecules import TIGHT, df_ccsd, df_mp2, everything, mean_field, molecule, ri, solved
from pyscf import cc as pyscf_cc
from pyscf import lib
from scipy.linalg import block_diag, null_space

from tnmpcc import AVAS, CP, MPCC, InputError, MemoryLimitError
from tnmpcc.executor import DiskArray
from tnmpcc.stages import policy


def pyscf_triples(mf, t1, t2, **options):
    return pyscf_cc.CCSD(mf, **options).set(with_df=ri(mf.mol)).ccsd_t(t1, t2)


@pytest.mark.parametrize("frozen", [0, 1])
def test_with_all_orbitals_it_is_pyscfs(frozen):
    mf = mean_field()
    cc, expected = MPCC(mf, everything(mf, frozen), frozen=frozen, **TIGHT).run(), df_ccsd(mf, frozen=frozen).ccsd_t()
    assert cc.ccsd_t() == pytest.approx(expected, abs=1e-9)
    assert cc.ccsd_t(fragment_only=True) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.slow
def test_the_amplitudes_are_rotated_to_semicanonical_orbitals(single, monkeypatch):
    monkeypatch.setattr(policy, "LONG_RUN", 0 if single else np.inf)
    cc = MPCC(mean_field(), AVAS(natural=1e-3), factors={"vv": CP()}).run()
    assert cc.ccsd_t() == pytest.approx(pyscf_triples(mean_field(), cc.t1, cc.t2), abs=5e-9)


def test_the_fragments_own_triples():
    mf = mean_field()
    cc = MPCC(mf, AVAS(natural=1e-3)).run()
    ((occ, vir),), orbitals, amplitudes = (
        cc.fragment_sizes,
        cc._result.solution.setup.orbitals,
        cc._result.solution.amplitudes,
    )
    options = {
        "mo_coeff": np.hstack(list(orbitals.coefficients.values())),
        "frozen": [*range(occ, 5), *range(5 + vir, 24)],
    }
    expected = pyscf_triples(mf, amplitudes["t1"][:occ, :vir].copy(), amplitudes["t2"][0], **options)
    assert cc.ccsd_t(fragment_only=True) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("fragment", [AVAS(natural=3e-3), AVAS(labels=["H 1s"], natural=3e-3)], ids=["all", "part"])
def test_in_natural_virtuals_it_is_pyscfs_on_the_projected_amplitudes(fragment):
    mf = mean_field()
    cc, t = MPCC(mf, fragment, frozen=1, energy="whole").run(), df_mp2(mf, frozen=1).t2
    valence = cc._result.solution.setup.orbitals.sides[1].fragments[0].valence
    outside, density = null_space(valence.T), 2 * np.einsum("ijac,ijbc->ab", t, 2 * t - t.transpose(0, 1, 3, 2))
    occupations, vectors = np.linalg.eigh(outside.T @ density @ outside)
    kept = np.hstack([valence, outside @ vectors[:, occupations > 3e-4]])
    kept = kept @ np.linalg.eigh(kept.T @ np.diag(mf.mo_energy[5:]) @ kept)[1]
    orbitals = mf.mo_coeff @ block_diag(np.eye(5), np.hstack([kept, null_space(kept.T)]))
    frozen = [0, *range(5 + kept.shape[1], 24)]
    expected = pyscf_triples(mf, cc.t1 @ kept, kept.T @ cc.t2 @ kept, mo_coeff=orbitals, frozen=frozen)
    assert cc.fragment_sizes[0][1] < kept.shape[1] < 19
    assert cc.ccsd_t(natural=3e-4) == pytest.approx(expected, abs=1e-9)
    assert cc.ccsd_t(natural=0) == pytest.approx(pyscf_triples(mf, cc.t1, cc.t2, frozen=1), abs=1e-9)
    for arguments, message in ({"natural": -1}, "from zero up"), ({"natural": 0, "fragment_only": True}, "not both"):
        with pytest.raises(InputError, match=message):
            cc.ccsd_t(**arguments)


@pytest.mark.slow
def test_with_j_vv_on_disk(monkeypatch):
    mf = mean_field("F 0 0 0; H 0 0 0.92", "aug-cc-pvtz")
    cc, windows, read = MPCC(mf, AVAS(natural=1e-2), frozen=1).run(), [], DiskArray.read_window
    monkeypatch.setattr(DiskArray, "read_window", lambda *arguments: windows.append(read(*arguments)))
    monkeypatch.setattr(lib, "current_memory", lambda: (0, 0))
    room = 30 + 1.2 * 8 * cc.sizes["X"] * cc.sizes["V"] ** 2 / 1e6
    assert cc.set(max_memory=room).ccsd_t() == pytest.approx(pyscf_triples(mf, cc.t1, cc.t2, frozen=1), abs=5e-9)
    assert windows


@pytest.mark.slow
def test_under_a_cap_with_progress(monkeypatch):
    mf = mean_field("water-2")
    cc = MPCC(mf, AVAS(natural=1e-2), verbose=4, stdout=io.StringIO()).run()
    monkeypatch.setattr(lib, "current_memory", lambda: (0, 0))
    with pytest.raises(MemoryLimitError, match="the triples need max_memory=") as refusal:
        cc.set(max_memory=32).ccsd_t()
    assert refusal.value.needed < 80  # whole, one of its six-index tensors would take 440 MB
    assert cc.set(max_memory=refusal.value.needed).ccsd_t() == pytest.approx(pyscf_triples(mf, cc.t1, cc.t2), abs=1e-9)
    assert "(T): 100%" in cc.stdout.getvalue()
    assert cc.set(max_memory=4000).cost_report(triples=True).to_dict()["triples"]["time_exponent"] == 7


def test_a_valence_fragment_is_warned_of_and_an_unconverged_run_refused():
    cc = MPCC(mean_field("water-1", "6-31g"), AVAS())
    with pytest.raises(InputError, match=r"call run\(\) first"):
        cc.ccsd_t()
    with pytest.warns(UserWarning, match="not worth having on a bare valence fragment"):
        assert cc.run().ccsd_t() < 0
    with (
        pytest.warns(UserWarning, match="max_cycle=1"),
        pytest.raises(InputError, match=r"not converged \(max_cycle=1"),
    ):
        cc.run(max_cycle=1).ccsd_t()


def test_the_natural_orbitals_and_the_triples_are_stages_like_the_others():
    class Counting(opt_einsum.paths.PathOptimizer):
        calls = 0

        def __call__(self, *arguments):
            self.calls += 1
            return opt_einsum.paths.auto_hq(*arguments)

    mf, paths = mean_field("water-1", "6-31g"), Counting()
    cc = MPCC(mf, AVAS(natural=1e-3), paths=paths, doubles="laplace")
    cc._setup()
    assert paths.calls
    before = cc.run() and paths.calls
    assert cc.ccsd_t() == pytest.approx(pyscf_triples(mf, cc.t1, cc.t2), abs=5e-9) and paths.calls > before
    profile, report = cc.profile().to_dict(), cc.cost_report(triples=True).to_dict()
    for stage in "natural_orbitals", "triples":
        assert profile[stage]["flops"] == pytest.approx(
            report[stage]["flops"] + report[stage]["hoisted_flops"], rel=0.3
        )


@pytest.mark.filterwarnings("ignore:a single reference is doubtful")
def test_orbitals_that_are_not_hartree_focks_bring_in_the_fock_matrix():
    mf = mean_field("water-1", "6-31g").mol.RHF().density_fit().run(max_cycle=2)
    fock, sides = mf.get_fock(), np.split(mf.mo_coeff, [5], axis=1)
    mf.mo_coeff = np.hstack([x @ np.linalg.eigh(x.T @ fock @ x)[1] for x in sides])
    cc = MPCC(mf, everything(mf), allow_unconverged_scf=True, **TIGHT).run()
    assert cc.e_corr == pytest.approx(df_ccsd(mf).e_corr, abs=1e-8)
    assert cc.ccsd_t() == pytest.approx(pyscf_triples(mf, cc.t1, cc.t2), abs=1e-9)


def test_a_molecule_that_is_moved_in_place_after_the_run_does_not_change_its_triples():
    cc = MPCC(solved(molecule())).run()
    expected = cc.ccsd_t()
    cc.mol.set_geom_(1.2 * cc.mol.atom_coords(unit="Angstrom"))
    assert cc.ccsd_t() == pytest.approx(expected, abs=1e-12)
