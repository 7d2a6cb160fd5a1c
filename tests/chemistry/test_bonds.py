"""Fragments that grow along the bonds."""

import io

import networkx as nx
import pytest
from molecules import mean_field, molecule, solved

from tnmpcc import AVAS, MPCC, InputError
from tnmpcc.chemistry.orbitals.bonds import bond_graph, with_bonded_atoms

METHANOL = "O 0 0 0; H 0.32 0.90 0; C -1.42 0 0; H -1.76 -1.04 0; H -1.83 0.49 0.89; H -1.83 0.49 -0.89"


def atoms_of(mol, atoms, bonds):
    return list(with_bonded_atoms(mol, AVAS(atoms, bonds=bonds)).atoms)


@pytest.mark.parametrize("bonds", range(7))
def test_an_alkane_grows_by_one_carbon_with_its_hydrogens_for_each_bond(bonds):
    mol = molecule("alkane-6", "sto-3g")
    graph = bond_graph(mol)
    assert nx.is_tree(graph) and sorted({degree for _, degree in graph.degree}) == [1, 4]
    end = next(x for x in graph if sum(mol.atom_symbol(y) == "H" for y in graph[x]) == 3)
    symbols, carbons = [mol.atom_symbol(x) for x in atoms_of(mol, [end], bonds)], min(bonds + 1, 6)
    assert (symbols.count("C"), symbols.count("H")) == (carbons, 2 * carbons + 1 + (carbons == 6))


@pytest.mark.parametrize(
    "geometry, atoms, bonds, expected",
    [
        (METHANOL, [1], 0, [1]),
        (METHANOL, [1], 1, [0, 1]),
        (METHANOL, [1], 2, [0, 1, 2, 3, 4, 5]),
        ("water-2", [0], 9, [0, 1, 2]),
        ("O1 0 0 0; H1 0.96 0 0; H2 -0.24 0.93 0; ghost-C 0 0 1.2; ghost-H 0 0 -0.9", [0], 2, [0, 1, 2]),
        ("Cl 0 0 0; H 0 0 1.75; Cl 0 0 3.5; H 0 0 9", [0], 0, [0, 1]),
        ("Cl 0 0 0; H 0 0 1.75; Cl 0 0 3.5; H 0 0 9", [0], 2, [0, 1, 2]),
    ],
    ids=["H alone", "its partner", "the next", "no hydrogen bond", "no ghost", "H in transit", "and through it"],
)
def test_which_atoms_join(geometry, atoms, bonds, expected):
    assert atoms_of(molecule(geometry, "sto-3g"), atoms, bonds) == expected


def test_the_energy_is_that_of_the_listed_atoms_and_the_log_lists_them():
    mf, log = mean_field(METHANOL, "sto-3g"), io.StringIO()
    cc = MPCC(mf, AVAS([0], bonds=0), verbose=4, stdout=log).run()
    assert cc.e_corr == pytest.approx(MPCC(mf, AVAS([0, 1])).run().e_corr, abs=1e-10)
    assert "atoms: 0 O, 1 H\n" in log.getvalue()


@pytest.mark.filterwarnings("ignore:a single reference is doubtful")
def test_a_scanner_can_hold_the_atoms_while_a_bond_breaks():
    def peroxide(distance):
        return molecule(f"O 0 0 0; H 0.95 0 -0.2; O 0 0 {distance}; H 0 0.95 {distance + 0.2}", "sto-3g")

    cc = MPCC(solved(peroxide(1.45)), AVAS([0], bonds=1)).run()
    assert atoms_of(peroxide(1.7), [0], 1) == [0, 1]
    held = cc.as_scanner(hold_size=True)(peroxide(1.7))
    assert held == pytest.approx(MPCC(solved(peroxide(1.7)), AVAS()).run().e_tot, abs=1e-6)


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: AVAS([0], bonds=-1), "whole number from zero up"),
        (lambda: AVAS([0], bonds=1.5), "whole number from zero up"),
        (lambda: AVAS([0], bonds=True), "whole number from zero up"),
        (lambda: AVAS(bonds=1), "needs the atoms to count from"),
        (lambda: AVAS([6], bonds=1), "atom 6 is out of range"),
        (lambda: [AVAS([0], bonds=1), AVAS([3])], "both have atom 3"),
    ],
)
def test_refusals_come_before_the_scf(make, cause):
    mf = molecule(METHANOL, "sto-3g").RHF()
    with pytest.raises(InputError, match=cause):
        MPCC(mf, make()).run()
    assert mf.mo_coeff is None
