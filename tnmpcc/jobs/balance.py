"""The two sides of an energy difference must have the same atoms, and treat them alike."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..chemistry.basis import entry_for, has_d_functions, real_atoms, shells_of
from ..chemistry.description import basis_in_words, hamiltonian, hamiltonian_in_words
from ..errors import InputError
from ..tiles.groups import named
from .species import Species
from .stored import digest


class Term(NamedTuple):
    """A species with its coefficient, which is negative for a reactant."""

    coefficient: int
    species: Species


def balanced(terms: Sequence[Term]) -> list[Term]:
    """Return the terms of a difference with each species once, and refuse them unless the two sides match."""
    _check_atoms(terms)
    _check_hamiltonians(terms)
    _check_bases(terms)
    _check_cores(terms)
    _check_sites(terms)
    merged: dict[str, Term] = {}
    for count, species in terms:
        key = digest(species.identity, species.site)
        earlier = merged.get(key, Term(0, species))
        merged[key] = Term(earlier.coefficient + count, earlier.species)
    if not any(term.coefficient for term in merged.values()):
        raise InputError("the reactants and the products are the same species, so there is nothing to compute")
    return [term for term in merged.values() if term.coefficient]


def _surplus(terms: Sequence[Term], things: Callable[[Species], Iterable[Hashable]]) -> dict:
    """Return how many more of each thing the products have than the reactants, where that is not zero."""
    counts: Counter = Counter()
    for count, species in terms:
        for thing in things(species):
            counts[thing] += count
    return {thing: count for thing, count in counts.items() if count}


def _in_words(surplus: dict[str, int]) -> str:
    return " and ".join(f"{abs(count)} {name} {'more' if count > 0 else 'fewer'}" for name, count in surplus.items())


def _check_atoms(terms: Sequence[Term]) -> None:
    if surplus := _surplus(terms, lambda x: map(x.mol.atom_pure_symbol, real_atoms(x.mol))):
        raise InputError(f"the reaction does not balance: the products have {_in_words(surplus)} than the reactants")
    if charge := sum(count * species.mol.charge for count, species in terms):
        raise InputError(
            f"the reaction does not balance: the products' charge differs from the reactants' by {charge:+}. For an "
            "ionization or an electron affinity, subtract two results of `energy`."
        )


def _check_hamiltonians(terms: Sequence[Term]) -> None:
    kinds = {}
    for _, species in terms:
        phrases = ["density fitting" if getattr(species.mf, "with_df", None) else "exact integrals"]
        phrases += hamiltonian_in_words(hamiltonian(species.mf))
        kinds[" and ".join(phrases)] = species.name
    if len(kinds) > 1:
        found = "; ".join(f"{name} has {kind}" for kind, name in kinds.items())
        raise InputError(f"the species differ in their mean fields: {found}")


def _check_bases(terms: Sequence[Term]) -> None:
    def bases(species: Species) -> Iterable[tuple]:
        mol = species.mol
        for atom in real_atoms(mol):
            shells = shells_of(mol, atom)
            rounded = sorted(np.round(rows, 6).tolist() for _, *rows in shells)
            yield mol.atom_pure_symbol(atom), mol.cart and has_d_functions(shells), digest(rounded)

    for symbol, *_ in _surplus(terms, bases):
        having = (x for _, x in terms if symbol in x.mol.elements)
        found = "; ".join(f"{x.name} has {basis_in_words(x.mol)}{' (cartesian)' if x.mol.cart else ''}" for x in having)
        raise InputError(f"the species differ in the basis of {symbol}: {found}")


def _check_cores(terms: Sequence[Term]) -> None:
    def ecps(species: Species) -> Iterable[tuple]:
        mol = species.mol
        for atom in real_atoms(mol):
            found = (entry_for(cores, mol, atom) for cores in (mol._ecp, mol._pseudo))
            yield mol.atom_pure_symbol(atom), digest(*found)

    for symbol, _ in _surplus(terms, ecps):
        raise InputError(f"the species differ in the core of {symbol}: its ECP must be the same in all")
    if surplus := sum(count * species.frozen_count for count, species in terms):
        raise InputError(
            f"the species differ in their frozen cores, by {abs(surplus)} orbitals between the two sides. Leave frozen "
            "out, so that each atom's own core is frozen."
        )


def _check_sites(terms: Sequence[Term]) -> None:
    if surplus := _surplus(terms, lambda x: map(x.mol.atom_pure_symbol, x.site)):
        found = "; ".join(f"{x.name} has {named(x.mol, x.site) or 'none'}" for _, x in terms)
        raise InputError(
            f"the species differ in their sites: those of the products have {_in_words(surplus)} than those of the "
            f"reactants. Name every atom whose bonds change. These atoms are in the sites, by number and element: "
            f"{found}."
        )
