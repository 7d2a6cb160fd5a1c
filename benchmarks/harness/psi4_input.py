"""Psi4's side: DF-CCSD for job.json, timed without the SCF. The psi4 command runs this in its own Python."""

import ctypes
import json
import time
from pathlib import Path

import psi4


def seconds_of(work):
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def kernel():
    library = ctypes.CDLL("libblas.so.3")
    if not hasattr(library, "openblas_get_corename"):
        return "not OpenBLAS"
    library.openblas_get_corename.restype = ctypes.c_char_p
    return library.openblas_get_corename().decode()


def gemm_rate(size=2000):
    a, out = psi4.core.Matrix(size, size), psi4.core.Matrix(size, size)
    a.set(1.0)
    return 2 * size**3 / min(seconds_of(lambda: out.gemm(False, False, 1.0, a, a, 0.0))[1] for _ in range(5))


job = json.loads(Path("job.json").read_text())
psi4.set_memory(f"{job['megabytes']} MB")
psi4.geometry("".join(f"{symbol} {x} {y} {z}\n" for symbol, (x, y, z) in job["atoms"]) + "symmetry c1")
psi4.set_options({"basis": job["basis"], "scf_type": "df", "df_ints_io": "save", "d_convergence": 1e-9})
scf_energy, wavefunction = psi4.energy("scf", return_wfn=True)
psi4.set_options({"cc_type": "df", "qc_module": job["module"], "e_convergence": 1e-7, "r_convergence": 1e-5})
energy, seconds = seconds_of(lambda: psi4.energy("ccsd", ref_wfn=wavefunction))
result = {"seconds": seconds, "e_corr": energy - scf_energy, "kernel": kernel(), "gemm": gemm_rate()}
Path("result.json").write_text(json.dumps(result | {"version": psi4.__version__}))
