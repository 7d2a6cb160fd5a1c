"""The tiles of the last release, which git takes from the history of this clone."""

import json
import os
import subprocess
import sys
import tempfile

from .molecules import geometry
from .peers import MEMORY
from .results import BENCHMARKS

RELEASE = "2816de5"
SCRIPT = """
import json, sys, time, pyscf, tnmpcc
mol = pyscf.M(atom=sys.argv[1], basis="cc-pvdz", max_memory=float(sys.argv[2]), verbose=0)
mf = mol.RHF().density_fit().run(conv_tol=1e-10)
started = time.perf_counter()
solver = tnmpcc.Tiled(mf).set_frozen().run()
print(json.dumps({"seconds": time.perf_counter() - started, "e_corr": solver.e_corr, "e_t": solver.ccsd_t()}))
"""


def tiles(name):
    """Return a run at the normal setting in cc-pVDZ, with (T). Its time leaves out the SCF."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", BENCHMARKS.parent, "archive", RELEASE, "tnmpcc"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        command = [sys.executable, "-c", SCRIPT, geometry(name), str(MEMORY)]
        return json.loads(subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": folder}))
