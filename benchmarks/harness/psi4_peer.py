"""An optional peer: Psi4 1.11 or later, with its DLPNO-CCSD(T) and its two modules for DF-CCSD."""

import json
import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import tnmpcc

from .molecules import geometry
from .peers import MEMORY
from .results import threads

_DF_CCSD = {"scf_type": "disk_df", "df_ints_io": "save", "cc_type": "df", "e_convergence": 1e-7, "r_convergence": 1e-5}
METHODS = {
    "dlpno": {"name": "dlpno-ccsd(t)", "options": {"freeze_core": True}},
    "fnocc": {"name": "ccsd", "options": _DF_CCSD | {"qc_module": "fnocc"}},
    "occ": {"name": "ccsd", "options": _DF_CCSD | {"qc_module": "occ"}},
}
TRIAL = "methanethiol", "cc-pvtz"
SAME_ENERGY = 1e-6


def is_installed():
    return shutil.which("psi4") is not None


def run(method, atoms, basis, charge=0):
    """Return a run of one of the `METHODS` on a closed shell. Its time leaves out the SCF."""
    return _run(_job(method, atoms, basis, charge), *_fastest_way(method))


def _job(method, atoms, basis, charge=0):
    return METHODS[method] | {"atoms": atoms, "basis": basis, "charge": charge, "megabytes": MEMORY}


@cache
def _fastest_way(method):
    """Return the threads and the variables with which Psi4 is fastest. Its MKL is slow on AMD's processors."""
    libraries = Path(shutil.which("psi4")).parent.parent.glob("lib/libopenblas.so.0")
    variables = [{}, *({"LD_PRELOAD": str(path)} for path in libraries)]
    ways = [(count, environment) for environment in variables for count in {1, threads()}]
    molecule, basis = TRIAL
    trial = _job(method, tnmpcc.read_xyz(geometry(molecule)), basis)
    runs = [_run(trial, *way) for way in ways]
    right = (number for number, run in enumerate(runs) if abs(run["e_corr"] - runs[0]["e_corr"]) < SAME_ENERGY)
    return ways[min(right, key=lambda number: runs[number]["seconds"])]


def _run(job, thread_count, environment):
    script = Path(__file__).with_name("psi4_input.py")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.json").write_text(json.dumps(job))
        command = ["psi4", "--skip-preprocessor", "-n", str(thread_count), "-s", folder, script, "output.txt"]
        # Psi4 runs on a Python of its own, which must not see our packages.
        inherited = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        variables = inherited | environment | {"OMP_NUM_THREADS": str(thread_count)}
        subprocess.run(command, cwd=folder, env=variables, check=True, stdout=subprocess.DEVNULL)
        result = json.loads(Path(folder, "result.json").read_text())
    return result | {"threads": thread_count, "has_openblas": bool(environment)}
