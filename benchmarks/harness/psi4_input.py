"""Psi4's side: the method of job.json, timed without the SCF. The psi4 command runs this in its own Python."""

import json
import time
from pathlib import Path

import psi4

job = json.loads(Path("job.json").read_text())
psi4.set_memory(f"{job['megabytes']} MB")
atoms = "".join(f"{symbol} {x} {y} {z}\n" for symbol, (x, y, z) in job["atoms"])
psi4.geometry(f"{job['charge']} 1\n{atoms}symmetry c1")
psi4.set_options({"basis": job["basis"], "scf_type": "df", "d_convergence": 1e-9})
psi4.set_options(job["options"])
scf_energy, wavefunction = psi4.energy("scf", return_wfn=True)
started = time.perf_counter()
energy = psi4.energy(job["name"], ref_wfn=wavefunction)
seconds = time.perf_counter() - started
e_corr = psi4.variable("CCSD CORRELATION ENERGY")
result = {"seconds": seconds, "e_corr": e_corr, "e_t": energy - scf_energy - e_corr, "version": psi4.__version__}
Path("result.json").write_text(json.dumps(result))
