"""From the valence fragment to CCSD(T): the barrier to inversion of ammonia, by one threshold."""

from pyscf import cc, df, gto, scf

import tnmpcc

PYRAMID = "N 0 0 0.38; H 0.938 0 0; H -0.469 0.812 0; H -0.469 -0.812 0"
PLANE = "N 0 0 0; H 0.996 0 0; H -0.498 0.8626 0; H -0.498 -0.8626 0"
KCAL = 627.509


def mpcc(mf, natural):
    run = tnmpcc.MPCC(mf, tnmpcc.AVAS(natural=natural)).set_frozen().run()
    return run.e_tot + run.ccsd_t()


def ccsd_t(mf, _):
    run = cc.CCSD(mf, frozen=1).run(with_df=df.DF(mf.mol, auxbasis="cc-pvdz-ri"))
    return run.e_tot + run.ccsd_t()


top, bottom = (scf.RHF(gto.M(atom=x, basis="cc-pvdz", verbose=0)).density_fit().run() for x in (PLANE, PYRAMID))
for label, method, natural in ("MPCC(T), 1e-3", mpcc, 1e-3), ("MPCC(T), 1e-4", mpcc, 1e-4), ("CCSD(T)", ccsd_t, None):
    print(f"{label:16}{(method(top, natural) - method(bottom, natural)) * KCAL:8.3f} kcal/mol")
