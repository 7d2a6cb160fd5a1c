"""Another environment: CC2's equations in place of the stock ones."""

from pyscf import gto, scf

import tnmpcc
from tnmpcc.algebra import define
from tnmpcc.networks import Fh_oo, Fh_vv, Jt_oo, Jt_vv, M, auxiliary, environment_singles, f_oo, f_vv, occupied, virtual

i, k = occupied.indices("i k")
a, c = virtual.indices("a c")
Q = auxiliary.index("Q")

singles = environment_singles[i, a] + Jt_vv[Q, a, c] * M[Q, i, c] - Jt_oo[Q, k, i] * M[Q, k, a]
cc2 = {
    environment_singles: define("cc2_singles", [i, a], singles),
    Fh_oo: define("bare_oo", [i, k], f_oo[i, k]),
    Fh_vv: define("bare_vv", [a, c], f_vv[a, c]),
}

if __name__ == "__main__":
    mol = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="cc-pvdz", verbose=0)
    mf = scf.RHF(mol).density_fit().run()
    print(f"stock environment   {tnmpcc.MPCC(mf, tnmpcc.AVAS()).run().e_corr:.8f} Eh")
    print(f"CC2 environment     {tnmpcc.MPCC(mf, tnmpcc.AVAS(), equations=cc2).run().e_corr:.8f} Eh")
    print(f"CC2, no fragment    {tnmpcc.MPCC(mf, fragment=[], equations=cc2).run().e_corr:.8f} Eh\n")
    print(tnmpcc.MPCC(mf, tnmpcc.AVAS(), equations=cc2).cost_report().at("equation", stage="environment"))
