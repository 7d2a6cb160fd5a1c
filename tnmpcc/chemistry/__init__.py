"""PySCF's side of a calculation.

Input: `xyz` reads geometries, `basis_files` a user's basis sets, and `library` PySCF's. They make a `molecule`, whose
`symmetry` an optimization looks at, and whose `description` a result gives.

The mean field: an SCF that we run goes through `states`, which looks at its `stability`, and may keep its
`scf_integrals` on disk. Once `basis` and `consistency` have checked a solution, `meanfield` takes its Fock matrix and
energy, with the help of `exchange`, into a `reference`. It may have a `solvent`, and `projection` takes it to a larger
basis. `copying` serves scanners and pickle.

The orbitals: `orbitals` chooses the fragments, and `matrices` passes slopes back through that choice. `grid` has the
orbitals' values at points, and the `diagnostics` judge the reference by the amplitudes.

The integrals: a `screened` pass fills `tables` of (P|pq), in memory or in the `scratch` directory. With the metric of
the `auxiliary` basis, `direct` turns those into J[Q,p,q], here or `on_workers`. `compression` shortens Q for a domain.
"""
