"""The interaction energy of the water dimer, corrected for basis-set superposition with ghost atoms."""

from pathlib import Path

from pyscf import gto, scf

import tnmpcc

KCAL = 627.5095
dimer = tnmpcc.read_xyz(Path(__file__).parent / "geometries" / "water-2.xyz")
first, second = dimer[:3], dimer[3:]


def energy(atoms, ghosts=()):
    mol = gto.M(atom=[*atoms, *((f"ghost-{symbol}", xyz) for symbol, xyz in ghosts)], basis="cc-pvdz", verbose=0)
    return tnmpcc.MPCC(scf.RHF(mol).density_fit()).set_frozen().run().e_tot


together = energy(dimer)
print(f"uncorrected    {(together - energy(first) - energy(second)) * KCAL:7.2f} kcal/mol")
print(f"counterpoise   {(together - energy(first, second) - energy(second, first)) * KCAL:7.2f} kcal/mol")
