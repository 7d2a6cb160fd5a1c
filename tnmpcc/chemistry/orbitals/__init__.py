"""Which orbitals are correlated, and which of them are the fragments.

`frozen` and `fragments` say what is asked for. `partition` splits the orbitals, with `bonds`, `avas` and the smooth
`weights` for atoms, and with the checks of `selections` for positions. `natural` orbitals may join, and `working` holds
the result. `subspaces` cuts and shares out by eigenvalues.

`matching` compares orbitals with stored ones, `molden` writes them for a viewer, and `guesses` estimates their numbers
before any SCF. `bath` picks the orbitals around a fragment, and `triples` those of (T).
"""
