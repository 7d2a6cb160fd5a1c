"""Valence bases and their ECPs, over PySCF's whole library; and auxiliary bases."""

import re

import numpy as np
import pytest
from molecules import WATER, df_mp2, mean_field, molecule, solved
from pyscf import df, gto, scf
from pyscf.data import elements

from tnmpcc import AVAS, MPCC, InputError
from tnmpcc.chemistry.auxiliary import default_auxbasis
from tnmpcc.chemistry.basis import check_cores
from tnmpcc.chemistry.library import load_basis
from tnmpcc.chemistry.molecule import build_molecule

NOT_FOR_ORBITALS = "fit|ri$|weigend|demon|ahlrichs|sap"
LIBRARY = {**gto.basis.ALIAS, **gto.basis.GTH_ALIAS}
NAMES = [
    name for name in {file: name for name, file in LIBRARY.items()}.values() if not re.search(NOT_FOR_ORBITALS, name)
]


def depth_of_the_lowest_orbital(mol):
    """As a part of the bare nucleus's 1s energy. Relativistic contractions are undone first."""
    shells = [shell for shell in gto.uncontract(mol._basis[mol.atom_symbol(0)]) if shell[0] == 0]
    atom = gto.M(atom=mol.atom, basis=shells, spin=None, verbose=0)
    values, vectors = np.linalg.eigh(atom.intor("int1e_ovlp"))
    orthonormal = vectors[:, values > 1e-9] / values[values > 1e-9] ** 0.5
    return np.linalg.eigvalsh(orthonormal.T @ scf.hf.get_hcore(atom) @ orthonormal)[0] / (-(atom.nelectron**2) / 2)


@pytest.mark.parametrize("symbol", ["O", "Zn", "Te", "Yb"])
@pytest.mark.slow
def test_no_basis_of_the_library_leaves_a_core_without_functions(symbol):
    outcomes = set()
    for name in (name for name in NAMES if load_basis(name, symbol)):
        try:
            mol = build_molecule([(symbol, (0, 0, 0))], name, 0)
        except InputError as error:
            assert "--ecp" in str(error), name
            continue
        outcomes.add(mol.nelectron == elements.charge(symbol))
        assert mol.has_ecp() or depth_of_the_lowest_orbital(mol) > 0.97, name
        check_cores(mol)
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    ("basis", "options", "message"),
    [
        ("def2-svp", {}, "def2-svp of I is made for an ECP .* Pass ecp={'I': 'def2-svp'}"),
        ({"I": "lanl2dz", "H": "sto-3g"}, {"ecp": {"I": "def2-svp"}}, "replaces 46 electrons.* a smaller one"),
        ({"I": gto.load("def2-svp", "I"), "H": "sto-3g"}, {}, "basis of I has no functions for its core"),
    ],
)
@pytest.mark.filterwarnings("ignore:there is no RI basis")
def test_a_missing_ecp_is_refused_before_the_scf(basis, options, message):
    mf = scf.RHF(molecule("I 0 0 0; H 0 0 1.61", basis, **options))
    with pytest.raises(InputError, match=message):
        MPCC(mf, AVAS()).run()
    assert mf.mo_coeff is None


def test_an_auxiliary_basis_must_cover_every_atom():
    with pytest.raises(InputError, match="auxiliary basis has no functions for H"):
        MPCC(mean_field(), [], auxbasis={"O": "cc-pvdz-ri"}).run()
    with pytest.raises(InputError, match="no larger than the orbital basis"):
        MPCC(mean_field(), [], auxbasis="6-31g").run()
    cc = MPCC(mean_field(), [], auxbasis={"O": "cc-pvdz-ri", "default": "cc-pvdz-ri"}).run()
    assert cc.e_corr == pytest.approx(df_mp2(mean_field()).e_corr, abs=1e-7)


def test_the_text_of_an_auxiliary_basis_is_not_evaluated(tmp_path):
    with pytest.raises(InputError, match="auxiliary basis"):
        MPCC(mean_field(), AVAS(), auxbasis=f"H S\n1.0 open('{tmp_path}/x','w').close()or(1)\n").run()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("for_correlation", [True, False])
@pytest.mark.slow
def test_a_ghost_is_fitted_as_its_atom(for_correlation):
    ghost, real = (molecule([*WATER, (name, (0, 0, -2.4))], "cc-pvdz") for name in ("ghost-Zn", "Zn"))
    ours = df.make_auxmol(ghost, default_auxbasis(ghost, for_correlation=for_correlation))
    theirs = df.make_auxmol(real, default_auxbasis(real, for_correlation=for_correlation))
    assert ours.nao == theirs.nao > 500
    assert ours.intor("int2c2e") == pytest.approx(theirs.intor("int2c2e"))


@pytest.mark.filterwarnings("ignore:there is no RI basis")
def test_h_functions_in_a_molden_file_are_warned_of(tmp_path):
    mf = solved(molecule("H 0 0 0; H 0 0 0.74", [*gto.load("6-31g", "H"), [5, [1.0, 1.0]]]))
    with pytest.warns(UserWarning, match="lack their h and higher functions"):
        MPCC(mf, AVAS()).write_molden(tmp_path / "h.molden")
