"""Which orbitals a fragment gets."""

import numpy as np
import pytest
from molecules import WATER, df_mp2, mean_field, molecule, solved
from pyscf import cc as pyscf_cc
from pyscf import scf
from pyscf.mcscf import avas
from references import E_TOTAL, SILANE

from tnmpcc import AVAS, MPCC, InputError, Orbitals
from tnmpcc.chemistry.orbitals.avas import AtomicOrbitals
from tnmpcc.chemistry.orbitals.partition import partition


def split(mf, *fragments, frozen=None, warn=pytest.fail):
    return partition(mf.mol, mf.mo_coeff[None], mf.mo_occ[None], frozen, fragments, warn)


def shells(mol, fragment):
    return sorted({(function.atom, function.shell) for function in AtomicOrbitals(mol, fragment).functions})


def test_avas_spans_what_pyscfs_does():
    mf = mean_field("water-2")
    labels = ["0 O 2s", "0 O 2p", "1 H 1s", "2 H 1s"]
    count, electrons, orbitals = avas.avas(mf, labels, minao="sto-3g", canonicalize=False)
    theirs = orbitals[:, 10 - electrons // 2 :][:, :count]
    for fragment in AVAS(atoms=[0, 1, 2]), AVAS(labels=labels):
        found = split(mf, fragment)
        ours = np.hstack([x.coefficients @ x.fragments[0].vectors for x in found.sides])
        np.testing.assert_allclose(ours @ ours.T, theirs @ theirs.T, atol=1e-8)


def test_atoms_are_chosen_by_index_not_by_pattern():
    chain = molecule([(f"He{n}" if n % 2 else "He", (0, 0, 2.0 * n)) for n in range(12)])
    assert shells(chain, AVAS(atoms=[1])) == shells(chain, AVAS(labels="1 He 1s")) == [(1, "1s")]
    assert shells(chain, AVAS(labels=["He1 1s"])) == [(1, "1s")]
    assert len(shells(chain, AVAS(labels=["He 1s"]))) == 12


def test_a_cartesian_basis():
    mf = solved(molecule(basis="6-31g*", cart=True))
    assert MPCC(mf, []).run().e_corr == pytest.approx(df_mp2(mf).e_corr, abs=1e-7)
    assert split(mf, AVAS(labels=["O 2s", "O 2p", "1 H 1s", "2 H 1s"])).fragment_sizes == [(4, 2)]


GHOSTS = [(f"ghost-{symbol}", (x + 3, y, z)) for symbol, (x, y, z) in WATER]


def test_ghosts_give_no_reference_orbitals():
    mol = molecule(WATER + GHOSTS)
    assert shells(mol, AVAS(labels=["O 2p"])) == [(0, "2p")]
    assert split(solved(mol), AVAS()).fragment_sizes == [(4, 2)]
    with pytest.raises(InputError, match="all ghosts"):
        shells(mol, AVAS(atoms=[3]))


@pytest.mark.parametrize(("atoms", "basis"), [("Cl 0 0 0; H 0 0 1.27", "lanl2dz"), ("I 0 0 0; H 0 0 1.6", "def2-svp")])
def test_ecp_atoms_get_their_true_valence_shells(atoms, basis):
    mf = scf.RHF(molecule(atoms, basis, ecp={atoms.split()[0]: basis})).run()
    assert split(mf, AVAS()).fragment_sizes == [(4, 1)]


def test_potassium_and_beyond():
    mol = molecule("K 0 0 0; Br 0 0 3; Zn 0 0 6; Ba 0 0 10", "def2-svp")
    expected = [(0, "4p"), (0, "4s"), (1, "4p"), (1, "4s"), (2, "3d"), (2, "4p"), (2, "4s")]
    assert shells(mol, AVAS(atoms=[0, 1, 2])) == expected
    assert shells(mol, AVAS()) == [*expected, (3, "6p"), (3, "6s")]
    with pytest.raises(InputError, match="minao='6-31g' is unknown or lacks Ba"):
        shells(mol, AVAS(atoms=[3], minao="6-31g"))
    assert shells(mol, AVAS(atoms=[3], minao="ano")) == [(3, "6p"), (3, "6s")]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: AVAS(labels=["O 2p", "N 2p"]), "'N 2p' matches no"),
        (lambda: AVAS(atoms=[1], labels=["O 2p"]), "'O 2p' matches no"),
        (lambda: AVAS(labels=["O 2p 3s"]), "not of the form"),
        (lambda: AVAS(atoms=[3]), "atom 3 is out of range"),
        (lambda: AVAS(atoms=[-1]), "count from zero"),
        (lambda: AVAS(atoms=[]), "empty list"),
        (lambda: AVAS(threshold=2), "between 0 and 1"),
        (lambda: Orbitals([5], [0]), "occupied orbital 5 is out of range"),
        (lambda: Orbitals([1, 1], [0]), "repeated"),
        (lambda: [Orbitals([1], [0]), Orbitals([2], [0])], "overlap in virtual orbital 0"),
        (lambda: [AVAS(atoms=[0, 1]), AVAS(atoms=[1, 2])], "both have atom 1"),
        (lambda: [AVAS(), Orbitals([4], [9])], "overlaps with the occupied"),
    ],
)
def test_refused(make, message):
    with pytest.raises(InputError, match=message):
        MPCC(mean_field(), make()).run()


def test_a_fragment_without_virtuals_is_warned_of():
    mf = mean_field("Ne 0 0 0")
    with pytest.warns(UserWarning, match="4 occupied and 0 virtual orbitals.*MP2"):
        cc = MPCC(mf, AVAS()).run()
    assert cc.e_corr == pytest.approx(df_mp2(mf).e_corr, abs=1e-7)


def test_several_fragments_are_orthogonal_and_their_order_does_not_matter():
    mf, fragments = mean_field("water-2", "6-31g"), [AVAS(atoms=[0, 1, 2]), AVAS(atoms=[3, 4, 5])]
    found = split(mf, *fragments)
    assert found.fragment_sizes == [(4, 2), (4, 2)]
    for side in found.sides:
        vectors = np.hstack([fragment.vectors for fragment in side.fragments])
        np.testing.assert_allclose(vectors.T @ vectors, np.eye(vectors.shape[1]), atol=1e-12)
    assert MPCC(mf, fragments).run().e_corr == pytest.approx(MPCC(mf, fragments[::-1]).run().e_corr, abs=1e-9)


def test_a_bond_between_two_fragments_goes_to_the_environment():
    mf, warnings = mean_field("alkane-2", "6-31g"), []
    carbons = [n for n in range(8) if mf.mol.atom_symbol(n) == "C"]
    distances = np.linalg.norm(mf.mol.atom_coords()[:, None] - mf.mol.atom_coords()[carbons], axis=2)
    halves = [AVAS(atoms=np.flatnonzero(distances.argmin(axis=1) == side)) for side in (0, 1)]
    assert split(mf, *halves, warn=warnings.append).fragment_sizes == [(3, 3), (3, 3)]
    assert "shares 1 occupied" in warnings[0]


@pytest.mark.parametrize(
    "make",
    [lambda: molecule(WATER + GHOSTS), lambda: molecule("I 0 0 0; F 0 0 1.9", "def2-svp", ecp={"I": "def2-svp"})],
)
def test_frozen_core_as_in_pyscf(make):
    mf = scf.RHF(make()).run()
    for arguments in (), ("window", (-2.0, 1.0)):
        assert MPCC(mf, AVAS()).set_frozen(*arguments).frozen == pyscf_cc.CCSD(mf).set_frozen(*arguments).frozen


def test_the_reference_basis_falls_back_and_says_so():
    mf = solved(molecule("Au 0 0 0; H 0 0 1.52", "def2-svp", ecp={"Au": "def2-svp"}))
    messages = []
    assert split(mf, AVAS(), warn=messages.append).fragment_sizes == split(mf, AVAS(minao="ano")).fragment_sizes
    assert "lacks Au: 'ano' is used" in messages[0]


def test_a_valence_reference_basis_keeps_the_true_shell_numbers():
    mf = solved(molecule("I 0 0 0; H 0 0 1.6", "def2-svp", ecp={"I": "def2-svp"}))
    assert split(mf, AVAS(minao="minao")).fragment_sizes == [(4, 1)]


@pytest.mark.slow
def test_the_core_is_chosen_by_atom_so_that_distant_parts_add_up():
    parts = [MPCC(mean_field(x, "def2-svp"), AVAS()).set_frozen().run().e_tot for x in (SILANE, "Zn 0 0 0")]
    cc = MPCC(scf.RHF(molecule(SILANE + "; Zn 0 0 30", "def2-svp")).density_fit(), AVAS()).set_frozen().run()
    assert (
        cc.e_tot
        == pytest.approx(sum(parts), abs=1e-6)
        == pytest.approx(E_TOTAL["silane, frozen core"] + E_TOTAL["Zn, frozen core"], abs=2e-6)
    )
    assert cc.frozen == [0, 1, 2, 3, 4, 5, 6, 8, 9, 10]
    assert cc.set(frozen=10).frozen == 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fragment": Orbitals([6], [0])}, r"fragment 0 splits the degenerate orbitals \[5, 6\] .* and \[7, 8\]"),
        ({"frozen": [0, 1, 5]}, r"frozen splits the degenerate orbitals \[5, 6\]"),
    ],
)
def test_part_of_a_degenerate_set_is_warned_of(options, message):
    mf = mean_field("N 0 0 0; N 0 0 1.1")
    with pytest.warns(UserWarning, match=message):
        MPCC(mf, **options).run()
    assert MPCC(mf, Orbitals([3, 4], [0, 1]), frozen=2).run().converged
