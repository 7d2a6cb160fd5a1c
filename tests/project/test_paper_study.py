"""The study of the paper's findings, in its quick mode."""

import json
import subprocess
import sys

import pytest
from molecules import ROOT


def study(directory, *flags):
    command = [sys.executable, ROOT / "benchmarks" / "paper_study.py", "--output", directory, *flags]
    finished = subprocess.run(command, capture_output=True, text=True, encoding="utf-8")
    assert finished.returncode == 0, finished.stderr
    return finished


@pytest.mark.slow
def test_the_quick_mode_runs_every_part_and_resumes(tmp_path):
    assert study(tmp_path, "--quick").stdout.count("| :-- |") == len(list(tmp_path.glob("*.png"))) == 5
    path = tmp_path / "paper_study.json"
    stored = json.loads(path.read_text())
    runs = {key.removeprefix("water-2_6-31g: "): run for key, run in stored.items()}
    exact, fine, coarse = (runs[name] for name in ("DF", "grid ov=2 vv=2.5", "grid ov=2 vv=0.02"))
    assert abs(fine["e_corr"] - exact["e_corr"]) < 1e-6 < abs(coarse["e_corr"] - exact["e_corr"])
    assert fine["omega_error"] < 1e-3 < coarse["omega_error"]
    assert abs(exact["e_corr"] - runs["DF-CCSD"]["e_corr"]) < abs(runs["DF-MP2"]["e_corr"] - runs["DF-CCSD"]["e_corr"])

    del stored[key := "water-2_6-31g: grid ov=2 vv=0.02"]
    path.write_text(json.dumps(stored))
    assert study(tmp_path, "--quick").stderr.splitlines() == [key]
    assert json.loads(path.read_text())[key]["e_corr"] == pytest.approx(coarse["e_corr"], abs=1e-6)
