"""An environment of second order: its doubles feel the ladder and ring terms of the fragment's doubles."""

from pyscf import gto, scf

import tnmpcc
from tnmpcc.algebra import define
from tnmpcc.networks import J_ov, Jt_oo, Jt_vo, Jt_vv, K, auxiliary, doubles_source, occupied, virtual
from tnmpcc.networks import t2_fragment as t

i, j, k, l = occupied.indices("i j k l")
a, b, c, d = virtual.indices("a b c d")
Q = auxiliary.index("Q")

u = define("u_fragment", [i, j, a, b], 2 * t[i, j, a, b] - t[i, j, b, a], symmetry=t.symmetries)
rings = define(
    "rings",
    [i, j, a, b],
    u[j, k, b, c] * Jt_vo[Q, a, i] * J_ov[Q, k, c] - t[j, k, b, c] * K[i, k, a, c] - t[i, k, c, b] * K[j, k, a, c],
)
ladders = t[i, j, c, d] * Jt_vv[Q, a, c] * Jt_vv[Q, b, d] + t[k, l, a, b] * Jt_oo[Q, k, i] * Jt_oo[Q, l, j]
source = doubles_source[i, j, a, b] + ladders + rings[i, j, a, b] + rings[j, i, b, a]
second_order = {doubles_source: define("second_order_source", [i, j, a, b], source, symmetry=t.symmetries)}

if __name__ == "__main__":
    mol = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="cc-pvdz", verbose=0)
    mf = scf.RHF(mol).density_fit().run()
    ccsd = tnmpcc.MPCC(mf, tnmpcc.AVAS(natural=0)).run().e_corr
    print("The error of a valence fragment against CCSD, in mEh:")
    for name, equations in ("first order", None), ("second order", second_order):
        energy = tnmpcc.MPCC(mf, tnmpcc.AVAS(), equations=equations).run().e_corr
        print(f"{name:<14}{1000 * (energy - ccsd):7.3f}")
