"""The kernels of each side's BLAS.

An old OpenBLAS, such as that in PySCF's wheel, falls back to slow kernels on a processor that it does not know.
OPENBLAS_CORETYPE names better ones. If it is set already, it stays, since some builds are wrong without it.
The wheel has no AVX-512 kernels at all, so PySCF is also tried on the system's OpenBLAS, if that is installed.
"""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from .timing import gemm_rate

VARIABLE = "OPENBLAS_CORETYPE"
CANDIDATES = ("Haswell", "SkylakeX") if platform.machine() == "x86_64" else ()
SYSTEM_BLAS = [{"LD_PRELOAD": str(x)} for x in Path("/usr/lib").glob("*/openblas-openmp/libopenblas.so.0")]
"""Debian's libopenblas0-openmp, which PySCF's own threads may call. The serial build then gives wrong numbers."""
SAME_ENERGY = 1e-8
WORTH = 1.1
"""Other kernels must be so much faster than those that the library has chosen."""
HANDICAPPED = 0.7
DEVICE = "cuda" if shutil.which("nvidia-smi") else None
"""A run that is not timed takes the GPU, if there is one."""


def kernel_of(package):
    """That of the BLAS in a package's wheel, or else of the first that is loaded."""
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    package = "openblas-openmp" if package == "pyscf" and "LD_PRELOAD" in os.environ else package
    pool = next((x for x in pools if f"{os.sep}{package}" in x["filepath"]), pools[0])
    return pool.get("architecture") or pool["internal_api"]


def ours():
    """Return the kernels of the BLAS that our products run on, and its rate."""
    return {"kernel": kernel_of("numpy"), "gemm": gemm_rate(np.float64, 2000)}


def best_for(name, trial, libraries=()):
    """A peer's "kernel" and "gemm" rate, and the "environment" that gives it those.

    `trial` takes variables to add to the peer's process, and gives the first two with the "e_corr" of a small molecule.
    `libraries` are such variables that give the peer another BLAS.
    """
    best = own_choice = trial({}) | {"environment": {}}
    for environment in [*({VARIABLE: x} for x in CANDIDATES if VARIABLE not in os.environ), *libraries]:
        try:
            found = trial(environment) | {"environment": environment}
        except subprocess.CalledProcessError:
            continue  # the processor lacks these instructions
        if not abs(found["e_corr"] - own_choice["e_corr"]) < SAME_ENERGY:
            print(f"{name} gives another energy with {environment}, so it does not get that", file=sys.stderr)
        elif found["gemm"] > WORTH * best["gemm"]:
            best = found
    if (share := best["gemm"] / ours()["gemm"]) < HANDICAPPED:
        print(f"the gemm of {name} has only {share:.0%} of the rate of ours, which flatters us", file=sys.stderr)
    return best
