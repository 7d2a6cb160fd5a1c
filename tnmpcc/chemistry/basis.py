"""Orbital basis sets, and the effective core potentials (ECPs) that valence bases need."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from pyscf.data import elements

from ..errors import InputError
from .library import load_basis, load_ecp, plain_name

HAS_CORE = 0.95
"""Across PySCF's library, all-electron bases hold 96% or more of a 1s orbital, and valence bases 94% or less."""

DIFFUSE = 0.6
"""A basis is diffuse if its least s, p or d exponent is below this part of def2-QZVP's.

That part is at most 0.55 in the usual diffuse bases, and at least 0.63 in the others up to cc-pV5Z.
"""

_FAMILIES = {
    # The bases whose ECP PySCF keeps under another name, by their names without punctuation.
    r"ccecp(he|reg|28|36)?(?:aug)?ccpv.z": r"ccecp\1",
    r"bfdv.z": "bfd",
    r"(?:aug)?ccp(?:wc)?v.zpp|minao": "cc-pvtz-pp",
    r"(?:ma)?def2m?(?:sv|tzv|qzv)p+d?": "def2-tzvp",
    r"qavgvszps": "ecp-q-vszp",
}


def matching_ecp(basis: str, symbol: str) -> str | None:
    """Return the name of the ECP that an element's basis was made for, if PySCF has it."""
    basis = re.sub("(?i)^unc[-_]?", "", basis.split("@")[0])
    plain = plain_name(basis)
    relatives = (match.expand(ecp) for family, ecp in _FAMILIES.items() if (match := re.fullmatch(family, plain)))
    if plain == "minao" and not lacks_core(load_basis(basis, symbol) or [], symbol):
        return None
    return next((name for name in (basis, *relatives) if load_ecp(name, symbol)), None)


def lacks_core(shells: list, symbol: str) -> bool:
    """Return whether these functions cannot hold the element's 1s electrons, whatever the basis is called."""
    if (charge := elements.charge(symbol)) <= 2:
        return False
    radii = np.geomspace(1e-5, 40, 400)[:, None]
    functions = [np.zeros_like(radii)]
    for angular, *rows in shells:
        if angular == 0:
            primitives = np.array([row for row in rows if np.ndim(row)], dtype=float)
            functions.append(np.exp(-primitives[:, 0] * radii**2) * primitives[:, 0] ** 0.75 @ primitives[:, 1:])
    # On a logarithmic grid, the weight of a point is r³.
    span = np.hstack(functions) * radii**1.5
    slater = (np.exp(-(charge - 0.3) * radii) * radii**1.5).ravel()
    span /= np.maximum(np.linalg.norm(span, axis=0), 1e-300)
    return bool(slater @ span @ np.linalg.lstsq(span, slater, rcond=1e-5)[0] < HAS_CORE * slater @ slater)


def shells_of(mol: Any, atom: int) -> list:
    """Return an atom's shells in the form that `load_basis` gives."""
    return [
        [mol.bas_angular(shell), *np.column_stack([mol.bas_exp(shell), mol.bas_ctr_coeff(shell)]).tolist()]
        for shell in mol.atom_shell_ids(atom)
    ]


def has_d_functions(shells: list) -> bool:
    """Return whether there are d functions or higher ones. Only those differ between cartesian and spherical."""
    return any(shell[0] > 1 for shell in shells)


def has_diffuse_functions(mol: Any) -> bool:
    """Return whether any real atom has diffuse functions, whatever its basis is called."""
    for atom in {mol.atom_symbol(atom): atom for atom in real_atoms(mol)}.values():
        # The diffuse forms of def2 add little to a metal, whose plain basis reaches far already.
        if re.fullmatch(r"def2.*d", plain_name(basis_name(mol, atom) or "")):
            return True
        own = _least_exponents(shells_of(mol, atom))
        usual = _least_exponents(load_basis("def2-qzvp", element_of(mol, atom)) or [])
        if any(own[angular] < DIFFUSE * usual[angular] for angular in own.keys() & usual.keys() & {0, 1, 2}):
            return True
    return False


def _least_exponents(shells: list) -> dict[int, float]:
    """Return the smallest exponent for each angular momentum."""
    least: dict[int, float] = {}
    for angular, *rows in shells:
        least[angular] = min(least.get(angular, np.inf), *(row[0] for row in rows if np.ndim(row)))
    return least


def element_of(mol: Any, atom: int) -> str:
    """Return the element of an atom, also if it is a ghost."""
    return re.sub("(?i)^(ghost|x)-", "", mol.atom_pure_symbol(atom))


def entry_for(basis: Any, mol: Any, atom: int) -> Any:
    """Return what one basis for all atoms, or a dict of them by label, gives this atom.

    As in PySCF, a ghost may borrow.
    """
    if not isinstance(basis, dict):
        return basis
    by_label = {_plain_label(label): value for label, value in basis.items()}
    labels = mol.atom_symbol(atom), "default", mol.atom_pure_symbol(atom), element_of(mol, atom)
    return next((by_label[label] for label in map(_plain_label, labels) if label in by_label), None)


def _plain_label(label: Any) -> str:
    text = elements.ELEMENTS[int(label)] if str(label).isdigit() else str(label)
    return re.sub(r"^(GHOST[-_: ]?|X[-_:])(?=[A-Z])", "GHOST-", text.upper().strip())


def basis_name(mol: Any, atom: int) -> str | None:
    return basis if isinstance(basis := entry_for(mol.basis, mol, atom), str) else None


def check_cores(mol: Any) -> None:
    """Refuse atoms that have core electrons for which their basis has no functions."""
    for atom in {mol.atom_symbol(atom): atom for atom in real_atoms(mol)}.values():
        if not mol.atom_nshells(atom):
            continue
        symbol = mol.atom_pure_symbol(atom)
        name = basis_name(mol, atom)
        ecp = matching_ecp(name, symbol) if name else None
        removed = elements.charge(symbol) - mol.atom_charge(atom)
        if ecp and removed < (core := load_ecp(ecp, symbol)[0]):
            raise InputError(
                f"the basis {name} of {symbol} is made for an ECP that replaces {core} electrons, and the molecule has "
                f"{'a smaller one' if removed else 'none'}. Pass ecp={{{symbol!r}: {ecp!r}}} to pyscf.M, or build the "
                "molecule with tnmpcc.read_molecule."
            )
        if not removed and lacks_core(shells_of(mol, atom), symbol):
            raise InputError(
                f"the basis of {symbol} has no functions for its core electrons. Give the molecule the ECP (ecp=) or "
                "pseudopotential (pseudo=) of this basis, or use an all-electron basis."
            )


def atoms_of_functions(mol: Any) -> np.ndarray:
    """Return the atom that each basis function sits on."""
    return np.repeat([mol.bas_atom(shell) for shell in range(mol.nbas)], np.diff(mol.ao_loc))


def real_atoms(mol: Any) -> list[int]:
    """Return the numbers of the atoms that are no ghosts."""
    return [atom for atom in range(mol.natm) if not elements.is_ghost_atom(mol.atom_symbol(atom))]
