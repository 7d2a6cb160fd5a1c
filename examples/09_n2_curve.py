"""The N2 potential-energy curve from scanners, beside MP2 and CCSD."""

from matplotlib.figure import Figure
from pyscf import cc, df, gto, mp, scf

import tnmpcc

distances = [0.9, 1.0, 1.1, 1.2, 1.35, 1.5, 1.65, 1.8]
molecules = [gto.M(atom=[("N", (0, 0, 0)), ("N", (0, 0, r))], basis="cc-pvdz", verbose=0) for r in distances]

scanner = tnmpcc.MPCC(scf.RHF(molecules[0]).density_fit()).as_scanner()
curves = {"MP2": [], "MPCC": [], "CCSD": []}
print(f"{'r / Å':>6}" + "".join(f"{name:>14}" for name in curves))
for distance, mol in zip(distances, molecules, strict=True):
    curves["MPCC"].append(scanner(mol))
    mf = scf.RHF(mol).density_fit().run()
    ri = df.DF(mol, auxbasis=df.make_auxbasis(mol, mp2fit=True))
    curves["MP2"].append(mp.MP2(mf).run(with_df=ri).e_tot)
    curves["CCSD"].append(cc.CCSD(mf).run(with_df=ri).e_tot)
    print(f"{distance:6.2f}" + "".join(f"{curve[-1]:14.6f}" for curve in curves.values()))

figure = Figure(figsize=(5, 3.5), layout="constrained")
axes = figure.add_subplot(xlabel="N–N distance / Å", ylabel="energy / Eh", title="N₂, cc-pVDZ")
for name, curve in curves.items():
    axes.plot(distances, curve, "o-", label=name, markersize=4)
axes.legend()
figure.savefig("n2_curve.png", dpi=130)
print("wrote n2_curve.png")
