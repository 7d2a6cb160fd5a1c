"""Orbital basis sets, and the effective core potentials (ECPs) that valence bases need."""

from __future__ import annotations

import contextlib
import io
import os
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data import elements
from pyscf.gto.basis import parse_cp2k, parse_nwchem, parse_nwchem_ecp

LIBRARY_ERRORS = RuntimeError, LookupError, ValueError, TypeError, AssertionError, AttributeError, OSError
"""What PySCF raises for a basis that it cannot find."""
HAS_CORE = 0.95
"""Across PySCF's library, all-electron bases hold 96% or more of a 1s orbital, and valence bases 94% or less."""

_FAMILIES = {
    # The bases whose ECP PySCF keeps under another name, by their names without punctuation.
    r"ccecp(he|reg|28|36)?(?:aug)?ccpv.z": r"ccecp\1",
    r"bfdv.z": "bfd",
    r"(?:aug)?ccp(?:wc)?v.zpp|minao": "cc-pvtz-pp",
    r"(?:ma)?def2m?(?:sv|tzv|qzv)p+d?": "def2-tzvp",
    r"qavgvszps": "ecp-q-vszp",
}


@contextlib.contextmanager
def basis_library() -> Iterator[None]:
    """Keeps PySCF's loaders from evaluating text, and from printing advice that does not apply here."""
    parsers = [x for x in (parse_nwchem, parse_nwchem_ecp, parse_cp2k) if not getattr(x, "DISABLE_EVAL", True)]
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()), contextlib.ExitStack() as stack:
        warnings.simplefilter("ignore")
        for parser in parsers:
            parser.DISABLE_EVAL = True
            stack.callback(setattr, parser, "DISABLE_EVAL", False)
        yield


def _from_library(load: Callable[[str], Any], name: str) -> Any:
    is_name = re.fullmatch(r"[\w+*(),@ .-]{1,80}", name, re.ASCII)
    if not is_name or any(os.path.isfile(x.split("@")[0]) for x in (name, re.sub("(?i)^unc", "", name))):
        return None
    try:
        with basis_library():
            return load(name) or None
    except LIBRARY_ERRORS:
        return None


def load_basis(name: str, symbol: str) -> Any:
    """An element's shells in a basis of PySCF's library, or None. Texts and files are not taken."""
    return _from_library(lambda name: gto.format_basis({symbol: name})[symbol], name)


def load_ecp(name: str, symbol: str) -> Any:
    return _from_library(lambda name: gto.basis.load_ecp(name, symbol), name)


def load_pseudopotential(name: str, symbol: str) -> Any:
    return _from_library(lambda name: gto.format_pseudo({symbol: name})[symbol], name)


def matching_ecp(basis: str, symbol: str) -> str | None:
    """The name of the ECP that an element's basis was made for, if PySCF has it."""
    basis = re.sub("(?i)^unc[-_]?", "", basis.split("@")[0])
    plain = re.sub("[-_ ]", "", basis.lower())
    relatives = (match.expand(ecp) for family, ecp in _FAMILIES.items() if (match := re.fullmatch(family, plain)))
    if plain == "minao" and not lacks_core(load_basis(basis, symbol) or [], symbol):
        return None
    return next((name for name in (basis, *relatives) if load_ecp(name, symbol)), None)


def lacks_core(shells: list, symbol: str) -> bool:
    """Whether these functions cannot hold the element's 1s electrons, whatever the basis is called."""
    if (charge := elements.charge(symbol)) <= 2:
        return False
    radii = np.geomspace(1e-5, 40, 400)[:, None]
    functions = [np.zeros_like(radii)]
    for angular, *rows in shells:
        if angular == 0:
            primitives = np.array([row for row in rows if np.ndim(row)], dtype=float)
            functions.append(np.exp(-primitives[:, 0] * radii**2) * primitives[:, 0] ** 0.75 @ primitives[:, 1:])
    # On a logarithmic grid, the weight of a point is r³.
    span, slater = np.hstack(functions) * radii**1.5, (np.exp(-(charge - 0.3) * radii) * radii**1.5).ravel()
    span /= np.maximum(np.linalg.norm(span, axis=0), 1e-300)
    return bool(slater @ span @ np.linalg.lstsq(span, slater, rcond=1e-5)[0] < HAS_CORE * slater @ slater)


def shells_of(mol: Any, atom: int) -> list:
    """In the form that `load_basis` gives."""
    return [
        [mol.bas_angular(shell), *np.column_stack([mol.bas_exp(shell), mol.bas_ctr_coeff(shell)]).tolist()]
        for shell in mol.atom_shell_ids(atom)
    ]


def basis_name(mol: Any, atom: int) -> str | None:
    basis = mol.basis
    if isinstance(basis, dict):
        by_label = {str(label).upper(): value for label, value in basis.items()}
        labels = mol.atom_symbol(atom).upper(), mol.atom_pure_symbol(atom).upper(), "DEFAULT"
        basis = next((by_label[label] for label in labels if label in by_label), None)
    return basis if isinstance(basis, str) else None


def check_cores(mol: Any, warn: Callable[[str], None]) -> None:
    """Warn of atoms that have core electrons for which their basis has no functions."""
    for atom in {mol.atom_symbol(atom): atom for atom in range(mol.natm)}.values():
        if elements.is_ghost_atom(mol.atom_symbol(atom)) or not mol.atom_nshells(atom):
            continue
        symbol, name = mol.atom_pure_symbol(atom), basis_name(mol, atom)
        ecp = matching_ecp(name, symbol) if name else None
        removed = elements.charge(symbol) - mol.atom_charge(atom)
        if ecp and removed < (core := load_ecp(ecp, symbol)[0]):
            warn(
                f"the basis {name} of {symbol} is made for an ECP that replaces {core} electrons, and the molecule has "
                f"{'a smaller one' if removed else 'none'}, so the energy is wrong. Pass ecp={{{symbol!r}: {ecp!r}}}."
            )
        elif not removed and lacks_core(shells_of(mol, atom), symbol):
            warn(
                f"the basis of {symbol} has no functions for its core electrons, so the energy is wrong. Give the "
                "molecule the ECP (ecp=) or pseudopotential (pseudo=) of this basis, or use an all-electron basis."
            )
