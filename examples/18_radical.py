"""The O-H bond energy of water, from a closed shell and two radicals, beside UMP2 and the limit of all orbitals."""

from pyscf import gto, scf

import tnmpcc

KCAL = 627.509
SPECIES = [
    # the atoms, the number of unpaired electrons, and the sign in the reaction
    ("O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", 0, -1),
    ("O 0 0 0; H 0 0 0.97", 1, 1),
    ("H 0 0 0", 1, 1),
]
FRAGMENTS = {"UMP2": [], "MPCC, 1e-4": tnmpcc.AVAS(natural=1e-4), "UCCSD": tnmpcc.AVAS(natural=0)}

energies = dict.fromkeys(FRAGMENTS, 0.0)
for atoms, spin, sign in SPECIES:
    mol = gto.M(atom=atoms, basis="cc-pvdz", spin=spin, verbose=0)
    mf = (scf.uhf.UHF(mol) if spin else scf.RHF(mol)).density_fit().run()
    for name, fragment in FRAGMENTS.items():
        energies[name] += sign * KCAL * tnmpcc.MPCC(mf, fragment).set_frozen().run().e_tot

for name, energy in energies.items():
    print(f"{name:12}{energy:8.2f} kcal/mol")
