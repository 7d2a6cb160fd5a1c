"""The default fragment and the default energy give nearly CCSD's energy differences, on smooth curves."""

import io

import numpy as np
import pytest
from molecules import (
    WATER,
    df_ccsd,
    df_uccsd,
    doubtful_references,
    geometry,
    mean_field,
    molecule,
    solved,
    unrestricted,
)

from tnmpcc import AVAS, MPCC, InputError, read_xyz

KCAL = 627.5095
pytestmark = pytest.mark.filterwarnings("ignore:there is no RI basis")


def error(mf, fragment=None):
    """From DF-CCSD with a frozen core, in kcal/mol."""
    cc = MPCC(mf, fragment).set_frozen().run()
    exact = df_uccsd(mf, cc.frozen)[0] if mf.mol.spin else df_ccsd(mf, frozen=cc.frozen)
    return KCAL * (cc.e_corr - exact.e_corr)


@pytest.mark.parametrize(
    ("given", "meant", "energy"),
    [
        (None, [AVAS(natural=1e-4)], "whole"),
        ([0, 1, 2, 3], [AVAS(natural=1e-4)], "whole"),
        (np.array([0, 1]), [AVAS([0, 1], natural=1e-4)], "local"),
        (range(1, 2), [AVAS([1], natural=1e-4)], "local"),
        ([[0, 1], (3,)], [AVAS([0, 1], natural=1e-4), AVAS([3], natural=1e-4)], "local"),
        (AVAS(labels=["O 2p"], natural=1e-3), [AVAS(labels=["O 2p"], natural=1e-3)], "local"),
        (AVAS([0, 1]), [AVAS([0, 1])], "whole"),
    ],
)
def test_what_a_fragment_stands_for(given, meant, energy):
    mf = solved(molecule([*WATER, ("He", (3, 0, 0))]))
    cc = MPCC(mf, given).run()
    assert (cc.energy, cc.e_mp2 is not None) == (energy, energy == "local")
    assert cc.e_corr == pytest.approx(MPCC(mf, meant, energy=energy).run().e_corr, abs=1e-9)


def test_the_default_energy_follows_the_fragment_and_a_given_one_stays():
    cc = MPCC(molecule().RHF(), [0], domain=1e-6)
    assert cc.set(fragment=None, domain=None).energy == "whole"
    assert cc.set(energy="whole").set(fragment=[0]).energy == "whole"
    for bad in [0.5], [True], [0, AVAS()], "0-2":
        with pytest.raises(InputError):
            cc.set(fragment=bad)


@pytest.mark.slow
@doubtful_references
def test_bonds_and_electron_affinities():
    nitrogen, fluorine = (unrestricted(f"{x} 0 0 0", "UHF", "aug-cc-pvdz", spin=y) for x, y in (("N", 3), ("F", 1)))
    assert abs(error(mean_field("N 0 0 0; N 0 0 1.1", "aug-cc-pvdz")) - 2 * error(nitrogen)) < 0.35
    assert abs(error(solved(molecule("F 0 0 0", "aug-cc-pvdz", charge=-1))) - error(fluorine)) < 0.45


@pytest.mark.slow
def test_the_semicore_of_calcium_is_in_the_fragment():
    molecules = "Ca 0 0 0; H 0 0 2.05; H 0 0 -2.05", "Ca 0 0 0", "H 0 0 0; H 0 0 0.74"
    assert abs(np.dot([1, -1, -1], [error(mean_field(x, "def2-svp")) for x in molecules])) < 0.1
    for atoms in [("Ca", (0, 0, -2.25))], [*WATER, ("Ca", (0, 0, -2.25))]:
        assert abs(error(solved(molecule(atoms, "def2-svp", charge=2)), AVAS(natural=0))) < 1e-4


@pytest.mark.slow
def test_a_fragment_on_one_molecule_of_a_dimer_is_balanced():
    """The other molecule alone has no fragment, and so is MP2's."""
    atoms = read_xyz(geometry("water-2"))
    dimer, first, second = (solved(molecule(x, "cc-pvdz")) for x in (atoms, atoms[:3], atoms[3:]))
    own = AVAS([0, 1, 2], natural=3e-5)
    assert abs(error(dimer, own) - error(first, own) - error(second, [])) < 0.3


@pytest.mark.slow
def test_a_curve_has_no_step_where_avas_would_cut():
    distances = 1.01, 1.04, 1.07, 1.10
    fields = (solved(molecule(f"F 0 0 0; H 0 0 {r}; F 0 0 2.3", "6-31g", charge=-1)) for r in distances)
    gains = [KCAL * MPCC(mf, [0, 1]).set_frozen().run().fragment_gains[0] for mf in fields]
    assert abs(np.diff(gains, 2)).max() < 0.05


@pytest.mark.slow
def test_an_atom_that_can_turn_at_no_cost_converges():
    mf = molecule("Fe 0 0 0", "def2-tzvpp", charge=1, spin=3).UHF().density_fit().run(conv_tol=1e-11)
    assert MPCC(mf).set_frozen().run().converged


def test_the_log_says_what_the_energy_is_of():
    log = MPCC(mean_field("water-1", "6-31g"), [1], frozen=1, verbose=3, stdout=io.StringIO()).run().stdout.getvalue()
    assert "basis = 6-31g, charge = 0, spin = 0, frozen = 1, fragment = AVAS(atoms=(1,), natural=0.0001)" in log
