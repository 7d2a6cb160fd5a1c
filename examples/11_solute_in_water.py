"""Methane on four waters: CCSD for the solute, the low level for the solvent."""

from pathlib import Path

from pyscf import gto, scf

import tnmpcc

KCAL = 627.5095
atoms = tnmpcc.read_xyz(Path(__file__).parent / "geometries" / "methane-water-4.xyz")
solute = [0, 1, 2, 3, 4]


def calculation(atoms, fragment):
    mf = scf.RHF(gto.M(atom=atoms, basis="6-31g", verbose=0)).density_fit()
    return tnmpcc.MPCC(mf, fragment).set_frozen().run()


cluster, methane, waters = calculation(atoms, solute), calculation(atoms[:5], solute), calculation(atoms[5:], [])
print(
    f"fragment: {cluster.fragment_sizes[0]} of {cluster.sizes['O'], cluster.sizes['V']} occupied and virtual orbitals"
)
print(f"interaction energy: {(cluster.e_tot - methane.e_tot - waters.e_tot) * KCAL:.2f} kcal/mol")
cluster.write_molden("fragment.molden")
print("wrote fragment.molden")
