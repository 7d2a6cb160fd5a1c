"""A factorization of your own: J[Q,a,b] ≈ core[Q,m,n] basis[a,m] basis[b,n]."""

import numpy as np
from pyscf import gto, scf

import tnmpcc
from tnmpcc.algebra import Space, Tensor
from tnmpcc.factorizations import Factorization, Fit, Form


class Tucker(Factorization):
    def __init__(self, fraction):
        self.fraction = fraction

    def rank(self, block):
        return round(self.fraction * block.shape[1])

    def form(self, block):
        auxiliary, orbitals, _ = block.spaces
        kept = Space("R_tucker", "m n")
        m, n = kept.indices("m n")
        core = Tensor("core", [auxiliary, kept, kept], symmetry=[(0, 2, 1)])
        basis = Tensor("basis", [orbitals, kept])
        return Form(lambda Q, p, q: core[Q, m, n] * basis[p, m] * basis[q, n], {kept: self.rank(block)})

    def fit(self, integrals):
        gram = sum(np.einsum("Qab,Qcb->ac", J, J, optimize=True) for _, J in integrals.slices())
        basis = np.linalg.eigh(gram)[1][:, -self.rank(integrals) :]
        core = np.concatenate([basis.T @ J @ basis for _, J in integrals.slices()])
        return Fit({"core": core, "basis": basis})


mol = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="cc-pvtz", verbose=0)
mf = scf.RHF(mol).density_fit().run()
choices = {"DF": "df", "CP": {"vv": tnmpcc.CP()}, "Tucker": {"vv": Tucker(0.7)}}

print(tnmpcc.MPCC(mf, tnmpcc.AVAS(), factors=choices["Tucker"]).check_factors(), end="\n\n")
print(tnmpcc.MPCC(mf, tnmpcc.AVAS()).compare_factors(choices), end="\n\n")
energies = {name: tnmpcc.MPCC(mf, tnmpcc.AVAS(), factors=factors).run().e_corr for name, factors in choices.items()}
for name, energy in energies.items():
    print(f"{name:8}E_corr = {energy:.8f} Eh, {(energy - energies['DF']) * 1e6:8.1f} µEh from DF")
