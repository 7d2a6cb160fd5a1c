"""An optional peer of the tiles: CCSD(T) in local natural orbitals (LNO), from pyscf-forge 1.1 or later."""

import importlib.util

from pyscf import lo
from pyscf.data.elements import chemcore

from . import peers
from .timing import timed

OCCUPIED_FACTOR = 10
"""Its threshold for occupied orbitals is so many times that for virtual ones, as its authors recommend."""


def is_installed():
    return importlib.util.find_spec("pyscf.lno") is not None


def ccsd_t(mf, threshold):
    """A run with the MP2 correction, on the same tiles as ours: intrinsic atomic orbitals of a heavy atom's group."""
    from pyscf.lno import LNOCCSD_T, tools

    def solve():
        mol, frozen, fitted = mf.mol, chemcore(mf.mol), mf.copy().set(with_df=peers.ri(mf.mol))
        orbitals = lo.orth.vec_lowdin(lo.iao.iao(mol, mf.mo_coeff[:, mf.mo_occ > 0]), mf.get_ovlp())
        minimal = lo.iao.reference_mol(mol)  # which has no ghost atoms
        groups = tools.autofrag_iao(minimal, frag_atmlist=tools.autofrag_atom(minimal, H2heavy=True))
        solver = LNOCCSD_T(fitted, orbitals, groups, lno_thresh=[OCCUPIED_FACTOR * threshold, threshold], frozen=frozen)
        solver.run(kwargs_imp=peers.TOLERANCES, verbose_imp=0)
        mp2 = peers.pyscf_mp2(mf, fitted.with_df, frozen=frozen).e_corr
        return solver.e_corr_ccsd_pt2corrected(mp2), solver.e_corr_ccsd_t - solver.e_corr_ccsd

    seconds, (energy, triples) = timed(solve)
    return {"seconds": seconds, "e_corr": float(energy), "e_t": float(triples)}
