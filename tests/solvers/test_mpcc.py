"""The MPCC object, and the solvers used alone."""

import io

import numpy as np
import pytest
from molecules import TIGHT, integrals_are_forbidden, mean_field
from pyscf import lib
from pyscf.tools import molden
from references import E_CORR

from tnmpcc import AVAS, MPCC, InputError, networks
from tnmpcc.algebra import Tensor, define
from tnmpcc.factorizations.laplace import fit_quadrature
from tnmpcc.solvers import Downfolding, HighLevelSolver, LowLevelSolver, MacroSolver

ENERGY = E_CORR["water"]
i, a = networks.occupied.index("i"), networks.virtual.index("a")


def test_results_have_pyscfs_names():
    seen = []
    cc = MPCC(mean_field(), AVAS(), callback=seen.append)
    assert isinstance(cc, lib.StreamObject)
    assert (cc.e_corr, cc.e_tot, cc.t1, cc.t2, cc.converged) == (None, None, None, None, False)
    e_corr, t1, _ = cc.kernel()
    assert e_corr == cc.e_corr == pytest.approx(ENERGY, abs=1e-7)
    assert cc.e_tot == mean_field().e_tot + e_corr
    assert (t1.shape, cc.t2.shape) == ((5, 19), (5, 5, 19, 19))
    assert [x["cycle"] for x in seen] == [x.cycle for x in cc.history.macro] == list(range(1, cc.cycles + 1))
    assert all(x.energy is None for x in cc.history)
    assert cc.reset().e_corr is None


def test_energies_in_the_history_on_request():
    cc = MPCC(mean_field(), AVAS(), track_energy=True).run()
    assert cc.history.low_level[0].energy == pytest.approx(E_CORR["water, MP2"], abs=1e-7)  # MP2
    for level in cc.history.low_level, cc.history.high_level, cc.history.macro:
        assert level[-1].energy == pytest.approx(ENERGY, abs=2e-7)


def test_not_converging_is_reported():
    with pytest.warns(UserWarning, match="did not converge: max_cycle=2") as caught:
        cc = MPCC(mean_field(), AVAS()).run(max_cycle=2)
    assert caught[0].filename == __file__
    assert (cc.converged, cc.cycles) == (False, 2)
    assert "max_cycle" in cc.reason


@pytest.mark.parametrize(
    ("verbose", "present", "absent"),
    [
        (0, "", "MPCC"),
        (3, "E(MPCC) = -76.2352", "cycle"),
        (4, "virtual AVAS weights at the threshold (in | out): 0.991 0.977 | 0.028", "low-level"),
        (5, "high-level 2", "WARN"),
    ],
)
def test_log_levels(verbose, present, absent):
    log = MPCC(mean_field(), AVAS(), verbose=verbose, stdout=io.StringIO()).run().stdout.getvalue()
    assert present in log
    assert absent not in log


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"conv_toll": 1e-6}, "no option 'conv_toll'. Did you mean 'conv_tol'"),
        ({"conv_tol": -1}, "conv_tol must be a positive number"),
        ({"max_cycle": 2.5}, "max_cycle must be a whole number"),
        ({"objective": "speed"}, "'time' or 'scaling'"),
        ({"fragment": "0-1"}, "fragment must be a list of atoms"),
        ({"factors": "thc"}, 'factors must be "df", "cp"'),
        ({"factors": {"vo": "cp"}}, "the key 'vo'"),
        ({"frozen": 6}, "frozen=6 is out of range"),
        ({"frozen": [0, 24]}, "frozen orbital 24 is out of range"),
        ({"auxbasis": "nonsense"}, "auxiliary basis 'nonsense'"),
        ({"mo_coeff": np.eye(24)}, "not orthonormal"),
        ({"equations": {"singles": networks.M}}, "not a working equation"),
        ({"equations": {networks.environment_singles: networks.Ft_vo}}, "runs over"),
        ({"equations": {"Ft_ov": define("F", [i, a], Tensor("h", networks.t1.spaces)[i, a])}}, "uses h, for which"),
        (
            {"equations": {"Jt_vo": define("G", networks.Jt_vo.indices, networks.G[networks.Jt_vo.indices[0], i, a])}},
            "cannot depend on t2",
        ),
    ],
)
def test_bad_options_are_refused_before_any_integral(options, message, monkeypatch):
    mf = mean_field()
    integrals_are_forbidden(monkeypatch)
    for start in lambda: MPCC(mf, **options).run(), lambda: MPCC(mf, AVAS()).run(**options):
        with pytest.raises(InputError, match=message):
            start()


def test_a_misspelled_attribute_is_refused():
    cc = MPCC(mean_field(), AVAS())
    cc.max_cycles = 3
    with pytest.raises(InputError, match="Did you mean 'max_cycle'"):
        cc.run()


def test_the_solvers_can_be_driven_by_hand():
    system = MPCC(mean_field(), AVAS(), **TIGHT).build()
    low, high = LowLevelSolver(system), HighLevelSolver(system)
    environment = low.solve()
    assert low.energy(environment) == pytest.approx(E_CORR["water, MP2"], abs=1e-8)
    for _ in range(14):
        singles, doubles = high.solve(Downfolding(system).evaluate(environment))
        t1 = environment.t1.copy()
        t1[system.fragment_block] += singles
        environment = low.solve(t1, doubles)
    assert low.energy(environment) == pytest.approx(ENERGY, abs=1e-7)


def test_the_quadrature_is_refitted_when_the_spectrum_leaves_its_range():
    system = MPCC(mean_field(), AVAS(), **TIGHT).build()
    system.quadrature = fit_quadrature(3, 6, 1e-3)
    assert MacroSolver(system, **TIGHT).solve().e_corr == pytest.approx(ENERGY, abs=2e-8)


def test_molden_file_holds_the_fragment(tmp_path):
    mf = mean_field()
    MPCC(mf, AVAS()).write_molden(tmp_path / "fragment.molden")
    _, _, orbitals, occupations, _, _ = molden.load(str(tmp_path / "fragment.molden"))
    assert list(occupations) == [2, 2, 2, 2, 0, 0]
    in_occupied = np.square(mf.mo_coeff[:, :5].T @ mf.get_ovlp() @ orbitals).sum(axis=0)
    np.testing.assert_allclose(in_occupied, occupations / 2, atol=1e-8)
