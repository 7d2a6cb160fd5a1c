"""κ-regularized MP2 as the environment: each double is damped by (1 - exp(-κΔ))², with Δ its denominator."""

from pyscf import gto, scf

import tnmpcc
from tnmpcc.algebra import Tensor, define
from tnmpcc.networks import e_o, e_v, occupied, t2_eigen, virtual

(i, j), (a, b) = occupied.indices("i j"), virtual.indices("a b")
kappa = Tensor("κ", [])
decay = define("decay", [i, j, a, b], kappa[()] * (e_o[i] + e_o[j] - e_v[a] - e_v[b]), apply="exp")
damping = define("damping", [i, j, a, b], 1 - decay[i, j, a, b], keep=True)
regularized = define("regularized", [i, j, a, b], t2_eigen[i, j, a, b] * damping[i, j, a, b] * damping[i, j, a, b])
options = {"equations": {t2_eigen: regularized}, "inputs": {kappa: 1.45}}

if __name__ == "__main__":
    mf = scf.RHF(gto.M(atom="N 0 0 0; N 0 0 1.1", basis="cc-pvdz", verbose=0)).density_fit()
    methods = {"MP2": ([], {}), "κ-MP2": ([], options), "MPCC": (tnmpcc.AVAS(), {}), "κ-MPCC": (tnmpcc.AVAS(), options)}
    scanners = [tnmpcc.MPCC(mf, fragment, **x).as_scanner() for fragment, x in methods.values()]
    print(" r / Å" + "".join(f"{name:>14}" for name in methods))
    for distance in 1.1, 1.4, 1.7, 2.0:
        print(f"{distance:6.2f}" + "".join(f"{scanner(f'N 0 0 0; N 0 0 {distance}'):14.7f}" for scanner in scanners))
