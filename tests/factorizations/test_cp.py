"""CP factors: the fit, the equations on them, and their reuse."""

import itertools
import tracemalloc

import h5py
import numpy as np
import pytest
import tensorly
from molecules import ROOT, crude_fits, mean_field, molecule, ri, solved
from pyscf import lib
from references import E_CORR

import tnmpcc
from tnmpcc import AVAS, CP, DF, MPCC, InputError, networks
from tnmpcc.executor import DiskArray, Executor
from tnmpcc.factorizations.blocks import BLOCKS
from tnmpcc.factorizations.cp import als
from tnmpcc.optimizer import optimize
from tnmpcc.solvers import LowLevelSolver

pytestmark = crude_fits
PAPER = {"oo": CP("1X"), "ov": CP("2X"), "vv": CP("2.5X")}
WATER_6 = {"O": 30, "V": 318, "X": 846, "O_F": 4, "V_F": 2}
CRUDE = {"oo": CP(7), "ov": CP(23), "vv": CP(31)}


def exact_integrals(mf):
    occupied = mf.mol.nelectron // 2
    J = mf.mo_coeff.T @ lib.unpack_tril(np.vstack(list(ri(mf.mol).loop()))) @ mf.mo_coeff
    return {"oo": J[:, :occupied, :occupied], "ov": J[:, :occupied, occupied:], "vv": J[:, occupied:, occupied:]}


def fitted(mf, factors, **options):
    with pytest.warns(UserWarning, match="max_cycle=0"):
        return MPCC(mf, factors=factors, max_cycle=0, **options).run()


@pytest.mark.parametrize("objective", ["time", "scaling"])
@pytest.mark.parametrize("in_cp", list(itertools.product([False, True], repeat=3)))
@pytest.mark.slow
def test_the_factored_residual_is_the_df_residual_on_the_rebuilt_tensors(in_cp, objective):
    factors = dict(itertools.compress(CRUDE.items(), in_cp))
    factored, dense = (
        MPCC(mean_field(), AVAS(), factors=x, objective=y).build() for x, y in ((factors, objective), ("df", "time"))
    )
    for name in factors:
        aux, left, *right = (factored.arrays[tensor] for tensor in factored.plans.model.forms.factors[name])
        dense.arrays[dense.method.integrals[name]] = np.einsum("QS,pS,qS->Qpq", aux, left, right[0] if right else left)
    random = np.random.default_rng(0)
    t1, t2 = random.normal(0, 0.02, (5, 19)), random.normal(0, 0.02, (4, 4, 2, 2))
    ours, theirs = (LowLevelSolver(x).evaluate(t1, t2 + t2.transpose(1, 0, 3, 2), 1e-13) for x in (factored, dense))
    np.testing.assert_allclose(ours.residual, theirs.residual, rtol=0, atol=1e-10)


@pytest.mark.parametrize(("factors", "exponents"), [("df", (4, 3)), (PAPER, (3, 2))])
@pytest.mark.slow
def test_reported_and_measured_scaling(factors, exponents):
    stage = MPCC(mean_field(), AVAS(), factors=factors, objective="scaling").cost_report().to_dict()["environment"]
    assert (stage["time_exponent"], stage["memory_exponent"]) == exponents
    peaks = []
    for n in 2, 4:
        sizes = {"O": 5 * n, "V": 19 * n, "X": 84 * n, "O_F": 4, "V_F": 2}
        plan = tnmpcc.cost_report(sizes, factors, objective="scaling").plans["environment"]
        tracemalloc.start()
        arrays = {tensor: np.full(plan.sizes.shape(tensor.spaces), 0.01) for tensor in plan.inputs}
        Executor(plan, arrays).run(arrays)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert peaks[-1] == pytest.approx(plan.peak_bytes, rel=0.2)
    assert np.log2(peaks[1] / peaks[0]) == pytest.approx(exponents[1], abs=0.3)


O, V, X = 30, 318, 846
Roo, Rov, Rvv = X, 2 * X, 2.5 * X
X_COST = O * V * Rov + O * Rov + X * Rov


def coulomb(rank, rows, columns):
    return X * rank + min(rows, columns) * rank + rows * columns * rank


# The multiplications in the paper's bracketed orders, term by term.
PAPER_ORDERS = {
    networks.X: [X_COST],
    networks.Fb_oo: [coulomb(Roo, O, O), (X + O + 1 + O) * Roo * Rov + O * V * Rov + O * O * Roo],
    networks.Fb_vv: [coulomb(Rvv, V, V), V * O * Rvv + (O + X + 1 + V) * Rov * Rvv + V * V * Rov],
    networks.Fb_ov: [coulomb(Rov, O, V), 2 * V * O * Rov + (2 * O + X + 1) * Rov**2],
    networks.Fb_vo: [coulomb(Rov, O, V), V * O * Rvv + (2 * O + X + 1) * Rvv * Roo + V * O * Rvv],
}


@pytest.mark.parametrize("equation", PAPER_ORDERS, ids=str)
def test_no_term_costs_more_than_in_the_papers_order(equation):
    terms = [term for term in equation.terms if len(term.factors) > 1]
    for term, multiplications in zip(terms, PAPER_ORDERS[equation], strict=True):
        alone = tnmpcc.algebra.Definition("term", equation.indices, [term])
        (alone,) = tnmpcc.algebra.substitute([alone], {networks.X: tnmpcc.algebra.Tensor("X", networks.X.spaces)})
        factored, sizes = tnmpcc.factorize(alone, WATER_6, PAPER)
        plan = optimize(factored, sizes=sizes, objective="scaling")
        assert plan.time_exponent <= 3
        assert plan.memory_exponent == 2
        assert plan.flops <= 2 * multiplications + 2 * V * V  # the last for a sign or factor


@pytest.mark.slow
def test_with_vv_in_cp_no_array_is_as_large_as_j_vv():
    mf = mean_field("water-2", "cc-pvtz")
    mf.get_fock()
    tracemalloc.start()
    system = MPCC(mf, AVAS(atoms=[0, 1, 2]), factors={"vv": CP("0.5X", sweeps=1)}, backend="numpy").build()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 0.5 * 8 * 282 * 106**2
    for plan in (x.plan for x in system.plans.planned.values()):
        for tensor in (*plan.inputs, *plan.storage):
            assert sorted(plan.sizes.shape(tensor.spaces)) != [106, 106, 282]


def test_the_fit_reads_the_integrals_in_slices(monkeypatch):
    rows = []
    monkeypatch.setattr(als, "SLICE_BYTES", (1e5, 1e5))

    def read(self, start, out, read=DiskArray.read):
        rows.extend([len(out)] * (self.shape == (282, 106, 106)))
        read(self, start, out)

    monkeypatch.setattr(DiskArray, "read", read)
    mf = mean_field("water-2", "cc-pvtz")
    assert fitted(mf, {"vv": CP(200, sweeps=1)}).fits["vv"]["sweeps"] == 1
    assert 0 < max(rows) < 282 / 3


@pytest.mark.slow
def test_energy_errors():
    exact = MPCC(mean_field("water-2"), AVAS()).run().e_corr
    for factors, bound in (PAPER, 2e-6), ("cp", 25e-6):
        cc = MPCC(mean_field("water-2"), AVAS(), factors=factors).run()
        assert cc.converged
        assert abs(cc.e_corr - exact) < 2 * bound


@pytest.mark.parametrize("init", ["grid", "random"])
def test_fits_are_seeded_and_report_their_true_error(init):
    first, again, other = (
        fitted(mean_field(), {x: CP(40, init, seed=seed) for x in ("ov", "vv")}) for seed in (1, 1, 2)
    )
    for name, factors in first.fitted_factors.items():
        J = exact_integrals(mean_field())[name]
        assert isinstance(factors.tensor, tensorly.cp_tensor.CPTensor)
        error = np.linalg.norm(tensorly.cp_to_tensor(factors.tensor) - J) / np.linalg.norm(J)
        assert first.fits[name]["error"] == pytest.approx(error, rel=1e-5)
        assert first.fits[name]["error"] == again.fits[name]["error"]
        assert (first.fits[name]["error"] != other.fits[name]["error"]) == (init == "random")
        assert error < 0.7 * fitted(mean_field(), {name: CP(40, init, sweeps=0)}).fits[name]["error"] or init == "grid"


def test_the_rank_stops_at_the_numerical_rank():
    cc = MPCC(mean_field(), AVAS(), factors=dict.fromkeys(BLOCKS, CP("10X"))).run()
    assert cc.fits["oo"]["rank"] <= 15
    assert cc.fits["vv"]["rank"] <= 190
    assert cc.e_corr == pytest.approx(E_CORR["water"], abs=1e-7)


@pytest.mark.parametrize("init", ["grid", "random"])
def test_the_rank_grows_until_the_tolerance_is_met(init):
    loose, tight = (fitted(mean_field(), {"vv": CP(tol=tol, init=init)}).fits["vv"] for tol in (0.2, 0.02))
    assert tight["error"] <= 0.02 < loose["error"] <= 0.2
    assert loose["rank"] < tight["rank"] < 190


@pytest.fixture(scope="module")
def original():
    return MPCC(mean_field(), AVAS(), factors=CRUDE).run()


def test_saved_factors_serve_orbitals_with_other_signs(original, tmp_path, monkeypatch):
    tnmpcc.save_factors(tmp_path / "factors.h5", original.fitted_factors)
    monkeypatch.delattr(als.ALS, "start")
    flipped = mean_field().mo_coeff * (-1.0) ** np.arange(24)
    cc = MPCC(mean_field(), AVAS(), factors=tnmpcc.load_factors(tmp_path / "factors.h5"), mo_coeff=flipped).run()
    assert cc.e_corr == pytest.approx(original.e_corr, abs=1e-9)


def test_factors_of_format_version_1_still_open():
    factors = tnmpcc.load_factors(ROOT / "tests" / "data" / "factors-v1.h5")
    assert [factors[name].rank for name in ("ov", "vv")] == [20, 25]
    J = MPCC(mean_field("water-1", "6-31g"), AVAS(), factors=factors).check_factors().tensors
    assert J["vv"]["fit_error"] == pytest.approx(factors["vv"].summary["error"], rel=1e-4)


def test_cptensors_go_in_as_they_are_or_as_a_start(original):
    tensors = {name: factors.tensor for name, factors in original.fitted_factors.items()}
    normalized = {name: tensorly.cp_normalize(tensor) for name, tensor in tensors.items()}
    assert MPCC(mean_field(), AVAS(), factors=normalized).run().e_corr == pytest.approx(original.e_corr, abs=1e-9)
    refined = fitted(mean_field(), {"vv": CP(init=tensors["vv"])}).fits["vv"]
    assert refined["rank"] == 31
    assert refined["error"] < original.fits["vv"]["error"]


def test_factors_of_other_orbitals_are_refused(original):
    mf, factors = mean_field(), original.fitted_factors
    mixed = mf.mo_coeff.copy()
    mixed[:, 4:6] = mixed[:, 4:6] @ [[np.cos(0.01), np.sin(0.01)], [-np.sin(0.01), np.cos(0.01)]]
    flipped = mf.mo_coeff * (-1.0) ** np.arange(24)
    for cc in (
        MPCC(solved(molecule(basis="cc-pvdz")), AVAS(), factors=factors),
        MPCC(mf, AVAS(), factors=factors, frozen=1),
        MPCC(mf, AVAS(), factors=factors, mo_coeff=mixed),
        MPCC(mf, AVAS(), factors={"ov": factors["ov"].tensor}, mo_coeff=flipped),
    ):
        with pytest.raises(InputError, match="other orbitals"):
            cc.run()
    with pytest.raises(InputError, match="were made for ov"):
        MPCC(mf, AVAS(), factors={"vv": factors["ov"]}).run()


def test_files_that_are_not_ours_are_refused_and_kept(original, tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("precious")
    with pytest.raises(InputError, match="not an HDF5 file"):
        tnmpcc.save_factors(path, original.fitted_factors)
    assert path.read_text() == "precious"
    tnmpcc.save_factors(path := tmp_path / "factors.h5", original.fitted_factors)
    with h5py.File(path, "r+") as file:
        file["tnmpcc_factors"].attrs["format_version"] = 3
    with pytest.raises(InputError, match="format version 3"):
        tnmpcc.load_factors(path)


@pytest.mark.parametrize(
    "options",
    [
        {"rank": 0},
        {"rank": 2.5},
        {"rank": "2*X"},
        {"rank": "0X"},
        {"init": "svd"},
        {"init": 3},
        {"tol": 0},
        {"sweeps": -1},
    ],
)
def test_bad_settings(options):
    with pytest.raises(InputError):
        CP(**options)


@pytest.mark.parametrize("factors", [{"vv": DF()}, CRUDE], ids=["DF", "CP"])
def test_y_in_blocks_with_the_fragment_correction_gives_the_doubles(factors):
    cc = MPCC(mean_field(), AVAS(), factors=factors).run(conv_tol=1e-9)
    doubles = cc.doubles_factors()
    blocks = list(doubles.blocks(25))
    assert [(where.start, len(Y)) for where, Y in blocks] == [(0, 25), (25, 25), (50, 25), (75, 9)]
    t2 = -sum(np.einsum("Qxai,Qxbj->ijab", Y, Y) for _, Y in blocks)
    Eo, Ev = doubles.occupied, doubles.virtual
    t2 += np.einsum("xiI,xjJ,xaA,xbB,IJAB->ijab", Eo, Eo, Ev, Ev, doubles.multipliers, optimize="greedy")
    np.testing.assert_allclose(t2, cc.t2, atol=1e-8)
