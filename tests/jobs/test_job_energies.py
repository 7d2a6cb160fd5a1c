"""The energies of the three functions, against PySCF's own CCSD(T) and MP2."""

import numpy as np
import pytest
from molecules import WATER, df_ccsd, df_mp2, molecule
from pyscf import scf
from pyscf.data.elements import chemcore

import tnmpcc
from tnmpcc.chemistry.projection import Determinant, in_basis
from tnmpcc.jobs.limit import Limit
from tnmpcc.solvers.scf import ensure_solved
from tnmpcc.stages.hartree_fock import mean_field
from tnmpcc.stages.journal import Journal
from tnmpcc.stages.options import Options

H2 = "H 0 0 0; H 0 0 0.74"
HF = "F 0 0 0; H 0 0 0.92"
OH = "O 0 0 0; H 0 0 0.97"
DIMER = "F 0 0 0; H 0 0 0.92; F 0 0.3 2.8; H 0 1.1 3.2"
EXACT = {"natural": 0}


def by_pyscf(atoms, basis="6-31g", wrap=lambda mf: mf, **options):
    mol = molecule(atoms, basis, **options)
    mf = wrap(scf.HF(mol).density_fit()).run(conv_tol=1e-11)
    ccsd = df_ccsd(mf, frozen=chemcore(mol))
    return ccsd.e_tot + ccsd.ccsd_t()


def test_an_energy_is_ccsd_t_with_a_frozen_core_within_its_error():
    mol = molecule(WATER, "cc-pvdz")
    expected = by_pyscf(WATER, "cc-pvdz")
    assert tnmpcc.energy(mol, **EXACT).e_tot == pytest.approx(expected, abs=3e-7)
    loose = tnmpcc.energy(mol, "loose")
    assert 0 < abs(loose.e_tot - expected) < loose.error < 3e-4
    assert loose.e_hf + loose.e_corr == pytest.approx(loose.e_tot, abs=1e-12)


def test_the_limit_is_the_focal_point():
    found = tnmpcc.energy(molecule(HF, "cc-pvdz"), limit=True, **EXACT)
    fields = [molecule(HF, f"cc-pv{x}z").RHF().density_fit().run() for x in "dtq"]
    small, *mp2 = (df_mp2(mf, frozen=1).e_corr for mf in fields)
    hf = np.linalg.solve([[1, np.exp(-5.46 * np.sqrt(x))] for x in (3, 4)], [mf.e_tot for mf in fields[1:]])[0]
    correlation = np.linalg.solve([[1, x**-3.05] for x in (3, 4)], mp2)[0]
    gain = by_pyscf(HF, "cc-pvdz") - fields[0].e_tot - small
    assert found.e_hf == pytest.approx(hf, abs=1e-7)
    assert found.e_tot == pytest.approx(hf + correlation + gain, abs=3e-6)


@pytest.mark.parametrize(
    ("basis", "larger", "alpha"),
    [
        ("cc-pVTZ", ["cc-pvtz", "cc-pvqz"], 5.46),
        ("aug-cc-pvdz", ["aug-cc-pvtz", "aug-cc-pvqz"], 5.79),
        ("cc-pvdz-pp", ["cc-pvtz-pp", "cc-pvqz-pp"], 5.46),
        ("def2-SV(P)", ["def2-tzvpp", "def2-qzvpp"], 7.88),
        ("def2-svpd", ["def2-tzvppd", "def2-qzvppd"], 7.88),
    ],
)
def test_each_family_has_its_bases(basis, larger, alpha):
    limit = Limit.of(molecule("Br 0 0 0", basis, spin=1))
    assert ([names["Br"] for names in limit.bases], limit.family.alpha) == (larger, alpha)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no RI basis")
def test_the_limit_keeps_an_ecp_and_a_mean_field_of_the_users():
    mol = molecule("I 0 0 0", "def2-svp", ecp="def2-svp", charge=-1)
    mf = mol.RHF().density_fit().run()
    found = tnmpcc.energy(mf, limit=True, allow_no_diffuse=True)
    expected = molecule("I 0 0 0", "def2-qzvpp", ecp="def2-svp", charge=-1).RHF().density_fit().run()
    assert found.parts["quadruple"].hf == pytest.approx(expected.e_tot, abs=1e-7)
    assert found.parts["given"].hf == mf.e_tot
    assert mf.mol is mol
    assert mf.mo_coeff.shape[0] == mol.nao


@pytest.mark.parametrize("kind", [scf.UHF, scf.ROHF])
def test_a_larger_scf_stays_on_an_excited_state(kind):
    """Helium's triplet 1s 2p lies above its 1s 2s."""
    small = kind(molecule("He 0 0 0", "cc-pvdz", spin=2, symmetry="D2h"))
    small.run(irrep_nelec={"Ag": (1, 0), "B1u": (1, 0)})
    expected = kind(molecule("He 0 0 0", "cc-pvtz", spin=2, symmetry="D2h"))
    expected.run(irrep_nelec=small.irrep_nelec)
    large = in_basis(kind(molecule("He 0 0 0", "cc-pvdz", spin=2)), {"He": "cc-pvtz"})
    assert large.copy().run().e_tot < expected.e_tot - 0.1
    ensure_solved(large, Options(), Journal.silent(), smaller=Determinant.of(small))
    assert large.e_tot == pytest.approx(expected.e_tot, abs=1e-7)


def test_a_reaction_of_open_shells_and_atoms_computes_each_species_once():
    steps = []
    hydroxyl = molecule(OH, "6-31g", spin=1)
    reactants = [hydroxyl, molecule(OH, "6-31g", spin=1)]
    found = tnmpcc.reaction(
        reactants, [molecule(WATER, "6-31g"), molecule("O 0 0 0", "6-31g", spin=2)], callback=steps.append, **EXACT
    )
    assert found.delta == pytest.approx(
        by_pyscf(WATER) + by_pyscf("O 0 0 0", spin=2) - 2 * by_pyscf(OH, spin=1), abs=1e-6
    )
    assert [count for count, _ in found.species] == [-2, 1, 1]
    assert sum(step["step"].startswith("Hartree-Fock") for step in steps) == 3
    assert found.kj_per_mol == pytest.approx(2625.4996 * found.delta) == pytest.approx(4.184 * found.kcal_per_mol)


@pytest.mark.slow
def test_the_limit_of_rohf_has_the_singles_that_the_tiles_count_from():
    found = tnmpcc.energy(molecule(OH, "cc-pvdz", spin=1), limit=True, reference="rohf")
    mf = molecule(OH, "cc-pvtz", spin=1).ROHF().density_fit().run()
    expected = tnmpcc.MPCC(mf, []).set_frozen().run()
    assert found.parts["triple"][:2] == pytest.approx((expected.e_hf, expected.e_corr), abs=3e-6)


def test_a_proton_and_a_lone_electron_need_no_tiles():
    atom = molecule("H 0 0 0", "cc-pvdz", spin=1)
    found = tnmpcc.reaction(
        [atom, molecule("H 0 0 0", "cc-pvdz", charge=1)], molecule(H2, "cc-pvdz", charge=1, spin=1), limit=True
    )
    assert [energy.e_corr for _, energy in found.species] == pytest.approx([0, 0, 0], abs=1e-12)
    assert [energy.e_tot for _, energy in found.species[:2]] == pytest.approx([-0.5, 0], abs=3e-5)


def test_an_interaction_has_the_counterpoise_correction():
    atoms = DIMER.split("; ")
    parts = (atoms[:2] + [f"ghost-{x}" for x in atoms[2:]], [f"ghost-{x}" for x in atoms[:2]] + atoms[2:])
    expected = by_pyscf(DIMER) - sum(by_pyscf("; ".join(part)) for part in parts)
    assert tnmpcc.interaction(molecule(DIMER, "6-31g"), [0, 1], **EXACT).delta == pytest.approx(expected, abs=1e-6)


def test_the_parts_of_an_ion_and_of_a_radical():
    ion = tnmpcc.interaction(molecule(f"{HF}; Li 0 0 -1.8", "6-31g", charge=1), [2], part_charge=1)
    assert [energy.about["charge"] for _, energy in ion.species] == [1, 1, 0]
    assert -30 < ion.kcal_per_mol < -20
    radical = tnmpcc.interaction(molecule(f"{H2}; H 0 0 4", "6-31g", spin=1), [0, 1])
    assert [energy.about["spin"] for _, energy in radical.species] == [1, 0, 1]


def test_outside_a_site_the_energy_is_mp2s():
    mol = molecule(DIMER, "6-31g")
    found = tnmpcc.interaction(mol, [0, 1], site=[0])
    whole, first, second = (energy for _, energy in found.species)
    tiled = tnmpcc.Tiled(mol.RHF().density_fit(), site=[0]).set_frozen().run()
    assert whole.e_tot == pytest.approx(tiled.e_tot + tiled.ccsd_t(), abs=1e-7)
    assert first.e_tot < first.levels["MP2"]
    assert second.e_tot == pytest.approx(df_mp2(second.mol.RHF().density_fit().run(), frozen=1).e_tot, abs=1e-7)


def test_x2c_is_pyscfs():
    found = tnmpcc.energy(molecule(HF, "6-31g"), x2c=True, **EXACT)
    assert found.e_tot == pytest.approx(by_pyscf(HF, wrap=lambda mf: mf.x2c()), abs=3e-7)


@pytest.mark.slow
def test_a_solvent_is_frozen_at_the_mean_field():
    mf = molecule(HF, "6-31g").RHF().density_fit().PCM()
    mf.with_solvent.eps = 2.3741
    tiled = tnmpcc.Tiled(mf.run()).set_frozen().run()
    found = tnmpcc.energy(mf.mol, solvent="Toluene")
    assert found.e_tot == pytest.approx(tiled.e_tot + tiled.ccsd_t(), abs=3e-7)


def test_a_ghost_makes_no_cavity():
    alone = molecule(HF, "sto-3g")
    beside = molecule(f"{HF}; ghost-He 0 0 2.5", {"F": "sto-3g", "H": "sto-3g", "ghost-He": [[0, [1e4, 1.0]]]})
    energies = [mean_field(mol, solvent=80).run().e_tot for mol in (alone, beside)]
    assert energies[1] == pytest.approx(energies[0], abs=1e-6)


def test_a_reaction_names_each_elements_basis_once():
    basis = {"H": "sto-3g", "He": "6-31g"}
    parts = [molecule(H2, basis), molecule("He 0 0 0", basis)]
    found = tnmpcc.reaction(parts, molecule(f"{H2}; He 0 0 3", basis))
    assert "from tiles in H=sto-3g,He=6-31g at the threshold" in " ".join(str(found).split())
