"""Atomic valence active spaces (Sayfutyarova, Sun, Chan and Knizia), with reference orbitals chosen by index.

PySCF's own AVAS matches labels as regular expressions, which goes wrong for ghosts, named atoms, ECPs and
cartesian bases.
"""

from __future__ import annotations

import re
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto
from pyscf.data import elements

from ...errors import InputError
from ..basis import atoms_of_functions, lacks_core, matching_ecp
from ..library import load_basis
from .fragments import AVAS, check_range

FALLBACK = "ano"
"""This reference basis serves the elements that STO-3G lacks, from xenon on."""
_NOBLE_GASES = (2, 10, 18, 36, 54, 86, 118)
_D_BLOCKS = (range(21, 31), range(39, 49), range(57, 81), range(89, 113))
_LABEL = re.compile(r"(?:(\d{1,9})(?: |$))?(?:([A-Za-z]\S*)(?: |$))?(\d[a-z]\S*)?", re.ASCII)


class Function(NamedTuple):
    """One reference orbital."""

    atom: int
    shell: str
    component: str


class AtomicOrbitals:
    """The span of a fragment's atomic orbitals, as the molecule's orbitals see it. Its `bonds` are not followed."""

    def __init__(self, mol: Any, fragment: AVAS):
        atoms = _real_atoms(mol, fragment)
        labels = [_Label(text) for text in fragment.labels or ()]
        atoms = [atom for atom in atoms if not labels or any(label.names(mol, atom) for label in labels)]
        minimal = minimal_molecule(mol, atoms, fragment.minao) if atoms else None
        listed = minimal.ao_labels(fmt=False) if minimal else []
        functions = [Function(atoms[atom], shell, component) for atom, _, shell, component in listed]
        for label in labels:
            if not any(label.matches(mol, function) for function in functions):
                raise InputError(
                    f"the AVAS label {label.text!r} matches no {fragment.minao} orbital of the chosen atoms"
                )
        if labels:
            chosen = [n for n, x in enumerate(functions) if any(label.matches(mol, x) for label in labels)]
        else:
            chosen = [n for n, x in enumerate(functions) if x.shell in valence_shells(mol.atom_pure_symbol(x.atom))]
        if not chosen:
            raise InputError(f"the reference basis minao={fragment.minao!r} has no valence shell of the chosen atoms")
        assert minimal is not None
        self.functions = {functions[n] for n in chosen}
        self.atoms = {function.atom for function in self.functions}
        self.substituted = [symbol for symbol, name in minimal.basis.items() if name != fragment.minao]
        """`FALLBACK` stands in for these elements."""
        self._mol = mol
        self._minimal = minimal
        self._chosen = chosen
        self._atoms = atoms
        self._labels = labels

    def has(self, function: Function) -> bool:
        """Return whether the fragment's weight counts this function. Without labels, that includes its atoms' cores."""
        is_named = not self._labels or any(label.matches(self._mol, function) for label in self._labels)
        return function.atom in self._atoms and is_named

    @cached_property
    def _overlaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The overlaps of the reference orbitals with each other, and with the basis functions."""
        own = self._minimal.intor_symmetric("int1e_ovlp")[np.ix_(self._chosen, self._chosen)]
        return own, gto.intor_cross("int1e_ovlp", self._minimal, self._mol)[self._chosen]

    @cached_property
    def _projector(self) -> np.ndarray:
        return np.linalg.solve(np.linalg.cholesky(self._overlaps[0]), self._overlaps[1])

    def matrix(self, orbitals: np.ndarray) -> np.ndarray:
        """Return the projector on the reference between some orbitals. Its eigenvalues are their `weights`."""
        return (projected := self._projector @ orbitals).T @ projected

    def gradient(self, slope: np.ndarray) -> np.ndarray:
        """Return the nuclear gradient, from a symmetric slope by the `matrix` of the basis functions."""
        mol = self._mol
        minimal = self._minimal
        chosen = self._chosen
        fitted = np.linalg.solve(*self._overlaps)
        cross = gto.intor_cross("int1e_ipovlp", mol, minimal)[:, :, chosen] * (2 * slope @ fitted.T)
        own = minimal.intor("int1e_ipovlp")[:, chosen][:, :, chosen] * (2 * fitted @ slope @ fitted.T)
        gradient = np.zeros((mol.natm, 3))
        np.subtract.at(gradient, atoms_of_functions(mol), cross.sum(axis=2).T)
        np.add.at(gradient, np.take(self._atoms, atoms_of_functions(minimal)[chosen]), (cross.sum(1) + own.sum(2)).T)
        return gradient

    def weights(self, orbitals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights of the reference in combinations of these orbitals, largest first, and those."""
        _, singular_values, vectors = np.linalg.svd(self._projector @ orbitals, full_matrices=False)
        return singular_values**2, vectors.T


def valence_shells(symbol: str) -> set[str]:
    charge = elements.charge(symbol)
    period = 1 + sum(charge > noble for noble in _NOBLE_GASES)
    inner = {f"{period - 1}d"} if any(charge in block for block in _D_BLOCKS) else set()
    return {f"{period}s", f"{period}p"} | inner


class _Label:
    def __init__(self, text: str):
        self.text = text
        match = _LABEL.fullmatch(" ".join(text.split()))
        if not match or not any(match.groups()):
            raise InputError(f'the AVAS label {text!r} is not of the form "O 2p", "0 O 2pz" or "Fe"')
        self._atom, self._symbol, self._shell = match.groups()

    def names(self, mol: Any, atom: int) -> bool:
        symbols = mol.atom_symbol(atom).lower(), mol.atom_pure_symbol(atom).lower()
        return (not self._atom or int(self._atom) == atom) and (not self._symbol or self._symbol.lower() in symbols)

    def matches(self, mol: Any, function: Function) -> bool:
        shells = None, function.shell, function.shell + function.component
        return self.names(mol, function.atom) and self._shell in shells


def _real_atoms(mol: Any, fragment: AVAS) -> list[int]:
    atoms = range(mol.natm) if fragment.atoms is None else sorted(fragment.atoms)
    check_range(atoms, mol.natm, "fragment atom")
    real = [atom for atom in atoms if not elements.is_ghost_atom(mol.atom_symbol(atom))]
    if not real:
        raise InputError(f"the fragment atoms {list(atoms)} are all ghosts, which have no valence orbitals")
    return real


def minimal_molecule(mol: Any, atoms: list[int], minao: str) -> Any:
    """Return some atoms in the reference basis. Their shells are numbered as without an ECP, whatever the basis."""
    symbols = [mol.atom_pure_symbol(atom) for atom in atoms]
    basis = {}
    ecp = {}
    for symbol in dict.fromkeys(symbols):
        name = basis[symbol] = FALLBACK if minao == AVAS.minao and not load_basis(minao, symbol) else minao
        if core := matching_ecp(name, symbol):
            ecp[symbol] = core
        if (shells := load_basis(name, symbol)) is None or (not core and lacks_core(shells, symbol)):
            raise InputError(
                f"the reference basis minao={minao!r} is unknown or lacks {symbol}, or its core. Give minao (--minao) "
                f'an all-electron basis that has it, such as "{FALLBACK}", or leave the atom out of the fragment.'
            )
    geometry = [(symbol, mol.atom_coord(atom)) for symbol, atom in zip(symbols, atoms, strict=True)]
    minimal = gto.Mole(atom=geometry, unit="Bohr", basis=basis, ecp=ecp, spin=None, verbose=0)
    return minimal.build(parse_arg=False, dump_input=False)
