"""Runs in single precision, and plans that serve several calculations."""

import numpy as np
import pytest
from molecules import TIGHT, mean_field
from references import E_CORR

from tnmpcc import AVAS, CP, MPCC, Orbitals
from tnmpcc.algebra import Sizes, Space, Tensor, define
from tnmpcc.executor import Executor
from tnmpcc.methods import CCSD, CLOSED_SHELL
from tnmpcc.methods.spectrum import Spectrum
from tnmpcc.networks import occupied, virtual
from tnmpcc.optimizer.planner import optimize_best
from tnmpcc.optimizer.problem import Problem
from tnmpcc.optimizer.scheduling import halving
from tnmpcc.solvers import Downfolding, LowLevelSolver
from tnmpcc.stages import policy
from tnmpcc.stages.plans import planning, reuse
from tnmpcc.stages.policy import Accuracy

REFERENCE = E_CORR["water-2"]


@pytest.fixture
def every_run_is_long(monkeypatch):
    monkeypatch.setattr(policy, "LONG_RUN", 0)
    monkeypatch.setattr(policy, "LONG_DOWNFOLDING", 0)


def single_share(cc):
    energy = cc.profile().to_dict()["energy"]
    return energy["single_precision_flops"] / energy["flops"]


def test_the_tolerances_choose_the_precision(every_run_is_long):
    usual, tight = (MPCC(mean_field("water-2"), AVAS(), **options).run() for options in ({}, TIGHT))
    assert (single_share(usual), single_share(tight)) == (1, 0)
    assert usual.e_corr == pytest.approx(REFERENCE, abs=1e-7)
    assert tight.e_corr == pytest.approx(REFERENCE, abs=1e-8)
    np.testing.assert_allclose(usual.t2, tight.t2, atol=1e-5)


@pytest.mark.parametrize("factors", ["df", {"vv": CP()}], ids=["DF", "CP"])
@pytest.mark.slow
def test_a_run_that_rounding_holds_up_goes_on_in_double_precision(factors, every_run_is_long, monkeypatch):
    noise, downfold, precisions = np.random.default_rng(0), Downfolding.for_each, []

    def noisy(downfolding, environment, precision):
        (problem,) = downfold(downfolding, environment, precision)
        problem.residual["t1"] += (precision == 4) * noise.normal(scale=2e-5, size=problem.residual["t1"].shape)
        precisions.append(downfolding.system.precision)
        return [problem]

    monkeypatch.setattr(Downfolding, "for_each", noisy)
    cc = MPCC(mean_field("water-2"), AVAS(), factors=factors).run()
    assert (precisions[0], precisions[-1]) == (4, 8)
    assert cc.converged
    assert single_share(cc) == 0
    assert cc.e_corr == pytest.approx(REFERENCE, abs=1e-7)
    assert [iteration.cycle for iteration in cc.history.macro] == list(range(1, cc.cycles + 1))


def test_rounding_that_breaks_the_symmetry_of_a_response_does_no_harm(monkeypatch):
    noise, response = np.random.default_rng(0), LowLevelSolver._response

    def lopsided(block):
        error = noise.normal(scale=1e-7, size=block.shape)
        return block + error - error.transpose(1, 0, 3, 2)

    monkeypatch.setattr(LowLevelSolver, "_response", lambda *arguments: response(*arguments).map(lopsided))
    cc = MPCC(mean_field("water-2"), AVAS()).run()
    assert cc.converged
    assert cc.e_corr == pytest.approx(REFERENCE, abs=1e-7)


@pytest.mark.slow
def test_a_scan_plans_once(monkeypatch):
    calls, plan_stages = [], planning.plan_stages
    monkeypatch.setattr(reuse, "_RECENT", [])
    monkeypatch.setattr(planning, "plan_stages", lambda *arguments: calls.append(1) or plan_stages(*arguments))
    geometries = [f"N 0 0 0; N 0 0 {distance}" for distance in (1.1, 1.12, 1.08)]
    energies = list(map(MPCC(mean_field(geometries[0], "6-31g"), AVAS()).as_scanner(), geometries))
    assert len(calls) == 1
    monkeypatch.setattr(reuse, "_RECENT", [])
    assert energies[2] == pytest.approx(MPCC(mean_field(geometries[2], "6-31g"), AVAS()).run().e_tot, abs=1e-7)


def test_plans_of_another_calculation_serve_a_fit_that_stops_at_their_rank():
    class Stopping(CP):
        def fit(self, integrals):
            return CP(30).fit(integrals)

    asked, stopped = (
        MPCC(mean_field("water-1", "6-31g"), AVAS(), factors={"ov": x}).run() for x in (CP(30), Stopping(35))
    )
    assert stopped.e_corr == pytest.approx(asked.e_corr, abs=1e-10)


def test_the_errors_in_the_lengths_of_rounded_eigenvectors_do_not_add_up():
    noise = np.random.default_rng(0).normal(scale=0.01, size=(400, 400))
    spectrum = Spectrum(CCSD, {occupied: np.diag(np.arange(400.0)) + noise + noise.T, virtual: np.eye(1)})
    exact, rounded = (
        spectrum.eigensystem(for_single_precision=x)[CLOSED_SHELL.occupied.eigenvectors] for x in (False, True)
    )
    assert (rounded == rounded.astype(np.float32)).all()
    np.testing.assert_allclose(rounded, exact, rtol=2e-7)
    plain, ours = (
        abs(np.cumsum(np.square(x, dtype=float).sum(axis=0) - 1)).max() for x in (exact.astype("f4"), rounded)
    )
    assert ours < 1.2e-7 < plain / 3


def test_plans_are_not_reused_for_another_form_of_the_doubles_or_other_fragments():
    mf, forms = mean_field("water-1", "6-31g"), ["laplace", "denominators"]
    assert [MPCC(mf, AVAS(), doubles=x).cost_report().to_dict()["energy"]["doubles"] for x in forms] == forms
    whole, halves = [Orbitals([3, 4], [0, 1])], [Orbitals([3], [0]), Orbitals([4], [1])]
    assert [len(MPCC(mf, x).build().fragments) for x in (whole, halves)] == [1, 2]


def test_rounding_that_breaks_the_symmetry_of_the_doubles_does_not_keep_them_from_being_held(monkeypatch):
    monkeypatch.setattr(halving, "WORTH_IT", np.inf)
    monkeypatch.setattr(reuse, "_RECENT", [])
    system = MPCC(mean_field("water-1", "6-31g"), AVAS(natural=0)).build()
    assert any(step.once for step in system.plans["multipliers"].steps)
    free = LowLevelSolver(system).evaluate_at(system.zero_singles(), Accuracy(1e-8)).amplitudes
    noisy = free.map(lambda x: 1.1 * x + np.random.default_rng(0).normal(scale=1e-7, size=x.shape))
    found = [
        LowLevelSolver(system).evaluate_at(x, Accuracy(1e-8)).multipliers for x in (noisy, CCSD.symmetrized(noisy))
    ]
    assert (found[0] - found[1]).largest() < 1e-9 < found[0].largest()


@pytest.mark.parametrize("length", [3, 40_000])
def test_a_scalar_that_is_the_trace_of_a_small_matrix_keeps_its_digits_in_single_precision(length):
    small, long = Space("N", "i j"), Space("K", "k")
    (i, j), k = small.indices("i j"), long.index("k")
    A, B, U = Tensor("A", [small, long]), Tensor("B", [small, long]), Tensor("U", [small, small])
    trace = define("E", [], U[i, j] * define("M", [i, j], A[i, k] * B[j, k], keep=True)[i, j])
    plan, errors = optimize_best([[trace]], Problem(Sizes({small: 25, long: length}), entry_bytes=4))[1], []
    for random in map(np.random.default_rng, range(8)):
        a, u = random.lognormal(0, 0.3, (25, length)).astype("f4"), np.eye(25)
        (value,) = Executor(plan).run({A: a, B: a, U: u})
        errors.append(value / np.square(a, dtype=float).sum() - 1)
    assert np.sqrt(np.mean(np.square(errors))) < 1.5e-8
