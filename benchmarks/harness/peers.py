"""PySCF as a peer. It gets our RI basis, our tolerances, all threads and ample memory."""

from functools import cache, partial

import h5py
import numpy as np
from pyscf import cc, df, lib, mp

from . import kernels
from .molecules import mean_field
from .processes import in_fresh_process
from .timing import gemm_rate, timed

MEMORY = 14_000
TOLERANCES = {"conv_tol": 1e-7, "conv_tol_normt": 1e-5}
TRIAL = "water-2", "cc-pvdz"


def ri(mol):
    return df.DF(mol, auxbasis=df.make_auxbasis(mol, mp2fit=True))


def pyscf_ccsd(mf, **options):
    return cc.CCSD(mf, **options).set(with_df=ri(mf.mol), **TOLERANCES)


def pyscf_mp2(mf, fitting=None, with_t2=False, **options):
    solver = mp.MP2(mf, **options).set(with_df=fitting or ri(mf.mol))
    solver.kernel(with_t2=with_t2)
    return solver


def in_memory(integrals):
    """PySCF keeps them in HDF5 and reads a few rows at a time, which at some sizes makes it three times slower."""
    vars(integrals).update({name: x[:] for name, x in vars(integrals).items() if isinstance(x, h5py.Dataset)})
    return integrals


def solved_ccsd(mf, threshold=None, frozen=None):
    """The energy, and a function that gives (T). With a threshold it is FNO-CCSD, and has the MP2 correction."""
    fitting, options, correction = ri(mf.mol), {"frozen": frozen}, 0.0
    if threshold:
        whole = pyscf_mp2(mf, fitting, with_t2=True, **options)
        options = dict(zip(("frozen", "mo_coeff"), whole.make_fno(thresh=threshold), strict=True))
        if not all(np.subtract((kept := cc.CCSD(mf, **options)).nmo, kept.nocc).flat):
            return float(whole.e_corr), None  # PySCF's CCSD fails if a spin has no virtual orbital left
        correction = whole.e_corr - pyscf_mp2(mf, fitting, **options).e_corr
    solver = pyscf_ccsd(mf, **options).set(with_df=fitting)
    solver.kernel(eris=(integrals := in_memory(solver.ao2mo())))
    assert solver.converged
    return float(solver.e_corr + correction), partial(solver.ccsd_t, eris=integrals)


def pyscf_energy(mf, method):
    thresholds = {"DF-CCSD": None, "FNO-CCSD": 1e-4}
    return float(pyscf_mp2(mf).e_corr) if method == "DF-MP2" else solved_ccsd(mf, thresholds[method])[0]


def run_pyscf(molecule, basis, method):
    seconds, energy = timed(pyscf_energy, mean_field(molecule, basis, MEMORY), method)
    return {"seconds": seconds, "e_corr": energy}


def pyscf_gemm():
    return {"kernel": kernels.kernel_of("pyscf"), "gemm": gemm_rate(size=2000, multiply=lib.ddot)}


def try_pyscf():
    return pyscf_gemm() | {"e_corr": run_pyscf(*TRIAL, "DF-CCSD")["e_corr"]}


@cache
def pyscf_kernels():
    mean_field(*TRIAL)  # so that all trials start from the same orbitals
    return kernels.best_for("PySCF", lambda x: in_fresh_process(try_pyscf, environment=x), kernels.SYSTEM_BLAS)


def in_pyscfs_process(work, *arguments):
    """With the kernels that it ran on. Their rate is measured each time, since one trial may fall in a slow spell."""
    environment = pyscf_kernels()["environment"]
    result = in_fresh_process(work, *arguments, environment=environment)
    return result | in_fresh_process(pyscf_gemm, environment=environment)
