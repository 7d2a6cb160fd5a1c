"""What closed shells can do, on a radical: factors, files, scans, reports, and equations of one's own."""

import io
import pickle
from dataclasses import replace

import h5py
import numpy as np
import pytest
from molecules import ROOT, TIGHT, crude_fits, mean_field, unrestricted
from pyscf import lib
from pyscf.tools import molden
from references import NH2

import tnmpcc
from tnmpcc import AVAS, CP, MPCC, InputError, Orbitals, load_factors, networks, save_factors
from tnmpcc.algebra import Tensor, define
from tnmpcc.methods import CCSD, STAGES, UCCSD
from tnmpcc.networks import unrestricted as u
from tnmpcc.solvers import Downfolding, HighLevelSolver, LowLevelSolver, MacroSolver
from tnmpcc.stages.plans import planning

slow = pytest.mark.slow
(i, j), (a, b) = u.occupied.indices("i j"), u.virtual.indices("a b")


def radical():
    return unrestricted(NH2, "UHF", spin=1)


@pytest.fixture(scope="module")
def plain():
    return MPCC(radical(), AVAS(), **TIGHT).run()


@pytest.fixture(scope="module")
def own():
    """The examples' factorizations, which were written for closed shells."""
    found = {}
    for name in "04_tucker", "05_robust_cp", "12_ls_thc":
        text = (ROOT / "examples" / f"{name}.py").read_text()
        exec(text[: text.index("\nif __name__" if "thc" in name else "\nmol = ")], found)
    return found


@slow
@crude_fits
@pytest.mark.parametrize("kind", ["CP", "corrected CP", "Tucker", "robust CP", "THC", "beta alone"])
def test_factors_at_full_rank_give_the_df_energy_and_can_be_saved(kind, plain, own, tmp_path):
    factors = {
        "CP": {"oo": CP(tol=1e-5), "ov": CP(tol=1e-5), "vv": CP(tol=1e-5)},
        "corrected CP": {"vv": CP(10)},
        "Tucker": {"vv": own["Tucker"](1.0)},
        "robust CP": {"ov": own["RobustCP"](40)},
        "THC": own["LSTHC"](91),
        "beta alone": {"VV": CP(10)},
    }[kind]
    cc = MPCC(radical(), AVAS(), factors=factors, **TIGHT).run()
    assert cc.converged and cc.e_corr == pytest.approx(plain.e_corr, abs=2e-8 if "vv" in cc.fits else 1e-6)
    save_factors(tmp_path / "factors.h5", cc.fitted_factors)
    assert h5py.File(tmp_path / "factors.h5")["tnmpcc_factors"].attrs["format_version"] == 2
    again = MPCC(radical(), AVAS(), factors=load_factors(tmp_path / "factors.h5"), **TIGHT).run()
    assert again.e_corr == pytest.approx(cc.e_corr, abs=1e-9)
    with pytest.raises(InputError, match=r"of an open shell \(unrestricted\), but this calculation is of a closed"):
        MPCC(mean_field(), AVAS(), factors=load_factors(tmp_path / "factors.h5"))


@slow
@crude_fits
def test_crude_factors_are_those_that_each_spin_would_get_in_a_closed_shell(own):
    mf, factors = mean_field("water-1", "6-31g"), {"ov": own["RobustCP"](15), "vv": own["Tucker"](0.6)}
    closed, opened = (MPCC(x, [], factors=factors, **TIGHT) for x in (mf, mf.to_uhf()))
    assert opened.run().e_corr == pytest.approx(closed.run().e_corr, abs=1e-8)
    assert abs(closed.e_corr - closed.run(factors="df").e_corr) > 1e-5
    assert "Passed" in str(opened.check_factors())


def test_a_closed_shells_saved_factors_are_refused_by_name():
    with pytest.raises(InputError, match=r"fitted for a closed shell \(restricted\)"):
        MPCC(radical(), AVAS(), factors=load_factors(ROOT / "tests" / "data" / "factors-v1.h5"))


@slow
def test_a_checkpoint_resumes_with_its_fits_and_belongs_to_its_spin_treatment(plain, tmp_path):
    options = {"chkfile": tmp_path / "run.h5", "factors": {"vv": CP(10)}, **TIGHT}
    with pytest.warns(UserWarning, match="did not converge"):
        MPCC(radical(), AVAS(), max_cycle=3, **options).run()
    resumed = MPCC(radical(), AVAS(), verbose=3, stdout=(log := io.StringIO()), **options).run()
    assert resumed.e_corr == pytest.approx(plain.e_corr, abs=1e-8) and len(resumed.history.macro) == resumed.cycles + 3
    assert "takes the fits of VV, vv" in log.getvalue()
    before = options["chkfile"].read_bytes()
    with pytest.raises(InputError, match=r"it holds an open shell \(unrestricted\), and this calculation is of a clo"):
        MPCC(mean_field(), AVAS(), chkfile=options["chkfile"]).run()
    assert options["chkfile"].read_bytes() == before
    (tmp_path / "old.h5").write_bytes((ROOT / "tests" / "data" / "checkpoint-v1.h5").read_bytes())
    with pytest.raises(InputError, match=r"it holds a closed shell \(restricted\)"):
        MPCC(radical(), AVAS(), chkfile=tmp_path / "old.h5").run()


@slow
@pytest.mark.parametrize("kind", ["UHF", "ROHF"])
def test_a_scanner_holds_the_sizes_of_both_spins(kind):
    moved, fragment = NH2.replace("0.63", "0.66"), AVAS(natural=5e-3)
    scanner = MPCC(unrestricted(NH2, kind, spin=1), fragment).set_frozen().run().as_scanner(hold_size=True)
    expected = MPCC(unrestricted(moved, kind, spin=1), fragment, frozen=1).run()
    assert scanner(moved) == pytest.approx(expected.e_tot, abs=2e-7)
    scanner(NH2.replace("0.63", "1.0"))
    assert scanner.fragment_sizes == expected.fragment_sizes


@slow
def test_a_pickled_result_of_ones_own_method_still_gives_its_doubles_and_triples(plain):
    cc = MPCC(radical(), AVAS(), method=replace(UCCSD, name="mine"), factors={"vv": CP(10)}, **TIGHT).run()
    restored = pickle.loads(pickle.dumps(cc))
    for ours, expected in zip(restored.t2, plain.t2, strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-6)
    with pytest.warns(UserWarning, match="bare valence"):
        assert restored.ccsd_t() == pytest.approx(plain.ccsd_t(), abs=1e-8)


def test_a_molden_file_has_the_orbitals_of_both_spins(tmp_path):
    mf = radical()
    MPCC(mf, Orbitals(([3, 4], [3]), ([0], [0, 1]))).write_molden(tmp_path / "radical.molden")
    _, _, orbitals, occupations, *_ = molden.load(tmp_path / "radical.molden")
    assert [x.tolist() for x in occupations] == [[1, 1, 0], [1, 0, 0]]
    for ours, theirs in zip(orbitals, mf.mo_coeff, strict=True):
        np.testing.assert_allclose(abs(ours.T @ mf.get_ovlp() @ theirs[:, 3:6]), np.eye(3), atol=1e-5)


@slow
def test_cost_reports_from_a_molecule_and_from_sizes(plain):
    ours = MPCC(radical(), AVAS()).cost_report(triples=True)
    sizes = {"alpha" if symbol == "α" else symbol: size for symbol, size in plain.sizes.items()}
    assert sizes.keys() == {"O_a", "V_a", "O_b", "V_b", "X", "O_Fa", "V_Fa", "O_Fb", "V_Fb", "alpha"}
    assert tnmpcc.cost_report(sizes).to_dict()["energy"]["flops"] == ours.to_dict()["energy"]["flops"]
    assert "occupied orbitals (beta)" in str(ours) and "U+" not in ours.at("step").render("latex")


@slow
def test_the_integrals_of_both_spins_can_be_on_disk(plain, monkeypatch):
    monkeypatch.setattr(planning, "RESIDENT_SHARE", 0)
    monkeypatch.setattr("tnmpcc.stages.plans.reuse._RECENT", [])
    cc = MPCC(radical(), AVAS(), max_memory=lib.current_memory()[0] + 300, **TIGHT).run()
    assert len(cc._result.solution.system.plans.streamed) == 2 and cc.e_corr == pytest.approx(plain.e_corr, abs=1e-9)


@slow
def test_a_loop_by_hand(plain):
    system = MPCC(radical(), AVAS()).build()
    low_level, t1, t2 = LowLevelSolver(system), None, None
    for _ in range(14):
        environment = low_level.solve(t1, t2, 1e-9)
        changes, t2 = HighLevelSolver(system).solve(Downfolding(system).evaluate(environment))
        for singles, block, change in zip(t1 := environment.t1, system.fragment_block, changes, strict=True):
            singles[block] += change
    assert low_level.energy(low_level.solve(t1, t2, 1e-9)) == pytest.approx(plain.e_corr, abs=1e-6)
    assert MacroSolver(system).solve(t1, t2).e_corr == pytest.approx(plain.e_corr, abs=1e-7)


@slow
def test_an_equation_of_ones_own_is_split_by_spin():
    scale = Tensor("scale", [])
    source = define("doubles_source", [i, j, a, b], scale[()] * u.doubles_source[i, j, a, b])
    singles = define("environment_singles", [i, a], u.Ft_vo[a, i])
    equations = {"doubles_source": source, u.environment_singles: singles}
    halved = MPCC(radical(), [], equations=equations, inputs={scale: 0.5}, **TIGHT).run()
    assert halved.e_corr == pytest.approx(MPCC(radical(), [], **TIGHT).run().e_corr / 2, abs=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": CCSD}, "the method MPCC is for a closed shell"),
        ({"method": replace(UCCSD, stages=STAGES, correction=None)}, "OPEN_SHELL_STAGES"),
        ({"equations": {"X": networks.X}}, "X, or a tensor in it, is for a closed shell"),
        ({"equations": {networks.Fh_oo: u.Fh_oo}}, "is for a closed shell"),
        ({"equations": {"Fh_oo": define("Fh_oo", [i, j], Tensor("D", u.f_oo.spaces)[i, j])}}, "without orbital axes"),
    ],
)
def test_equations_of_the_other_spin_treatment_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        MPCC(radical(), **options)
    with pytest.raises(InputError, match="in spin orbitals, but the mean field is RHF"):
        MPCC(mean_field(), AVAS(), method=UCCSD)


@slow
def test_stored_files_of_format_2_keep_opening(plain, tmp_path):
    (tmp_path / "run.h5").write_bytes((ROOT / "tests" / "data" / "checkpoint-v2-open.h5").read_bytes())
    factors = load_factors(ROOT / "tests" / "data" / "factors-v2.h5")
    cc = MPCC(radical(), AVAS(), factors=factors, chkfile=tmp_path / "run.h5", **TIGHT).run()
    assert cc.e_corr == pytest.approx(plain.e_corr, abs=1e-8) and len(cc.history.macro) == cc.cycles + 3
