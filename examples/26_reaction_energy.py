"""The energy of HNC above HCN, for which the limit is about 15 kcal/mol and MP2 is 3 off."""

import pyscf

import tnmpcc

hcn = pyscf.M(atom="H 0 0 -1.065; C 0 0 0; N 0 0 1.153", basis="cc-pvdz")
hnc = pyscf.M(atom="H 0 0 2.163; C 0 0 0; N 0 0 1.169", basis="cc-pvdz")
result = tnmpcc.reaction(hcn, hnc, limit=True)
print(result)
