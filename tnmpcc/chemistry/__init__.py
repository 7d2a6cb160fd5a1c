"""PySCF's side of a calculation.

`xyz` reads geometries, `basis_files` a user's basis sets, and `library` PySCF's. They make a `molecule`,
whose `symmetry` an optimization looks at. `meanfield` takes the Fock matrix and
the energy from an SCF, with the help of `exchange`, once `basis` and `consistency` have checked it; `copying` serves
scanners and pickle. An SCF that we run goes through `states`, which looks at its `stability`.
`orbitals` chooses the fragments. `auxiliary` and `integrals` give J[Q,p,q]; `direct` gives its
smaller blocks from a `screened` pass, `compression` shortens Q for a domain, and `grid` has the orbitals' values at
points. Temporary files go to `scratch`, as the `scf_integrals` do.
The `diagnostics` judge the reference by the amplitudes.
`matrices` can pass slopes back, which gives the derivatives of the orbitals' choice.
"""
