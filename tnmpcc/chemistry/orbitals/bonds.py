"""Which atoms are bonded, and the atoms that a fragment takes in along the bonds."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree

from ..basis import real_atoms
from ..xyz.distances import BONDED, covalent_radii
from .fragments import AVAS, Fragment, check_range

HYDROGEN_IN_TRANSIT = 1.6
"""A hydrogen that has no bond still belongs to the atoms within this multiple of the sum of their covalent radii."""


def bond_graph(mol: Any) -> nx.Graph:
    """Return the graph of bonds. Its nodes are the numbers of the real atoms, and say whether each `is_hydrogen`."""
    real = real_atoms(mol)
    symbols = [mol.atom_pure_symbol(atom) for atom in real]
    graph = nx.Graph()
    graph.add_nodes_from((atom, {"is_hydrogen": symbol == "H"}) for atom, symbol in zip(real, symbols, strict=True))
    positions = BOHR * mol.atom_coords()[real]
    radii = covalent_radii(symbols)
    near = KDTree(positions).query_pairs(2 * HYDROGEN_IN_TRANSIT * radii.max(initial=0.0), output_type="ndarray")
    stretch = np.linalg.norm(positions[near[:, 0]] - positions[near[:, 1]], axis=1) / radii[near].sum(axis=1)
    pairs = np.array(real, dtype=int)[near]
    graph.add_edges_from(pairs[stretch < BONDED].tolist())
    loose = {atom for atom in nx.isolates(graph) if graph.nodes[atom]["is_hydrogen"]}
    graph.add_edges_from(pair for pair in pairs[stretch < HYDROGEN_IN_TRANSIT].tolist() if loose.intersection(pair))
    return graph


def within_bonds(graph: nx.Graph, atoms: Iterable[int], bonds: int) -> set[int]:
    """Return the real ones among some atoms, and all others that are at most so many bonds away from them."""
    real = (atom for atom in atoms if atom in graph)
    return {other for atom in real for other in nx.single_source_shortest_path_length(graph, atom, bonds)}


def with_bonded_atoms(mol: Any, fragment: Fragment) -> Any:
    """Return a fragment with all its atoms listed, so that it no longer depends on the geometry's bonds."""
    if not isinstance(fragment, AVAS) or fragment.bonds is None or fragment.atoms is None:
        return fragment
    check_range(fragment.atoms, mol.natm, "fragment atom")
    graph = bond_graph(mol)
    reached = within_bonds(graph, fragment.atoms, fragment.bonds)
    hydrogens = {other for atom in reached for other in graph[atom] if graph.nodes[other]["is_hydrogen"]}
    return replace(fragment, atoms=sorted({*fragment.atoms, *reached, *hydrogens}), bonds=None)
