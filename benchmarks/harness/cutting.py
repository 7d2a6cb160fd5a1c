"""A small model that is cut out of a molecule, as a chemist would make it for CCSD(T)."""

import numpy as np
from pyscf import gto
from pyscf.data.radii import BOHR, COVALENT

from tnmpcc.chemistry.orbitals.bonds import bond_graph


def first_heavy_atoms(mol, count):
    return [atom for atom in range(mol.natm) if mol.atom_charge(atom) > 1][:count]


def cut_out(mol, heavy_atoms):
    """Those atoms with their hydrogens, and a hydrogen along each bond that is cut. It takes the molecule's charge."""
    graph, positions, atoms = bond_graph(mol), BOHR * mol.atom_coords(), {}
    for atom in heavy_atoms:
        atoms[atom] = mol.atom_symbol(atom), positions[atom]
        for other in set(graph[atom]) - set(heavy_atoms):
            bond = positions[other] - positions[atom]
            if graph.nodes[other]["is_hydrogen"]:
                atoms[other] = "H", positions[other]
            else:
                length = BOHR * (COVALENT[mol.atom_charge(atom)] + COVALENT[1])
                atoms[atom, other] = "H", positions[atom] + length * bond / np.linalg.norm(bond)
    return gto.M(atom=list(atoms.values()), basis=mol.basis, charge=mol.charge, verbose=0, max_memory=mol.max_memory)
