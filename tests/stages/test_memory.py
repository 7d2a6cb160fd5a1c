"""Calculations under a memory cap."""

import weakref

import numpy as np
import pytest
from molecules import TIGHT, integrals_are_forbidden, mean_field, molecule
from pyscf import lib
from references import E_CORR

import tnmpcc
from tnmpcc import AVAS, MPCC, MemoryLimitError, Tiled
from tnmpcc.solvers import Downfolding, MacroSolver
from tnmpcc.stages import budget, policy
from tnmpcc.stages.standalone import Standalone

HELD = 100.0


@pytest.fixture(autouse=True)
def steady_process(monkeypatch, tmp_path):
    """The process's own size depends on the tests before, so it is pinned. Temporary files get a directory."""
    monkeypatch.setattr(lib, "current_memory", lambda: (HELD - budget.RESERVE / 1e6, 0))
    monkeypatch.setattr(lib.param, "TMPDIR", str(tmp_path))


# In the Laplace form the energy holds the smaller of Y and the doubles whole, which is why "auto" never takes it.
@pytest.mark.parametrize(("doubles", "sliced"), [("auto", ["downfolding", "energy"]), ("laplace", ["downfolding"])])
@pytest.mark.slow
def test_a_capped_run_gives_the_uncapped_energy(doubles, sliced):
    mf, options = mean_field("water-2", "cc-pvtz"), {"fragment": tnmpcc.AVAS(atoms=[0, 1, 2]), "doubles": doubles}
    tight = {"conv_tol_normt": 1e-8}  # the two have different baths, and so take different ways to the solution
    system = MPCC(mf, max_memory=HELD + 22, **options).build()
    assert system.plans.peak_bytes <= 22e6
    assert system.plans["environment"].streamed
    for stage in sliced:
        plan = system.plans[stage]
        assert max(storage.entries for storage in plan.storage.values()) < 10**2 * 106**2
    uncapped = MPCC(mf, **options, **tight).run()
    assert MacroSolver(system, **tight).solve().e_corr == pytest.approx(uncapped.e_corr, abs=1e-9)


@pytest.mark.slow
def test_single_precision_in_early_iterations_leaves_the_energy_unchanged(monkeypatch):
    mf, options = mean_field("water-2", "cc-pvtz"), {"max_memory": HELD + 45, **TIGHT}
    double = MPCC(mf, AVAS(), **options).run()
    monkeypatch.setattr(policy, "LONG_DOWNFOLDING", 0)
    mixed = MPCC(mf, AVAS(), **options).run()
    assert abs(mixed.history.macro[0].fragment_energy - double.history.macro[0].fragment_energy) > 1e-12
    assert mixed.e_corr == pytest.approx(double.e_corr, abs=1e-9)


def test_rounding_errors_that_stall_the_iteration_end_the_single_precision(monkeypatch):
    mf, noise, evaluate = mean_field(), np.random.default_rng(0), Downfolding.for_each
    exact = MPCC(mf, AVAS()).run().e_corr

    def noisy(downfolding, environment, precision):
        (problem,) = evaluate(downfolding, environment, precision)
        problem.residual["t1"] += (precision == 4) * noise.normal(scale=1e-3, size=problem.residual["t1"].shape)
        return [problem]

    monkeypatch.setattr(policy, "LONG_DOWNFOLDING", 0)
    monkeypatch.setattr(Downfolding, "for_each", noisy)
    cc = MPCC(mf, AVAS()).run()
    assert cc.converged
    assert cc.e_corr == pytest.approx(exact, abs=1e-6)


@pytest.mark.slow
def test_a_job_that_cannot_fit_is_refused_with_a_figure_that_does(monkeypatch):
    mf = mean_field("water-2")
    with monkeypatch.context() as patch:
        integrals_are_forbidden(patch)
        with pytest.raises(MemoryLimitError, match=r"needs max_memory=\d+ MB.*CP factors for vv would take") as caught:
            MPCC(mf, AVAS(), max_memory=HELD + 1).run()
    assert caught.value.needed < HELD + 20
    assert MPCC(mf, AVAS(), max_memory=caught.value.needed).run().e_corr == pytest.approx(E_CORR["water-2"], abs=1e-7)


@pytest.mark.slow
def test_a_fixed_fragment_has_quartic_iterations_at_large_sizes():
    stages = tnmpcc.cost_report({"O": 500, "V": 1900, "X": 8400, "O_F": 4, "V_F": 2}, max_memory=400_000).to_dict()
    assert [stages[x]["time_exponent"] for x in ("environment", "downfolding", "energy")] == [4, 4, 5]
    assert (stages["downfolding"]["doubles"], stages["energy"]["doubles"]) == ("laplace", "denominators")


def test_a_larger_cap_never_leaves_less_memory_and_a_raised_one_leaves_what_was_asked():
    def budget_of(cap):
        return budget.Budget(cap, 150e6, "auto", 1e15, is_numba_loaded=False)

    free = [budget_of(cap).free_bytes for cap in range(100, 1200, 3)]
    assert free == sorted(free)
    assert [budget_of(cap).backend.name for cap in (400, 1200)] == ["numpy", "numba"]
    for cap in 100, 400, 550, 700:
        assert budget_of(cap).raised_by(30e6).free_bytes >= budget_of(cap).free_bytes + 30e6


@pytest.mark.parametrize("make", [lambda mf: MPCC(mf, [0, 1, 2], domain=1e-5), Tiled], ids=["domain", "tiles"])
def test_the_process_is_measured_only_before_the_work(make, monkeypatch):
    """A process that seems to grow beyond the cap once MP2 has begun changes no verdict."""
    cc = make(mean_field("water-2", "6-31g"))
    hamiltonian = Standalone.hamiltonian

    def growing(*arguments):
        monkeypatch.setattr(lib, "current_memory", lambda: (1e6, 0))
        return hamiltonian(*arguments)

    monkeypatch.setattr(Standalone, "hamiltonian", growing)
    assert cc.run().converged


def test_python_refuses_before_the_scf_with_a_figure_that_serves_every_stage():
    cc = MPCC(molecule("water-2", "6-31g").RHF().density_fit(), [0, 1, 2], domain=1e-5, max_memory=HELD + 0.5)
    with pytest.raises(MemoryLimitError, match="needs max_memory=") as refusal:
        cc.run()
    assert cc._scf.mo_coeff is None
    assert cc.run(max_memory=refusal.value.needed).converged


def test_a_second_run_has_the_memory_of_the_first_and_a_refused_one_loses_nothing():
    cc = MPCC(mean_field(), AVAS()).run()
    expected, integrals = MPCC(mean_field(), AVAS()).run().ccsd_t, weakref.ref(cc._result.solution.system)
    with pytest.raises(MemoryLimitError):
        cc.run(max_memory=HELD)
    assert integrals() is None
    with pytest.warns(UserWarning, match="not worth having"):
        assert cc.set(max_memory=4000).ccsd_t() == pytest.approx(expected(), abs=1e-9)


def test_the_integrals_of_our_own_scf_leave_a_small_memory():
    mf = molecule("water-2", "cc-pvtz").RHF().density_fit()
    cc = MPCC(mf, [], max_memory=50)
    cc.get_frozen_mask()  # This runs the SCF.
    assert not isinstance(mf.with_df._cderi, np.ndarray)
    assert mf.energy_tot() == pytest.approx(mean_field("water-2", "cc-pvtz").e_tot, abs=1e-8)
