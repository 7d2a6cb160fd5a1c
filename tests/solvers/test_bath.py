"""A bath changes the number of downfoldings, and never the answer."""

import runpy

import numpy as np
import pytest
from molecules import ROOT, TIGHT, force_bath, mean_field
from references import E_CORR

from tnmpcc import AVAS, CP, MPCC, cost_report
from tnmpcc.networks import J_vv, virtual
from tnmpcc.solvers import Downfolding
from tnmpcc.stages.plans.schemes import BATHS, NO_BATH

FIRST, SECOND = AVAS(atoms=[0, 1, 2]), AVAS(atoms=[3, 4, 5])
CC2 = runpy.run_path(ROOT / "examples" / "06_cc2_environment.py")["cc2"]
CASES = {
    "one fragment": ("water-2", {"fragment": FIRST}),
    "two fragments": ("water-2", {"fragment": [FIRST, SECOND]}),
    "CP": ("water-2", {"fragment": FIRST, "factors": {"ov": CP("1X"), "vv": CP("1X", sweeps=1)}}),
    "own equations": ("water-1", {"equations": CC2}),
    "stretched N2": ("N 0 0 0; N 0 0 1.8", {}),
    "stretched F2": ("F 0 0 0; F 0 0 2.0", {}),
}


@pytest.mark.parametrize("size", BATHS[:2], ids=["resolvent", "natural"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a single reference is doubtful")
def test_the_same_energy_in_fewer_downfoldings(case, size, monkeypatch):
    (atoms, options), runs = CASES[case], []
    for bath in NO_BATH, size:
        force_bath(monkeypatch, bath)
        runs.append(MPCC(mean_field(atoms), **{"fragment": AVAS()} | options, **TIGHT).run())
    without, within = runs
    assert within.converged
    assert within.e_corr == pytest.approx(without.e_corr, abs=2e-8)
    assert within.cycles < without.cycles or "stretched" in case


def test_cycles_counts_the_downfoldings(monkeypatch):
    calls, evaluate = [], Downfolding.for_each
    monkeypatch.setattr(Downfolding, "for_each", lambda *x: calls.append(1) or evaluate(*x))
    force_bath(monkeypatch, BATHS[2])
    assert MPCC(mean_field("water-2"), FIRST).run().cycles == len(calls) <= 3


def test_a_checkpoint_that_was_made_without_a_bath_is_resumed_with_one(monkeypatch, tmp_path):
    force_bath(monkeypatch, NO_BATH)
    with pytest.warns(UserWarning, match="max_cycle=2"):
        MPCC(mean_field(), AVAS(), chkfile=tmp_path / "run.h5", max_cycle=2).run()
    force_bath(monkeypatch, BATHS[0])
    assert MPCC(mean_field(), AVAS(), chkfile=tmp_path / "run.h5").run().e_corr == pytest.approx(
        E_CORR["water"], abs=1e-7
    )


@pytest.mark.slow
def test_the_cost_model_gives_a_large_molecule_a_bath_and_a_small_one_none():
    large = cost_report({"O": 100, "V": 380, "X": 1680, "O_F": 4, "V_F": 2}, max_memory=6000).to_dict()
    small = cost_report({"O": 5, "V": 19, "X": 84, "O_F": 4, "V_F": 2}).to_dict()
    assert large["downfolding"]["evaluations"] <= 4 < 7 < small["downfolding"]["evaluations"]


@pytest.mark.parametrize("factors", ["df", {"vv": CP("1X", sweeps=1)}], ids=["DF", "CP"])
def test_one_evaluation_gives_every_bath_its_integrals(factors, monkeypatch):
    force_bath(monkeypatch, BATHS[0])
    mf, fragments = mean_field("water-2"), [FIRST, AVAS(atoms=[3], labels=["O 2p", "O 2s"], threshold=0.1)]
    system, exact = MPCC(mf, fragments, factors=factors).build(), MPCC(mf, fragments).build().arrays[J_vv]
    counted = sum(step.flops for step in system.runner.profiles["bath_integrals"].values())
    assert counted == pytest.approx(system.plans["bath_integrals"].flops, rel=0.2)
    for bath, (_, own) in zip(system.baths, system.fragments.counts, strict=True):
        expected = np.einsum("Qab,am,bn->Qmn", exact, *[bath.orbitals[virtual]] * 2)
        rows = slice(None if factors == "df" else own)
        assert bath.arrays[J_vv][:, rows] == pytest.approx(expected[:, rows], abs=1e-9)
