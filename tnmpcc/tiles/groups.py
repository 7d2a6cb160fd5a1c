"""Which atoms make up each tile, and which tiles make up a site."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

from ..chemistry.orbitals.bonds import bond_graph, within_bonds
from ..chemistry.orbitals.fragments import check_bonds, check_range, positions
from ..errors import InputError

Group = tuple[int, ...]


def tile_atoms(mol: Any, given: Any) -> list[Group]:
    """Return the user's groups, or else each heavy atom with its hydrogens. Ghost atoms are in none."""
    graph = bond_graph(mol)
    if given is not None:
        return _checked(mol, given, set(graph))
    is_hydrogen = dict(graph.nodes("is_hydrogen"))
    groups: dict[int, list[int]] = {}
    for atom in graph:
        # A hydrogen between two atoms is a tile of its own, so that the order of the atoms decides nothing.
        heavy = [other for other in graph[atom] if is_hydrogen[atom] and not is_hydrogen[other]]
        groups.setdefault(heavy[0] if len(heavy) == 1 else atom, []).append(atom)
    return [tuple(groups[centre]) for centre in sorted(groups)]


def tiles_of_site(mol: Any, groups: Sequence[Group], site: Any, bonds: Any) -> list[int]:
    """Return the numbers of the tiles that have an atom within so many bonds of a site's. No site stands for all."""
    check_reach(site, bonds)
    if site is None:
        return list(range(len(groups)))
    atoms = positions(site, "the atoms of the site")
    check_range(atoms, mol.natm, "site atom")
    reached = within_bonds(bond_graph(mol), atoms, bonds)
    if not reached:
        raise InputError("the site has no atoms, or only ghosts")
    return [number for number, group in enumerate(groups) if reached.intersection(group)]


def check_reach(site: Any, bonds: Any) -> None:
    """Refuse a bad number of bonds, and one that has no site to count from."""
    check_bonds(bonds)
    if bonds and site is None:
        raise InputError("bonds counts from the atoms of a site, so it needs one: give site (--site)")


def _checked(mol: Any, given: Any, real: set[int]) -> list[Group]:
    if isinstance(given, str) or not hasattr(given, "__len__"):
        raise InputError(f"tiles must be lists of atoms, such as [[0, 1, 2], [3, 4, 5]], not {given!r}")
    groups = [positions(group, "the atoms of a tile") for group in given]
    counts = Counter(atom for group in groups for atom in group)
    check_range(counts, mol.natm, "tile atom")
    if repeated := [atom for atom, count in counts.items() if count > 1]:
        raise InputError(f"the tiles overlap: atom {min(repeated)} is in two of them")
    if missing := sorted(real - counts.keys()):
        raise InputError(
            f"the tiles must cover the molecule, but none has the atoms {named(mol, missing)}. To solve only "
            "some of them, give a site."
        )
    if empty := [number for number, group in enumerate(groups) if real.isdisjoint(group)]:
        raise InputError(f"tile {empty[0]} has no atoms, or only ghosts")
    return [tuple(sorted(real.intersection(group))) for group in groups]


def named(mol: Any, atoms: Sequence[int]) -> str:
    return ", ".join(f"{atom} {mol.atom_symbol(atom)}" for atom in atoms)
