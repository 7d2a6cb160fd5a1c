"""The three species of an interaction: the complex, and each of its parts in the basis of the whole (counterpoise)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import networkx as nx
from pyscf import gto

from ..chemistry.basis import real_atoms
from ..chemistry.description import formula
from ..chemistry.molecule import check_whole_numbers, part_among_ghosts
from ..chemistry.orbitals.bonds import bond_graph
from ..chemistry.orbitals.fragments import check_range, positions
from ..errors import InputError
from ..tiles.groups import named
from .balance import Term, balanced
from .request import Request
from .species import Species


def terms_of_interaction(
    mol: Any, atoms: Any, request: Request, site: Any, part_charge: int | None, part_spin: int | None
) -> list[Term]:
    """Return the complex less its two parts. The first part has these atoms, this charge and this spin."""
    if not isinstance(mol, gto.MoleBase):
        raise InputError(f"an interaction takes a molecule, not {mol!r:.80}, since each part needs its own mean field")
    check_whole_numbers(part_charge=part_charge, part_spin=part_spin)
    whole = Species.of(mol, request, site, "the complex")
    halves = _halves(mol, atoms)
    if part_charge is None:
        _check_neutral_parts(mol, halves)
    charges = part_charge or 0, mol.charge - (part_charge or 0)
    parts = [_part(mol, half, charge) for half, charge in zip(halves, charges, strict=True)]
    for part, spin in zip(parts, _spins(mol, parts, part_charge, part_spin), strict=True):
        part.spin = spin

    # The complex decides how far the site reaches, so that its parts solve the same tiles.
    of_parts = replace(request, of_tiles={**request.of_tiles, "bonds": 0})
    terms = [Term(1, whole)]
    for place, part, half in zip(("first", "second"), parts, halves, strict=True):
        own_site = sorted(half.intersection(whole.site))
        terms.append(Term(-1, Species.of(part.set(stdout=mol.stdout), of_parts, own_site, f"the {place} part")))
    return balanced(terms)


def _halves(mol: Any, atoms: Any) -> tuple[set[int], set[int]]:
    """Return the real atoms of the two parts."""
    listed = positions(atoms, "the atoms of a part")
    check_range(listed, mol.natm, "atom")
    real = set(real_atoms(mol))
    first = real.intersection(listed)
    if not first or first == real:
        raise InputError("a part must have some of the complex's atoms, but not all of them")
    return first, real - first


def _check_neutral_parts(mol: Any, halves: tuple[set[int], set[int]]) -> None:
    """Refuse to assume that both parts are neutral, unless they are whole molecules in a neutral complex."""
    if mol.charge:
        raise InputError(
            f"the complex has the charge {mol.charge:+}. Say how much of it is on the first part, with part_charge "
            "(--part-charge)."
        )
    for bond in nx.edge_boundary(bond_graph(mol), *halves):
        raise InputError(
            f"the two parts are bonded, at the atoms {named(mol, bond)}. Check the atoms of the part, which are "
            "numbered from zero. If you mean to cut that bond, give part_charge (--part-charge), even if it is 0."
        )


def _part(mol: Any, atoms: set[int], charge: int) -> Any:
    if sum(map(mol.atom_charge, atoms)) < charge:
        raise InputError(f"the atoms {named(mol, sorted(atoms))} have too few electrons for the charge {charge:+}")
    return part_among_ghosts(mol, atoms, charge)


def _spins(mol: Any, parts: list[Any], part_charge: int | None, part_spin: int | None) -> list[int]:
    """Return 2S of each part. The second has the rest of the complex's, as if the two were parallel or opposed."""
    lowest = [part.nelectron % 2 for part in parts]
    if part_spin is None:
        if sum(lowest) == abs(mol.spin):
            return lowest
        ions = "" if part_charge is not None else " If the parts are ions, give part_charge (--part-charge) instead."
        raise InputError(
            f"the parts have {parts[0].nelectron} and {parts[1].nelectron} electrons, and the complex has "
            f"{abs(mol.spin)} unpaired ones. Say how many are unpaired in the first part, with part_spin "
            f"(--part-spin).{ions}"
        )
    spins = [abs(part_spin), abs(abs(mol.spin) - abs(part_spin))]
    for part, spin in zip(parts, spins, strict=True):
        if (part.nelectron - spin) % 2 or spin > part.nelectron:
            raise InputError(f"{formula(part)} cannot have {spin} unpaired electrons among its {part.nelectron}")
    return spins
