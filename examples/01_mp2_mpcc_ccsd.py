"""The water dimer with DF-MP2, MPCC and DF-CCSD, all in the same RI basis."""

import time
from pathlib import Path

from pyscf import cc, df, mp, scf

import tnmpcc

mol = tnmpcc.read_molecule(Path(__file__).parent / "geometries" / "water-2.xyz", "cc-pvdz", verbose=0)
mf = scf.RHF(mol).density_fit().run()
ri = df.DF(mol, auxbasis=df.make_auxbasis(mol, mp2fit=True))

methods = {
    "DF-MP2": mp.MP2(mf).set(with_df=ri),
    "MPCC, one water": tnmpcc.MPCC(mf, [0, 1, 2]),
    "MPCC, both waters": tnmpcc.MPCC(mf),
    "DF-CCSD": cc.CCSD(mf).set(with_df=ri),
}
print(f"{'':20}{'E_corr / Eh':>14}{'seconds':>10}")
for name, method in methods.items():
    started = time.perf_counter()
    method.run()
    print(f"{name:20}{method.e_corr:14.8f}{time.perf_counter() - started:10.1f}")
