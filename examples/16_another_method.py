"""Another method, as declarations: MPCC without singles, which is CCD in the fragment and MP2 around it.

It runs in the same solvers as the stock method, so it has baths, checkpoints, cost reports and all other options.
"""

import tempfile
from pathlib import Path

import pyscf

import tnmpcc
from tnmpcc import networks as n
from tnmpcc.algebra import define, substitute
from tnmpcc.methods import CLOSED_SHELL, STAGES, Doubles, Method

i, j = n.occupied.indices("i j")
a, b = n.virtual.indices("a b")

# Without singles nothing dresses the Hamiltonian, so CCD's residual is CCSD's on the bare blocks.
BARE = {n.Ft_oo: n.f_oo, n.Ft_vv: n.f_vv, n.Jt_oo: n.J_oo, n.Jt_vo: n.J_vo, n.Jt_vv: n.J_vv}
source, residual = substitute([n.doubles_source, n.ccsd_doubles], BARE)

MPCCD = Method(
    "MPCCD",
    channels=[CLOSED_SHELL],
    amplitudes=[Doubles(n.t2, source=source, formula=n.t2_eigen, high_level=residual)],
    fock={n.occupied: n.f_oo, n.virtual: n.f_vv},
    energy=define("ccd_energy", [], n.g[i, a, j, b] * n.u[i, j, a, b]),
    stages=STAGES,
)

if __name__ == "__main__":
    geometry = Path(__file__).parent / "geometries" / "water-2.xyz"
    mf = pyscf.M(atom=tnmpcc.read_xyz(geometry), basis="cc-pvdz", verbose=0).RHF().density_fit().run()
    first_water = tnmpcc.AVAS([0, 1, 2], natural=1e-4)

    with tempfile.TemporaryDirectory() as folder:
        cc = tnmpcc.MPCC(mf, first_water, method=MPCCD, chkfile=Path(folder, "mpccd.h5"))
        print(cc.cost_report().at("stage"))
        print(f"MPCCD: {cc.run().e_corr:.7f} Eh in {cc.cycles} macro-iterations")
        print(f"again: {cc.run().e_corr:.7f} Eh in {cc.cycles}, from its checkpoint")
    print(f"MPCC:  {tnmpcc.MPCC(mf, first_water).run().e_corr:.7f} Eh, with singles")
