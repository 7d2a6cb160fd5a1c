"""What the three functions refuse before any SCF."""

import pytest
from molecules import WATER, molecule
from pyscf import gto, lib

import tnmpcc
from tnmpcc import InputError, MemoryLimitError, energy, interaction, reaction
from tnmpcc.chemistry.basis import has_diffuse_functions

HCN = "H 0 0 -1.07; C 0 0 0; N 0 0 1.16"
HNC = "H 0 0 2.16; C 0 0 0; N 0 0 1.17"
DIMER = "F 0 0 0; H 0 0 0.92; F 0 0.3 2.8; H 0 1.1 3.2"
HI = "H 0 0 0; I 0 0 1.6"


def m(atoms, basis="cc-pvdz", **options):
    return molecule(atoms, basis, **options)


REFUSED = {
    "2 H more": lambda: reaction(m("O 0 0 0", spin=2), m(WATER)),
    "charge differs .* by \\+1": lambda: reaction(m(HCN), m(HNC, charge=1, spin=1)),
    "differ in the basis of": lambda: reaction(m(HCN), m(HNC, "cc-pvtz")),
    "cartesian": lambda: reaction(m(HCN), m(HNC, cart=True)),
    "differ in the core of I": lambda: reaction(
        m(HI, "def2-svp", ecp={"I": "def2-svp"}), m(HI, "def2-svp", ecp={"I": "lanl2dz"})
    ),
    "frozen cores, by 1": lambda: reaction(m(HCN), [m("H 0 0 0", spin=1), m("C 0 0 0; N 0 0 1.2", spin=1)], frozen=1),
    "differ in their sites": lambda: reaction(m(HCN), m(HNC), site=[1]),
    "2 species, but 3 sites": lambda: reaction(m(HCN), m(HNC), site=[[1], [1], None]),
    "differ in their mean fields": lambda: reaction(m(HCN).RHF().density_fit().x2c(), m(HNC)),
    "the same species": lambda: reaction(m(HCN), m(HCN)),
    "at least one reactant": lambda: reaction([], m(HCN)),
    "'6-31g' of O is of no family": lambda: energy(m(WATER, "6-31g"), limit=True),
    "mixes def2": lambda: energy(m(WATER, {"O": "def2-svp", "H": "cc-pvdz"}), limit=True),
    "needs a frozen core": lambda: energy(m(WATER), limit=True, frozen=0),
    "anion needs diffuse": lambda: energy(m("F 0 0 0", "cc-pvtz", charge=-1), limit=True),
    "second part: an anion": lambda: interaction(m("Li 0 0 0; F 0 0 1.6"), [0], part_charge=1),
    "Did you mean 'solvent'": lambda: energy(m(WATER), solvant="water"),
    "such as 'water'": lambda: energy(m(WATER), solvent="wasser"),
    "above 1": lambda: energy(m(WATER), solvent=0.5),
    "holds relativity": lambda: energy(m(HI, "def2-svp", ecp={"I": "def2-svp"}), x2c=True),
    "solvent is for a molecule": lambda: energy(m(WATER).RHF(), solvent="water"),
    "read_molecule reads a file": lambda: energy("water.xyz"),
    "limit must be True or False": lambda: energy(m(WATER), limit="tq"),
    "the site has no atoms": lambda: reaction(m(HCN), m(HNC), site=[[], []]),
    "needs one: give site": lambda: energy(m(WATER), bonds=1),
    "parts are bonded": lambda: interaction(m(DIMER), [0]),
    "not all of them": lambda: interaction(m(DIMER), range(4)),
    "how much of it is on the first part": lambda: interaction(m(DIMER, charge=1, spin=1), [0, 1]),
    "how many are unpaired": lambda: interaction(m(DIMER, spin=2), [0, 1]),
    "cannot have 1 unpaired": lambda: interaction(m(DIMER, spin=2), [0, 1], part_spin=1),
}


@pytest.fixture
def no_scf(monkeypatch):
    monkeypatch.delattr("tnmpcc.jobs.calculation.ensure_solved")


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message, no_scf):
    with pytest.raises(InputError, match=message):
        REFUSED[message]()


@pytest.mark.slow
def test_a_limit_that_cannot_fit_is_refused_before_the_first_scf(no_scf):
    mol = m([("Ne", (0, 0, 3 * n)) for n in range(24)])
    with pytest.raises(MemoryLimitError, match=r"MP2 in cc-pv[tq]z"):
        energy(mol, limit=True, site=[0], max_memory=lib.current_memory()[0] + 700)


def test_an_anion_runs_when_the_user_means_its_basis():
    assert tnmpcc.energy(m("H 0 0 0", charge=-1), allow_no_diffuse=True).e_corr < -0.01


@pytest.mark.parametrize(
    ("basis", "expected"),
    [("cc-pv5z", False), ("def2-tzvp", False), ("6-31+g", True), ("def2-svpd", True), ("aug-cc-pvdz", True)],
)
def test_diffuse_functions_are_known_without_their_name(basis, expected):
    assert has_diffuse_functions(m("Cl 0 0 0", gto.load(basis, "Cl"), charge=-1)) == expected
