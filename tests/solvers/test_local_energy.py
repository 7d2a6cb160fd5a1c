"""The local energy, its domain and its (T): against the dense implementation, and in their exact limits."""

import dataclasses
import io
import pickle
import re
import runpy

import numpy as np
import pytest
from molecules import ROOT, TIGHT, WATER, df_ccsd, df_mp2, everything, force_bath, mean_field, molecule, solved
from references import CASES, E_CORR, STORED

from tnmpcc import AVAS, CP, MPCC, InputError, Orbitals, cost_report, networks
from tnmpcc.algebra import define
from tnmpcc.analysis import advice
from tnmpcc.chemistry import compression
from tnmpcc.methods import CCSD, UCCSD
from tnmpcc.solvers import LowLevelSolver, MacroSolver
from tnmpcc.stages import policy
from tnmpcc.stages.plans.schemes import BATHS

pytestmark = pytest.mark.filterwarnings(r"ignore:\(T\) is not worth having")
COMPRESSION = 0.1
"""The most that natural auxiliary functions may change an energy by, in Eh and as a part of the domain's threshold."""


def local(name, **options):
    geometry, basis, case = CASES[f"local, {name}"]
    listed = [Orbitals(*x) for x in case.get("indices", [])]
    fragment = listed or AVAS(case.get("atoms"), natural=case.get("natural"))
    settings = {"energy": "local", "frozen": len(case.get("frozen", ())), "domain": case.get("domain")}
    return MPCC(mean_field(geometry, basis), fragment, **settings | options)


def assert_is_dense(cc, name, tolerance):
    expected = STORED[f"local, {name}"]
    assert cc.converged and [list(x) for x in cc.fragment_sizes] == expected["fragment_sizes"]
    assert cc.fragment_gains == pytest.approx(expected["fragment_gains"], abs=tolerance)
    assert (cc.e_corr, cc.ccsd_t()) == pytest.approx((expected["e_corr"], expected["e_t"]), abs=tolerance)
    assert cc.e_corr == cc.e_mp2 + sum(cc.fragment_gains)


@pytest.mark.parametrize("name", ["two fragments", "valence", "natural orbitals", "domain"])
def test_the_dense_implementations_energies(name, monkeypatch):
    monkeypatch.setattr(compression, "THRESHOLD", 1e-6)
    assert_is_dense(local(name, **TIGHT).run(), name, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["valence", "natural orbitals"])
@pytest.mark.parametrize("way", ["default", "single precision", "bath", "CP", "laplace"])
def test_other_ways_to_the_same_energy(name, way, monkeypatch):
    monkeypatch.setattr(policy, "LONG_RUN", 0 if way == "single precision" else np.inf)
    if way == "bath":
        force_bath(monkeypatch, BATHS[1])
    options = {"CP": {"factors": {"vv": CP()}}, "laplace": {"doubles": "laplace"}}.get(way, {})
    assert_is_dense(local(name, **options).run(), name, 2e-7 if way == "CP" else 1e-7)


def test_a_domain_has_fewer_functions_of_every_kind_and_its_amplitudes_end_there():
    name = "domain of a valence fragment"
    cc = local(name).run()
    assert_is_dense(cc, name, COMPRESSION * cc.domain)
    occ, vir = cc.sizes["O"], cc.sizes["V"]
    assert occ < 10 and vir < 30 and cc.sizes["X"] < 280 / 2
    assert cc.t1.shape == (10, 30) and np.linalg.matrix_rank(cc.t1, tol=1e-9) <= occ
    assert [np.linalg.matrix_rank(np.moveaxis(cc.t2, x, 0).reshape(cc.t2.shape[x], -1)) for x in (0, 2)] == [occ, vir]
    assert cc.e_mp2 == pytest.approx(df_mp2(cc._scf, frozen=3).e_corr, abs=1e-8)
    assert cc.run(**TIGHT).kernel(cc.t1, cc.t2) and cc.cycles <= 2


@pytest.mark.slow
@pytest.mark.parametrize("way", ["CP", "tables on disk", "on disk"])
def test_other_ways_in_a_domain(way, monkeypatch):
    if way != "CP":
        monkeypatch.setattr(compression, "HELD_SHARE", 0)
        monkeypatch.setattr("tnmpcc.chemistry.direct.least_buffer_bytes", lambda *_: np.inf)
    if way == "on disk":
        monkeypatch.setattr("tnmpcc.stages.plans.planning.RESIDENT_SHARE", 0)
        monkeypatch.setattr("tnmpcc.stages.plans.reuse._RECENT", [])
    cc = local("domain", factors={"vv": CP()} if way == "CP" else "df").run()
    assert_is_dense(cc, "domain", COMPRESSION * cc.domain)


@pytest.mark.parametrize("domain", [None, 1e-6])
def test_without_a_fragment_it_is_mp2(domain):
    mf = mean_field("water-1", "6-31g")
    cc, peer = MPCC(mf, [], energy="local", domain=domain).run(), df_mp2(mf)
    assert (cc.e_corr, cc.e_mp2, cc.e_corr_os) == pytest.approx((peer.e_corr, peer.e_corr, peer.e_corr_os), abs=1e-7)
    assert cc.converged and cc.fragment_gains == [] and cc.ccsd_t() == 0


@pytest.mark.parametrize(("listed", "domain"), [(True, None), (False, 1e-9), (False, 0)])
def test_with_all_orbitals_it_is_ccsd_t(listed, domain):
    mf = mean_field("water-1", "6-31g")
    fragment, peer = everything(mf, 1) if listed else AVAS(natural=0), df_ccsd(mf, frozen=1)
    cc = MPCC(mf, fragment, frozen=1, energy="local", domain=domain, **TIGHT).run()
    assert (cc.e_corr, cc.ccsd_t()) == pytest.approx((peer.e_corr, peer.ccsd_t()), abs=1e-8)
    tau, integrals = peer.t2 + np.einsum("ia,jb->ijab", peer.t1, peer.t1), peer.ao2mo()
    assert cc.e_corr_os == pytest.approx(np.einsum("ijab,iajb", tau, integrals.ovov[:]), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("domain", [None, 1e-5])
def test_distant_molecules_add_up_and_one_without_a_fragment_counts_as_mp2(domain):
    water, fluoride = WATER, [("F", (0, 0, 60)), ("H", (0, 0.9, 60))]
    both, fragments = solved(molecule([*water, *fluoride])), [AVAS(x, natural=1e-3) for x in ([0, 1, 2], [3, 4])]
    alone = [
        MPCC(solved(molecule(x)), AVAS(natural=1e-3), energy="local", domain=domain).run() for x in (water, fluoride)
    ]
    for count in 1, 2:
        cc = MPCC(both, fragments[:count], energy="local", domain=domain).run()
        assert cc.e_mp2 == pytest.approx(sum(x.e_mp2 for x in alone), abs=1e-7)
        assert cc.fragment_gains == pytest.approx([x.fragment_gains[0] for x in alone[:count]], abs=3e-7)
        assert cc.ccsd_t() == pytest.approx(sum(x.ccsd_t() for x in alone[:count]), abs=1e-7)


@pytest.mark.slow
def test_triples_in_natural_orbitals_of_their_own():
    cc = local("natural orbitals").run()
    assert cc.ccsd_t(natural=cc.fragment.natural) == pytest.approx(STORED["local, natural orbitals"]["e_t"], abs=2e-8)
    assert cc.ccsd_t(natural=2e-5) < cc.ccsd_t() - 1e-5


@pytest.mark.slow
def test_the_mp2_part_follows_a_users_environment_which_a_domain_refuses():
    cc2 = runpy.run_path(ROOT / "examples" / "06_cc2_environment.py")["cc2"]
    assert_is_dense(local("CC2", equations=cc2).run(), "CC2", 1e-7)
    with pytest.raises(InputError, match="leaves the rest of the molecule to plain MP2"):
        local("CC2", equations=cc2, domain=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("has_matrix", [False, True])
def test_an_energy_of_the_users_own_gets_a_matrix_unless_it_brings_one(has_matrix):
    i, k = networks.occupied.indices("i k")
    halved = {"correlation_energy": define("half", [], networks.correlation_energy[()] / 2)}
    wrong = {"energy_matrix": define("third", [i, k], networks.energy_matrix[i, k] / 3)}
    with pytest.raises(InputError, match="whose trace is not"):
        local("valence", equations=halved | wrong)
    if has_matrix:
        halved["energy_matrix"] = define("half_matrix", [i, k], networks.energy_matrix[i, k] / 2)
    cc = local("valence", equations=halved).run()
    assert cc.e_corr == pytest.approx(E_CORR["local, valence"] / 2, abs=1e-7) and cc.e_corr_os is None


@pytest.mark.slow
@pytest.mark.parametrize("name", ["valence", "domain of a valence fragment"])
def test_a_checkpoint_a_pickle_and_the_history(name, tmp_path):
    with pytest.warns(UserWarning, match="max_cycle=2"):
        local(name, chkfile=tmp_path / "run.h5", max_cycle=2).run()
    cc = local(name, chkfile=tmp_path / "run.h5", track_energy=True).run()
    assert len(cc.history.macro) == cc.cycles + 2 and cc.history[-1].energy == pytest.approx(cc.e_corr, abs=1e-7)
    assert_is_dense(pickle.loads(pickle.dumps(cc)), name, max(1e-7, COMPRESSION * (cc.domain or 0)))
    with pytest.raises(InputError, match="another domain"):
        cc.run(domain=1e-3)


@pytest.mark.slow
def test_the_solvers_by_hand():
    system = local("valence").build()
    solved = MacroSolver(system).solve()
    solver = LowLevelSolver(local("valence").build())
    again = solver.energy(solver.solve(solved.t1, solved.t2_fragment))
    assert (solved.e_corr, again) == pytest.approx([E_CORR["local, valence"]] * 2, abs=1e-7)


@pytest.mark.slow
def test_a_scanner_gives_a_fresh_runs_energy_or_holds_the_domains_size():
    near, far = (f"F 0 0 0; H 0 0 0.92; F 0 0 {x}; H 0 0.85 {x + 0.35}" for x in (2.5, 3.4))
    first, fresh = (MPCC(mean_field(x, "6-31g"), AVAS([0, 1]), energy="local", domain=1e-5).run() for x in (near, far))
    assert first.as_scanner(hold_size=False)(far) == pytest.approx(fresh.e_tot, abs=1e-7)
    held = first.as_scanner()
    assert held(far) == pytest.approx(fresh.e_tot, abs=1e-4)
    assert [held.sizes[x] == first.sizes[x] != fresh.sizes[x] for x in "VX"] == [True, True]


@pytest.mark.slow
def test_beyond_mp2_it_is_quartic_and_its_triples_do_not_grow():
    report = cost_report({"O": 400, "V": 1600, "X": 6000, "O_F": 6, "V_F": 20}, energy="local", triples=True).to_dict()
    assert (report["mp2"]["time_exponent"], report["energy"]["time_exponent"]) == (5, 4)
    assert [report["triples"]["sizes"][x] for x in "OV"] == [6, 20]


@pytest.mark.slow
def test_the_log_recommends_the_local_energy_and_a_domain_only_where_they_help(monkeypatch):
    def log(name, **options):
        with pytest.warns(UserWarning, match="max_cycle=0"):
            return local(name, verbose=3, stdout=io.StringIO(), max_cycle=0, **options).run().stdout.getvalue()

    assert "unbalances energy differences" in log("natural orbitals", energy="whole")
    assert not re.search("recommended|unbalances", log("natural orbitals") + log("valence", energy="whole"))
    monkeypatch.setattr(advice, "LEAST_SECONDS", 0)
    chain = solved(molecule([("He", (0, 0, 2.0 * x)) for x in range(12)], "cc-pvdz"))
    assert (
        "(--domain 1e-06) is recommended"
        in MPCC(chain, AVAS([0], natural=1e-3), energy="local").run()._result.remarks[0]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"energy": "Local"}, "'whole' or 'local'"),
        ({"domain": 1e-6}, 'needs energy="local"'),
        ({"energy": "local", "domain": -1e-6}, "a threshold such as 1e-6"),
        ({"energy": "local", "domain": True}, "a threshold such as 1e-6"),
        ({"energy": "local", "domain": 1e-3, "fragment": AVAS(natural=1e-4)}, "must not exceed"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        MPCC(molecule().RHF(), **options)


@pytest.mark.slow
def test_a_domain_counts_from_the_singles_of_orbitals_that_are_not_hartree_focks():
    mf, turn = mean_field("water-1", "6-31g"), np.eye(13)
    turn[4:6, 4:6] = [[np.cos(0.02), np.sin(0.02)], [-np.sin(0.02), np.cos(0.02)]]
    whole, cut = (
        MPCC(mf, AVAS(), energy="local", domain=x, mo_coeff=mf.mo_coeff @ turn, **TIGHT).run() for x in (None, 1e-3)
    )
    assert cut.e_mp2 == pytest.approx(whole.e_mp2, abs=1e-9) and cut.sizes["V"] < whole.sizes["V"]


@pytest.mark.parametrize("spin", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_derived_energy_matrix_gives_the_local_energy_of_the_declared_one(spin):
    mol = molecule("water-2", "sto-3g", charge=spin, spin=spin)
    mf = solved(mol) if not spin else mol.UHF().density_fit().run()
    method = dataclasses.replace(UCCSD if spin else CCSD, name="without a matrix", energy_matrix=None)
    derived, declared = (MPCC(mf, [0, 1, 2], method=x).run() for x in (method, None))
    assert derived.energy == "local"
    assert derived.e_corr == pytest.approx(declared.e_corr, abs=2e-7)
