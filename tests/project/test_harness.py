"""The benchmarks' harness, on made-up machines and peers. Nothing here is timed, and no kernel is changed."""

import importlib
import json
import os
import subprocess
import sys

import pytest
from molecules import ROOT


@pytest.fixture
def harness(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return lambda name: importlib.import_module(f"harness.{name}")


def sides(order, **times):
    def side(name, left):
        return lambda: order.append(name) or {"seconds": left.pop(0), "e_corr": -1.0}

    return {name: side(name, list(listed)) for name, listed in times.items()}


def test_sides_take_turns_a_short_one_runs_three_times_and_the_best_counts(harness):
    order = []
    found = harness("timing").Clock(lambda: 100).in_turn(sides(order, ours=[5, 3, 4], peer=[25, 24], slow=[200]))
    assert order == ["ours", "peer", "slow", "ours", "peer", "ours"]
    assert [(x["seconds"], x["steady"]) for x in found.values()] == [(3, True), (24, True), (200, True)]


def test_a_run_in_a_slow_spell_is_repeated_even_if_the_spell_shows_only_later(harness):
    order, probes = [], iter([50, 50, 100, 100, 100, 95])
    found = harness("timing").Clock(probes.__next__).in_turn(sides(order, peer=[400, 200], ours=[70]))
    assert order == ["peer", "ours", "peer"]
    assert (found["peer"]["seconds"], found["peer"]["runs"]) == (200, [400, 200])


def test_a_moment_of_slowness_is_no_spell(harness):
    probes = iter([100, 60, 70, 95])
    found = harness("timing").Clock(probes.__next__, patience=3).in_turn(sides([], peer=[400]))
    assert (found["peer"]["runs"], found["peer"]["steady"]) == ([400], True)


@pytest.mark.parametrize("runs", [[40] * 4, [400] * 2])
def test_a_spell_that_does_not_end_is_reported(harness, runs, capsys):
    probes = iter([100, *[50] * 7])
    found = harness("timing").Clock(probes.__next__).in_turn(sides([], peer=runs))
    assert found["peer"]["runs"] == runs
    caption = harness("pages").caption("x.py", [{"sides": found, "commit": "abc1234", "hardware": "a machine"}])
    assert caption == "`python benchmarks/x.py` on a machine."
    assert "slow spell" in capsys.readouterr().err


def test_an_energy_that_changes_between_runs_is_an_error(harness):
    energies = iter([-1.0, -1.0, -1.1])
    with pytest.raises(ArithmeticError, match="energy of peer"):
        harness("timing").Clock(lambda: 1).in_turn({"peer": lambda: {"seconds": 1, "e_corr": next(energies)}})


@pytest.mark.parametrize("is_set", [False, True])
def test_a_peer_gets_the_fastest_kernels_that_keep_its_energy(harness, is_set, monkeypatch, capsys):
    kernels = harness("kernels")
    peer = {None: (40, -1.0), "good": (87, -1.0), "wrong": (150, -1.1)}

    def trial(environment):
        if (kernel := environment.get("KERNEL")) not in peer:
            raise subprocess.CalledProcessError(-4, "peer")
        return dict(zip(("kernel", "gemm", "e_corr"), (kernel, *peer[kernel]), strict=True))

    monkeypatch.setattr(kernels, "VARIABLE", "KERNEL")
    monkeypatch.setattr(kernels, "CANDIDATES", ("illegal", "good", "wrong"))
    monkeypatch.setattr(kernels, "ours", lambda: {"gemm": 90})
    monkeypatch.setenv("KERNEL", "the user's") if is_set else monkeypatch.delenv("KERNEL", raising=False)
    assert kernels.best_for("the peer", trial)["environment"] == ({} if is_set else {"KERNEL": "good"})
    assert ("44% of the rate" if is_set else "another energy with {'KERNEL': 'wrong'}") in capsys.readouterr().err
    assert kernels.best_for("the peer", trial, [library := {"KERNEL": "good"}])["environment"] == library


def test_a_variable_reaches_the_fresh_process_alone(harness):
    assert harness("processes").in_fresh_process(os.getenv, "MARK", environment={"MARK": "there"}) == "there"
    assert "MARK" not in os.environ


def test_psi4_is_skipped_with_a_message_if_it_is_missing(monkeypatch, capsys):
    monkeypatch.setenv("PATH", "")
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    speed = importlib.import_module("speed")
    assert list(speed.their_sides(speed.CASES["water-6-dz"])) == ["PySCF"]
    assert "Psi4 is not installed" in capsys.readouterr().err


def test_a_session_resumes_and_measures_other_commits_again_only_if_asked(harness, monkeypatch, tmp_path):
    results, calls = harness("results"), []
    monkeypatch.setattr(results, "BENCHMARKS", tmp_path)
    for commit, flags in ("aaaaaaa", []), ("bbbbbbb", []), ("bbbbbbb", ["--fresh"]), ("bbbbbbb", ["--fresh"]):
        monkeypatch.setattr(results, "commit", lambda commit=commit: commit)
        monkeypatch.setattr(sys, "argv", ["x.py", *flags])
        results.Session("x.py", "", ["case"]).ensure("case", lambda commit=commit: calls.append(commit) or {})
    assert calls == ["aaaaaaa", "bbbbbbb"]
    assert json.loads((tmp_path / "results" / "x.json").read_text())["case"]["commit"] == "bbbbbbb"


def test_the_scaling_benchmark_counts_a_streamed_block_as_memory(harness, monkeypatch):
    scaling = importlib.import_module("cp_scaling")
    held = scaling.run(1, "DF")["bytes"]
    monkeypatch.setattr(scaling, "STREAMED_BYTES", 0)
    # A slice of it is in the workspace too, which is at most the whole once more.
    assert -0.1 < (scaling.run(1, "DF")["bytes"] - held) / (8 * 141 * 53**2) < 1.1
