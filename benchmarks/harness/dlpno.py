"""An optional peer of the tiles: the DLPNO-CCSD(T) of Psi4 1.11 or later, at its normal setting."""

import json
import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import tnmpcc

from . import peers, reactions
from .molecules import geometry
from .results import threads

TRIAL = "methanethiol"
SAME_ENERGY = 1e-6


def is_installed():
    return shutil.which("psi4") is not None


def ccsd_t(species):
    """Return a run with a frozen core, whose time leaves out the SCF."""
    return _run(species, *_fastest_way())


@cache
def _fastest_way():
    """Return the threads and the variables with which Psi4 is fastest. Its MKL is slow on AMD's processors."""
    libraries = Path(shutil.which("psi4")).parent.parent.glob("lib/libopenblas.so.0")
    variables = [{}, *({"LD_PRELOAD": str(path)} for path in libraries)]
    ways = [(count, environment) for environment in variables for count in {1, threads()}]
    trial = reactions.Species(TRIAL, "cc-pvtz", tnmpcc.read_xyz(geometry(TRIAL)), 1)
    runs = [_run(trial, *way) for way in ways]
    right = (number for number, run in enumerate(runs) if abs(run["e_corr"] - runs[0]["e_corr"]) < SAME_ENERGY)
    return ways[min(right, key=lambda number: runs[number]["seconds"])]


def _run(species, thread_count, environment):
    job = {"atoms": species.atoms, "charge": species.charge, "basis": species.basis, "megabytes": peers.MEMORY}
    script = Path(__file__).with_name("dlpno_input.py")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.json").write_text(json.dumps(job))
        command = ["psi4", "--skip-preprocessor", "-n", str(thread_count), "-s", folder, script, "output.txt"]
        inherited = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        variables = inherited | environment | {"OMP_NUM_THREADS": str(thread_count)}
        subprocess.run(command, cwd=folder, env=variables, check=True, stdout=subprocess.DEVNULL)
        result = json.loads(Path(folder, "result.json").read_text())
    return result | {"threads": thread_count, "has_openblas": bool(environment)}
