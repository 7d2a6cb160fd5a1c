"""A method developer's own inputs, formulas and factorizations in a running solver."""

import pickle
import runpy
from functools import cache

import dense
import numpy as np
import pytest
from molecules import ROOT, TIGHT, crude_fits, df_mp2, force_bath, mean_field, molecule, ri, solved
from pyscf import lib

import tnmpcc
from tnmpcc import AVAS, CP, MPCC, InputError, NetworkError, networks
from tnmpcc.algebra import Space, Tensor, define, delta
from tnmpcc.chemistry.auxiliary import Metric
from tnmpcc.factorizations import Factorization, Fit, Form
from tnmpcc.methods import SPIN_ORBITALS
from tnmpcc.networks import e_v, f_ov, right_side, t1, t2_eigen, virtual
from tnmpcc.networks.spaces import Q, a, b, i, j
from tnmpcc.stages.plans.schemes import BATHS

pytestmark = crude_fits
WATER = "water-1", "6-31g"
h = Tensor("h", [virtual, virtual], symmetry=[(1, 0)])
SHIFTED = {"Fb_vv": define("shifted", [a, b], networks.Fb_vv[a, b] + h[a, b])}


@cache
def example(name):
    return runpy.run_path(next((ROOT / "examples").glob(f"{name}_*.py")))


def three_index(mf):
    return mf.mo_coeff.T @ lib.unpack_tril(np.vstack(list(ri(mf.mol).loop()))) @ mf.mo_coeff


def mp2(mf, first, second=None, damping=lambda gaps: 1):
    """From the (ia|jb) that drive the doubles, and those of the energy."""
    gaps = np.subtract.outer(mf.mo_energy[mf.mo_occ == 0], mf.mo_energy[mf.mo_occ > 0]).T
    gaps, second = np.add.outer(gaps, gaps), first if second is None else second
    return -np.vdot(first * damping(gaps) / gaps, 2 * second - second.transpose(0, 3, 2, 1))


def potential(mf):
    virtuals = mf.mo_coeff[:, mf.mo_occ == 0]
    return 0.02 * virtuals.T @ mf.mol.intor("int1e_r2") @ virtuals


@pytest.mark.parametrize("bath", [False, True])
@pytest.mark.slow
def test_an_input_acts_as_the_same_change_of_the_hamiltonian(bath, monkeypatch):
    mf = mean_field(*WATER)
    if bath:
        force_bath(monkeypatch, BATHS[0])
    cc = MPCC(mf, AVAS(), equations=SHIFTED, inputs={h: potential(mf)}, frozen=1, **TIGHT).run()
    dual, changed = mf.get_ovlp() @ mf.mo_coeff[:, 5:], mf.copy()
    changed.get_hcore = lambda *_: mf.get_hcore() + dual @ potential(mf) @ dual.T
    changed.mo_energy = mf.mo_energy + np.pad(potential(mf).diagonal(), (5, 0))
    assert cc.e_corr == pytest.approx(MPCC(changed, AVAS(), frozen=1, **TIGHT).run().e_corr, abs=1e-8)
    assert abs(cc.e_corr - MPCC(mf, AVAS(), frozen=1).run().e_corr) > 1e-3


def test_inputs_follow_a_scan_only_as_functions():
    mf, moved = mean_field(*WATER), molecule()
    energy = MPCC(mf, AVAS(), equations=SHIFTED, inputs={"h": potential}).as_scanner()(moved)
    there = solved(moved)
    assert energy == pytest.approx(
        MPCC(there, AVAS(), equations=SHIFTED, inputs={h: potential(there)}).run().e_tot, abs=1e-6
    )
    with pytest.raises(NetworkError, match="h is an array in the orbitals of another geometry"):
        MPCC(mf, AVAS(), equations=SHIFTED, inputs={h: potential(mf)}).as_scanner()(moved)


@pytest.mark.parametrize("factors", ["df", {"vv": CP("3X")}], ids=["DF", "CP"])
@pytest.mark.slow
def test_every_block_serves_in_every_equation(factors):
    """The traces of all blocks cancel against an input over a space of its own."""
    mf, blocks = mean_field(*WATER), networks
    J, parts = three_index(mf), Space("parts", "s")
    known, s = Tensor("known", [parts]), parts.index("s")
    squares = (blocks.J_oo[Q, i, j], blocks.J_ov[Q, i, a], blocks.J_vo[Q, a, i], blocks.J_vv[Q, a, b])
    squares += (blocks.f_oo[i, j], f_ov[i, a], blocks.f_vo[a, i], blocks.f_vv[a, b])
    one = define("one", [], sum(x * x for x in squares), over=known[s])
    names = "environment_singles", "ccsd_singles", "ccsd_doubles", "correlation_energy"
    equations = {
        x: define(f"scaled_{x}", y.indices, y.whole * one[()], symmetry=y.symmetries)
        for x in names
        for y in [getattr(networks, x)]
    }
    inputs = {known: [np.vdot(J, J), np.vdot(mf.mo_energy, mf.mo_energy)]}
    cc = MPCC(mf, AVAS(), equations=equations, inputs=inputs, factors=factors, max_cycle=100).run(**TIGHT)
    assert cc.e_corr == pytest.approx(MPCC(mf, AVAS()).run(**TIGHT).e_corr, abs=2e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a single reference is doubtful")
def test_the_regularized_environment():
    mf, options = mean_field("N 0 0 0; N 0 0 1.7", "6-31g"), example("13")["options"]
    J = three_index(mf)[:, :7, 7:]
    expected = mp2(mf, np.tensordot(J, J, (0, 0)), damping=lambda gaps: (1 - np.exp(-1.45 * gaps)) ** 2)
    assert MPCC(mf, [], **options).run().e_corr == pytest.approx(expected, abs=1e-7)
    unregularized = MPCC(mf, AVAS(), **options | {"inputs": {"κ": 500}}).run()
    assert unregularized.e_corr == pytest.approx(MPCC(mf, AVAS()).run().e_corr, abs=5e-7)
    assert MPCC(mf, AVAS(), **options).run().e_corr > unregularized.e_corr + 1e-4


@pytest.mark.parametrize(
    "indices",
    [[], [([3, 4], [0, 1, 2])], [([4], [0]), ([1, 2, 3], [1, 2, 3, 4, 5])], [([3, 4], [0, 1]), ([1, 2], [2, 3])]],
    ids=["no fragment", "one", "side by side", "stacked"],
)
@pytest.mark.slow
def test_a_source_may_read_the_fragments_doubles(indices):
    mf = mean_field(*WATER)
    fragments = [tnmpcc.Orbitals(occupied, virtual) for occupied, virtual in indices]
    cc = MPCC(mf, fragments, equations=example("24")["second_order"], **TIGHT).run()
    first, second = (dense.mpcc(mf, ri(mf.mol).auxbasis, indices=indices, second_order=x)["e_corr"] for x in (0, 1))
    assert cc.e_corr == pytest.approx(second, abs=1e-8)
    assert (abs(first - second) > 1e-5) == bool(indices)
    with pytest.raises(InputError, match="a source of the doubles that reads the fragments' doubles"):
        cc.make_rdm1()


def test_the_reference_has_the_linear_terms_of_ccsd():
    random = np.random.default_rng(0)
    g, t2 = (
        dense.paired(random.normal(size=(5,) * 4).transpose(0, 2, 1, 3)).transpose(0, 2, 1, 3),
        dense.paired(random.normal(size=(2, 2, 3, 3))),
    )
    plus, minus = (dense.ccsd_residuals(np.zeros((5, 5)), g, sign * t2)[1] for sign in (1, -1))
    np.testing.assert_allclose(dense.ladders_and_rings(g, t2), (plus - minus) / 2, atol=1e-12)


@pytest.mark.slow
def test_a_source_in_spin_orbitals_may_read_the_fragments_doubles():
    """Both spins of a closed shell give its energy, here with the ladder of the holes alone."""
    mf, u = mean_field(*WATER), networks.unrestricted
    k, l = networks.occupied.indices("k l")
    ladder = networks.t2_fragment[k, l, a, b] * networks.Jt_oo[Q, k, i] * networks.Jt_oo[Q, l, j]
    closed = replaced("doubles_source", networks.doubles_source[i, j, a, b] + ladder)
    (m, n), (e, f) = u.occupied.indices("i j"), u.virtual.indices("a b")
    (K, L), (A, B) = SPIN_ORBITALS.occupied.fragments.indices("K L"), SPIN_ORBITALS.virtual.fragments.indices("A B")
    ladder = delta(e, A) * delta(f, B) * u.t2[K, L, A, B] * u.dressed(K, L, m, n) / 2
    by_spin = {u.doubles_source: define("source", [m, n, e, f], u.doubles_source[m, n, e, f] + ladder)}
    expected = MPCC(mf, AVAS(), **closed, **TIGHT).run().e_corr
    assert MPCC(mf.to_uhf(), AVAS(), equations=by_spin, **TIGHT).run().e_corr == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "stages", [["environment"], ["energy"], ["environment", "downfolding", "energy"]], ids="+".join
)
@pytest.mark.slow
def test_ls_thc_is_mp2_on_its_integrals_in_the_stages_that_are_named(stages):
    mf = mean_field(*WATER)
    cc = MPCC(mf, [], factors=example("12")["LSTHC"](30), factor_stages=stages).run()
    fit, J = cc.fitted_factors["ov"], three_index(mf)[:, :5, 5:]
    o, v = (
        mf.mo_coeff[:, part].T @ mf.get_ovlp() @ fit.orbitals[x] @ fit.arrays[f"X_{x}"]
        for x, part in (("o", slice(5)), ("v", slice(5, None)))
    )
    integrals = {
        True: np.einsum("iS,aS,ST,jT,bT->iajb", o, v, fit.arrays["Z"], o, v, optimize=True),
        False: np.tensordot(J, J, (0, 0)),
    }
    assert cc.e_corr == pytest.approx(
        mp2(mf, integrals["environment" in stages], integrals["energy" in stages]), abs=1e-7
    )
    assert abs(cc.e_corr - df_mp2(mf).e_corr) > 1e-5


@pytest.mark.slow
def test_a_four_index_form_in_all_stages_is_the_same_as_its_root():
    """THC's Z has a square root, which makes it a CP of each block."""
    mf, stages = mean_field("water-1", "sto-3g"), ["environment", "downfolding", "energy"]
    thc = example("12")["LSTHC"](20)
    cc = MPCC(mf, AVAS(), factors=thc, factor_stages=stages, **TIGHT).run()
    arrays = cc.fitted_factors["vv"].arrays

    class Root(tnmpcc.factorizations.JointFactorization):
        aux, S = Tensor("root", [networks.auxiliary, thc.grid]), thc.grid.index("S")

        def form(self, block):
            X, S = thc.X, self.S
            return Form(lambda Q, p, q: self.aux[Q, S] * X[p.space.root][p, S] * X[q.space.root][q, S], {thc.grid: 20})

        def fit_together(self, blocks):
            values, vectors = np.linalg.eigh(arrays["Z"])
            return Fit(
                {**arrays, "root": np.pad((vectors * abs(values) ** 0.5).T, [(0, blocks["vv"].shape[0] - 20), (0, 0)])}
            )

    assert MPCC(mf, AVAS(), factors=Root(), factor_stages=stages, **TIGHT).run().e_corr == pytest.approx(
        cc.e_corr, abs=1e-8
    )
    assert MPCC(mf, AVAS(), factors=thc).check_factors().passed


def all_in_cp(rank):
    return {block: CP(rank) for block in ("oo", "ov", "vv")}


class Fewer(Factorization):
    """A block with only the leading eigenvectors of its auxiliary index, as the product of two factors."""

    def __init__(self, rank):
        self.rank, self.space = rank, Space("R", "S")

    def form(self, block):
        S, (auxiliary, *orbitals) = self.space.index("S"), block.tensor.spaces
        left, right = Tensor("left", [auxiliary, self.space]), Tensor("right", [self.space, *orbitals])
        return Form(lambda Q, p, q: left[Q, S] * right[S, p, q], {self.space: self.rank}, exact=False)

    def fit(self, integrals):
        J = np.concatenate([rows for _, rows in integrals.slices()])
        left = np.linalg.svd(J.reshape(len(J), -1), full_matrices=False)[0][:, : self.rank]
        return Fit({"left": left, "right": np.tensordot(left, J, (0, 0))})


@pytest.mark.parametrize("reference", ["RHF", "UHF"])
@pytest.mark.slow
def test_triples_on_factors_are_those_of_the_factorized_integrals(reference):
    mf = mean_field(*WATER)
    cc = MPCC(mf if reference == "RHF" else mf.to_uhf(), AVAS(natural=0), factors={"vv": Fewer(9)}, **TIGHT)
    cc.run(factor_stages=["triples"])
    exact = MPCC(mf, AVAS(natural=0), **TIGHT).run()
    J = three_index(mf)
    left = np.linalg.svd(J[:, 5:, 5:].reshape(len(J), -1), full_matrices=False)[0][:, :9]
    J[:, 5:, 5:] = np.tensordot(left @ left.T, J[:, 5:, 5:], (1, 0))
    expected = dense.triples_matrix(np.diag(mf.mo_energy), np.tensordot(J, J, (0, 0)), exact.t1, exact.t2).trace()
    assert (cc.e_corr, cc.ccsd_t()) == pytest.approx((exact.e_corr, expected), abs=1e-8)
    assert abs(expected - exact.ccsd_t()) > 1e-5


@pytest.mark.parametrize("make", [lambda: all_in_cp("3X"), lambda: example("12")["LSTHC"](120)], ids=["CP", "THC"])
@pytest.mark.slow
def test_triples_in_fewer_orbitals_take_good_factors_along(make):
    options = {"fragment": AVAS([0], natural=1e-3), **TIGHT}
    cc = MPCC(mean_field(*WATER), factors=make(), factor_stages=["triples"], **options).run()
    exact = MPCC(mean_field(*WATER), **options).run()
    assert 0 < abs(cc.ccsd_t() / exact.ccsd_t() - 1) < 2e-3
    assert "J_vv" not in str(cc.cost_report(triples=True).plans["triples"])


@pytest.mark.slow
def test_factors_in_the_fragments_stage_change_only_the_way_to_the_solution():
    mf, fragments = mean_field("water-2", "6-31g"), [AVAS([0, 1, 2]), AVAS([3, 4, 5])]
    cc = MPCC(mf, fragments, factors=all_in_cp("0.5X"), factor_stages=["fragment"], **TIGHT).run()
    assert cc.e_corr == pytest.approx(MPCC(mf, fragments, **TIGHT).run().e_corr, abs=1e-8)
    assert "WJ_vv" not in str(cc.cost_report().plans["fragment"])
    assert cc.cycles < 20


class Scaled(Factorization):
    """A form with a diagonal, which holds in one set of orbitals alone."""

    def __init__(self, scale):
        self.scale, self.fits = scale, 0

    def form(self, block):
        d = Tensor("d", [virtual])
        return Form(lambda Q, p, q: block.tensor[Q, p, q] * d[q])

    def fit(self, integrals):
        self.fits += 1
        return {"d": np.linspace(self.scale, 1, integrals.shape[2])}


@pytest.mark.slow
def test_own_fits_are_saved_and_serve_other_orbitals_without_their_code(tmp_path):
    mf = mean_field(*WATER)
    first = MPCC(mf, [], factors=example("12")["LSTHC"](30)).run()
    tnmpcc.save_factors(tmp_path / "thc.h5", first.fitted_factors)
    loaded = pickle.loads(pickle.dumps(tnmpcc.load_factors(tmp_path / "thc.h5")))
    flipped = mf.mo_coeff * (-1.0) ** np.arange(13)
    again, fresh = (
        MPCC(mf, AVAS(), factors=loaded, mo_coeff=flipped).run(),
        MPCC(mf, AVAS(), factors=example("12")["LSTHC"](30)).run(),
    )
    assert again.e_corr == pytest.approx(fresh.e_corr, abs=1e-7)
    with pytest.raises(InputError, match="other orbitals"):
        MPCC(solved(molecule()), AVAS(), factors=loaded).run()
    with pytest.raises(InputError, match="cannot be rotated"):
        MPCC(mf, AVAS(), factors=MPCC(mf, [], factors={"ov": Scaled(0.99)}).run().fitted_factors).run()


def test_a_checkpoint_keeps_an_own_fit_until_its_settings_change(tmp_path):
    first, same, other = Scaled(0.99), Scaled(0.99), Scaled(0.98)
    cc = MPCC(mean_field(*WATER), AVAS(), chkfile=tmp_path / "run.h5")
    energies = [cc.run(factors={"ov": x}).e_corr for x in (first, first, same, other)]
    assert [x.fits for x in (first, same, other)] == [1, 0, 1]
    assert energies[2] == pytest.approx(energies[0], abs=2e-7)
    assert abs(energies[3] - energies[0]) > 1e-5


def replaced(stock, value):
    return {"equations": {stock: define("mine", getattr(networks, stock).indices, value)}}


d = Tensor("d", [virtual])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equations": SHIFTED}, r"term h\[a,b\] of shifted uses h.*Pass one"),
        ({"equations": SHIFTED, "inputs": {h: np.eye(5)}}, r"h, in the term.*not \(8, 8\)"),
        ({"equations": SHIFTED, "inputs": {h: np.tri(8)}}, "of shifted, the array for h lacks the symmetry"),
        ({"equations": SHIFTED, "inputs": {h: np.full((8, 8), np.nan)}}, "finite real"),
        ({"inputs": {h: np.eye(8)}}, "which no equation uses"),
        ({"inputs": {f_ov: 0}}, "computes f_ov itself"),
        (
            {**replaced("environment_singles", d[a] * t1[i, a]), "inputs": {d: np.ones(8)}},
            "d is used entry by entry along a",
        ),
        (replaced("environment_singles", e_v[a] * t1[i, a]), "only in the formula t2_eigen"),
        (replaced("t2_eigen", right_side[i, j, a, b] * t2_eigen[i, j, a, b]), "not linear in right_side"),
        (
            replaced("t2_eigen", t2_eigen[i, j, a, b] * t1[i, a] * t1[j, b]),
            "uses t1, but t2_eigen is in the eigenvectors",
        ),
        ({**replaced("t2_eigen", 2 * t2_eigen[i, j, a, b]), "doubles": "laplace"}, "holds for the stock t2_eigen"),
        ({"factor_stages": ["bath"]}, "one or more of environment"),
        ({"factor_stages": ["triples"], "factors": {"ov": Scaled(0.9)}}, "holds only in those of the fit"),
        ({"paths": "quickest"}, "a name that opt_einsum knows"),
    ],
)
def test_misuse(options, message):
    with pytest.raises(NetworkError, match=message):
        MPCC(mean_field(*WATER), **options).run()


def test_an_input_function_is_called_once_and_the_metric_is_factorized_once(monkeypatch):
    mf, calls, factorize = mean_field(*WATER), [], Metric.__init__

    def counted(self, auxmol):
        calls.extend(["metric"] * (auxmol.nao == ri(mf.mol).get_naoaux()))  # not that of the mean field's check
        factorize(self, auxmol)

    monkeypatch.setattr(Metric, "__init__", counted)
    inputs = {h: lambda mf: calls.append("input") or potential(mf)}
    MPCC(mf, tnmpcc.AVAS(natural=1e-3), equations=SHIFTED, inputs=inputs, factors="auto").run().ccsd_t()
    assert calls == ["metric", "input"]


def test_a_checkpoint_does_not_keep_a_fit_whose_code_was_edited(tmp_path, monkeypatch):
    cc = MPCC(mean_field(*WATER), AVAS(), chkfile=tmp_path / "run.h5").run(factors={"ov": Scaled(0.99)})
    monkeypatch.setattr(Scaled, "fit", lambda self, integrals, fit=Scaled.fit: fit(self, integrals))
    cc.run(factors={"ov": (edited := Scaled(0.99))})
    assert edited.fits == 1
