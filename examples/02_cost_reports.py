"""What a calculation would cost, from a molecule and from bare sizes."""

from pyscf import gto, scf

import tnmpcc

mf = scf.RHF(gto.M(atom="N 0 0 0; N 0 0 1.1", basis="cc-pvtz", verbose=0)).density_fit().run()
report = tnmpcc.MPCC(mf, tnmpcc.AVAS()).cost_report()
print(report, end="\n\n")
print(report.at("step", stage="downfolding"), end="\n\n")

# A thousand waters in cc-pVDZ, with one of them as the fragment.
water_1000 = {"O": 5_000, "V": 19_000, "X": 84_000, "O_F": 4, "V_F": 2}
print(tnmpcc.cost_report(water_1000).at("stage").render("markdown"))

paper_ranks = {"oo": tnmpcc.CP("1X"), "ov": tnmpcc.CP("2X"), "vv": tnmpcc.CP("2.5X")}
water_6 = {"O": 30, "V": 318, "X": 846, "O_F": 4, "V_F": 2}
print(tnmpcc.compare_factors(water_6, {"DF": "df", "CP": paper_ranks}))
