"""The kernels of each side's BLAS.

An old OpenBLAS, such as that in PySCF's wheel, falls back to slow kernels on a processor that it does not know.
OPENBLAS_CORETYPE names better ones. If it is set already, it stays, since some builds are wrong without it.
"""

import os
import platform
import subprocess
import sys

import numpy as np
from threadpoolctl import threadpool_info

from tnmpcc.executor.compiled import switch

from .timing import gemm_rate

VARIABLE = "OPENBLAS_CORETYPE"
CANDIDATES = ("Haswell", "SkylakeX") if platform.machine() == "x86_64" else ()
SAME_ENERGY = 1e-8
WORTH = 1.1
"""Other kernels must be so much faster than those that the library has chosen."""
HANDICAPPED = 0.7


def kernel_of(package):
    """That of the BLAS in a package's wheel, or else of the first that is loaded."""
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    pool = next((x for x in pools if f"{os.sep}{package}" in x["filepath"]), pools[0])
    return pool.get("architecture") or pool["internal_api"]


def ours():
    """Our compiled kernels take the processor's widest vectors whatever BLAS does, so a caption names both."""
    own = f", and our own in {8 * width} bits" if (width := switch.vector_bytes()) else ""
    return {"kernel": kernel_of("scipy") + own, "gemm": gemm_rate(np.float64, 2000)}


def best_for(name, trial):
    """A peer's "kernel" and "gemm" rate, and the "environment" that gives it those.

    `trial` takes variables to add to the peer's process, and gives the first two with the "e_corr" of a small molecule.
    """
    best = own_choice = trial({}) | {"environment": {}}
    for kernel in () if VARIABLE in os.environ else CANDIDATES:
        try:
            found = trial({VARIABLE: kernel}) | {"environment": {VARIABLE: kernel}}
        except subprocess.CalledProcessError:
            continue  # the processor lacks these instructions
        if not abs(found["e_corr"] - own_choice["e_corr"]) < SAME_ENERGY:
            print(f"{name} gives another energy on the {kernel} kernels, so it does not get them", file=sys.stderr)
        elif found["gemm"] > WORTH * best["gemm"]:
            best = found
    if (share := best["gemm"] / ours()["gemm"]) < HANDICAPPED:
        print(f"the gemm of {name} has only {share:.0%} of the rate of ours, which flatters us", file=sys.stderr)
    return best
