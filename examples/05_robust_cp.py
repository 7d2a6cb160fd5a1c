"""Robust CP: with Ĵ the CP tensor and Δ = J - Ĵ, every product J J becomes Ĵ Ĵ + Δ Ĵ + Ĵ Δ.

What is left out is Δ Δ, so the error is of second order in that of the fit. The price is that J stays.
"""

from pyscf import gto, scf

import tnmpcc
from tnmpcc.factorizations import Factorization, Fit, Form


class RobustCP(Factorization):
    def __init__(self, rank):
        self.cp = tnmpcc.CP(rank)

    def form(self, block):
        plain = self.cp.form(block)
        return Form(plain.rule, plain.sizes, correction=lambda Q, p, q: block.tensor[Q, p, q] - plain.rule(Q, p, q))

    def fit(self, integrals):
        fit = self.cp.fit(integrals)
        return Fit(fit.arrays, fit.summary)


mol = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="cc-pvdz", verbose=0)
mf = scf.RHF(mol).density_fit().run(conv_tol=1e-11)
choices = {
    "DF": "df",
    "CP": {"ov": tnmpcc.CP("0.5X"), "vv": tnmpcc.CP("0.5X")},
    "robust CP": {"ov": RobustCP("0.5X"), "vv": RobustCP("0.5X")},
}

print(tnmpcc.MPCC(mf, tnmpcc.AVAS(), factors=choices["robust CP"]).check_factors(), end="\n\n")
print(f"{'':12}{'error / µEh':>12}{'environment flops':>20}")
exact = tnmpcc.MPCC(mf, tnmpcc.AVAS()).run().e_corr
for name, factors in choices.items():
    cc = tnmpcc.MPCC(mf, tnmpcc.AVAS(), factors=factors).run()
    flops = cc.cost_report().to_dict()["environment"]["flops"]
    print(f"{name:12}{(cc.e_corr - exact) * 1e6:12.2f}{flops:20.2e}")
