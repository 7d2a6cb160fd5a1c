"""DF or CP for each block of the integrals, and CP factors used a second time."""

from pathlib import Path

from pyscf import gto, scf

import tnmpcc
from tnmpcc import CP

atoms = tnmpcc.read_xyz(Path(__file__).parent / "geometries" / "water-2.xyz")
mf = scf.RHF(gto.M(atom=atoms, basis="cc-pvdz", verbose=0)).density_fit().run()
exact = tnmpcc.MPCC(mf, tnmpcc.AVAS()).run()

choices = {
    "vv at 1X": {"vv": CP(rank="1X")},
    "vv to 1%": {"vv": CP(tol=0.01)},
    "all, default ranks": "cp",
    "all, the paper's ranks": {"oo": CP(rank="1X"), "ov": CP(rank="2X"), "vv": CP(rank="2.5X")},
}
for name, factors in choices.items():
    cc = tnmpcc.MPCC(mf, tnmpcc.AVAS(), factors=factors).run()
    fits = ", ".join(f"{block}: rank {fit['rank']}, error {fit['error']:.0e}" for block, fit in cc.fits.items())
    print(f"{name:24}{(cc.e_corr - exact.e_corr) * 1e6:8.2f} µEh   {fits}")

tnmpcc.save_factors("factors.h5", cc.fitted_factors)
one_water = tnmpcc.MPCC(mf, tnmpcc.AVAS(atoms=[0, 1, 2]), factors=tnmpcc.load_factors("factors.h5")).run()
print(f"another fragment on the saved factors: E_corr = {one_water.e_corr:.8f} Eh")
