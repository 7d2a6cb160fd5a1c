"""The geometry and the dipole of formaldehyde. It needs the geomopt extra."""

import numpy as np
from pyscf import gto, scf
from pyscf.geomopt.geometric_solver import optimize

import tnmpcc

mol = gto.M(atom="C 0 0 0; O 0 0 1.25; H 0 0.94 -0.58; H 0 -0.94 -0.58", basis="6-31g", verbose=0)
cc = tnmpcc.MPCC(scf.RHF(mol).density_fit(), tnmpcc.AVAS(natural=1e-3)).set_frozen()

scanner = cc.nuc_grad_method().as_scanner()
carbon, oxygen, *_ = optimize(scanner).atom_coords(unit="Angstrom")
print(f"C=O bond       {100 * np.linalg.norm(oxygen - carbon):.1f} pm")
print(f"largest force  {abs(scanner.de).max():.1e} Eh/bohr")

last = scanner.base  # the calculation at the last geometry
print(f"dipole         {np.linalg.norm(last.dip_moment()):.3f} D")
last.write_natural_orbitals("formaldehyde.molden")
print("wrote formaldehyde.molden")
