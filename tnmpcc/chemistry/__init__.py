"""PySCF's side of a calculation: molecules, mean fields, orbitals and integrals."""
