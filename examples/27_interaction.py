"""The interaction energy of two hydrogen fluorides, with the counterpoise correction."""

import pyscf

import tnmpcc

dimer = pyscf.M(atom="F 0 0 0; H 0.916 0.107 0; F 2.735 0 0; H 3.072 -0.856 0", basis="aug-cc-pvdz")
print(tnmpcc.interaction(dimer, [0, 1]))
