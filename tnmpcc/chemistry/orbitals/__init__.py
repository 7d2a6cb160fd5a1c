"""Which orbitals are correlated, and which of them are the fragments.

`frozen` and `fragments` say what is asked for, and `chosen` shows that as PySCF does. `partition` splits the orbitals,
with `bonds` and `avas` for atoms and with the checks of `selections` for positions; `natural` orbitals may join, and
`working` holds the result. `matching` compares it with stored orbitals, `molden` writes it for a viewer, and `guesses`
estimates its sizes before any SCF. `bath` picks the orbitals around a fragment, and `triples` those of (T).
`weights` shares the occupied orbitals among the atoms, and `subspaces` cuts and shares out by eigenvalues.
"""
