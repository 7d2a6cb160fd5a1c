"""The command line's molecule: its charge and spin, and each element's basis and ECP."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from functools import cache
from typing import Any

from pyscf import gto

from ..chemistry.auxiliary import check_shapes, default_auxbasis
from ..chemistry.basis import has_d_functions, lacks_core, matching_ecp
from ..chemistry.basis_files import Block, read_basis_file
from ..chemistry.library import load_basis, load_ecp, load_pseudopotential
from ..chemistry.xyz import Atom
from ..chemistry.xyz.comment import Comment
from ..errors import InputError, warn_caller
from .values import DEFAULT

Names = Mapping[str, str]
"""Of bases, ECPs or their files, by element or as the default."""


def chosen_charge(given: int | None, comment: Comment) -> int:
    if None not in (given, comment.charge) and given != comment.charge:
        raise InputError(
            f"--charge {given} conflicts with the charge {comment.charge} in the comment line. Drop one of them."
        )
    return (comment.charge or 0) if given is None else given


def chosen_spin(given: int | None, comment: Comment, mol: Any) -> int:
    """2S, from the flag or else from the comment line."""
    electrons, source = mol.nelectron, comment.statement if given is None else f"--spin {given}"
    if given is not None and comment.spins and abs(given) not in comment.spins:
        raise InputError(f"--spin {given} conflicts with {comment.statement} in the comment line. Drop one of them.")
    spin = comment.spin(electrons) if given is None else given
    if electrons % 2 and not source:
        raise InputError(
            f"the molecule has an odd number of electrons ({electrons}). Check --charge, or pass --spin 1 for a "
            "doublet."
        )
    if (spin - electrons) % 2 or abs(spin) > min(electrons, 2 * mol.nao - electrons):
        raise InputError(
            f"{source} is not possible with {electrons} electrons in {mol.nao} orbitals. Check --charge, and --spin, "
            "which is the number of unpaired electrons."
        )
    if doubt := comment.doubt(mol.charge, spin):
        warn_caller(doubt)
    return spin


def build_molecule(
    atoms: list[Atom], basis: str | Names, charge: int, ecp: Names | None = None, *, cartesian: bool = False
) -> Any:
    """A molecule of the lowest spin, with the ECPs that belong to its basis. Its log goes to standard error."""
    library, basis = _Library(), {DEFAULT: basis} if isinstance(basis, str) else basis
    labels = list(dict.fromkeys(label for label, _ in atoms))
    shells = {label: library.basis(basis, label, "--basis") for label in labels}
    cores: dict[str, dict] = {"ecp": {}, "pseudo": {}}
    for symbol in (label for label in labels if not label.startswith("GHOST-")):
        if found := library.core(symbol, _name(basis, symbol) or "", ecp or {}):
            cores[found[0]][symbol] = found[1]
    uniform = basis[DEFAULT] if all(x == basis.get(DEFAULT) for x in shells.values()) else None
    cartesian = _is_cartesian(library.blocks, is_asked_for=cartesian)
    mol = gto.Mole(atom=atoms, basis=uniform or shells, cart=cartesian, spin=None, verbose=0, **cores)
    mol.stdout = sys.stderr
    mol.build(dump_input=False, parse_arg=False)
    electrons = mol.nelectron - charge
    if not 0 < electrons <= 2 * mol.nao:
        raise InputError(f"charge {charge} leaves {electrons} electrons for {mol.nao} orbitals. Check --charge.")
    mol.charge, mol.spin = charge, electrons % 2
    return mol


def _is_cartesian(blocks: Mapping[str, Block], *, is_asked_for: bool) -> bool:
    """By the flag, or else by the files. All functions of a molecule are of one kind."""
    shapes = {symbol: block.shapes for symbol, block in blocks.items() if has_d_functions(block.shells[symbol])}
    cartesian = [symbol for symbol, said in shapes.items() if "cartesian" in said]
    if is_asked_for:
        if spherical := [symbol for symbol, said in shapes.items() if "spherical" in said]:
            warn_caller(f"--cartesian overrides the basis file, which asks for spherical functions on {spherical[0]}")
        return True
    if cartesian and (others := [symbol for symbol, said in shapes.items() if said != {"cartesian"}]):
        raise InputError(
            f"the basis file asks for cartesian functions on {cartesian[0]}, but {others[0]} has spherical ones, and "
            "all must be of one kind. Pass --cartesian, or mark the file as spherical."
        )
    return bool(cartesian)


def chosen_auxbasis(mol: Any, names: Names) -> dict[str, Any] | None:
    """A value for MPCC's `auxbasis`. Elements that are not named keep their default."""
    if not names:
        return None
    labels, library = dict.fromkeys(map(mol.atom_symbol, range(mol.natm))), _Library()
    defaults = {} if DEFAULT in names else default_auxbasis(mol, for_correlation=True)
    chosen = {x: library.basis(names, x, "--auxbasis") if _name(names, x) else defaults[x] for x in labels}
    check_shapes(mol, library.blocks, warn_caller)
    return chosen


def _name(names: Names, label: str) -> str | None:
    return names.get(label.removeprefix("GHOST-"), names.get(DEFAULT))


class _Library:
    """PySCF's library, and the user's files."""

    def __init__(self) -> None:
        self._read = cache(read_basis_file)
        self.blocks: dict[str, Block] = {}
        """Where each element's functions have come from."""

    def basis(self, names: Names, label: str, flag: str) -> Any:
        """A name that PySCF knows, or the shells from a file."""
        symbol, name = label.removeprefix("GHOST-"), _name(names, label)
        if name is None:
            raise InputError(f"{flag} names no basis for {symbol}. Add {symbol}=NAME, or a default for all others.")
        if os.path.isfile(name):
            if block := self._read(name).block(symbol, for_fitting=flag == "--auxbasis"):
                return self.blocks.setdefault(symbol, block).shells[symbol]
            raise InputError(f"the file {name} has no functions for {symbol}. Add {flag} {symbol}=NAME.")
        if (shells := load_basis(name, symbol)) is None:
            raise InputError(
                f"the basis {name[:80]!r} is unknown, or has no functions for {label}. Check the name, or give this "
                f"element another basis with {flag} {symbol}=NAME."
            )
        self.blocks[symbol] = Block(name, {symbol: shells})
        return name

    def core(self, symbol: str, basis: str, names: Names) -> tuple[str, Any] | None:
        """The attribute of the molecule that gets this element's ECP or pseudopotential, and its value."""
        named = _name(names, symbol)
        if named and (found := self._core_named(named, symbol)):
            return found
        if named and named.lower() != "none" and (symbol in names or not self._is_core_library(named)):
            raise InputError(f"the ECP {named[:80]!r} is unknown, or has no entry for {symbol}. Check --ecp.")
        own = basis if os.path.isfile(basis) else matching_ecp(basis, symbol)
        if own and (named or "").lower() != "none" and (found := self._core_named(own, symbol)):
            return found
        is_gth = not os.path.isfile(basis) and "gth" in basis.lower()
        if lacks_core(self.blocks[symbol].shells[symbol], symbol) or (is_gth and not named):
            example = "gth-hf-rev" if is_gth else f"{symbol}={own or 'NAME'}"
            raise InputError(
                f"{basis} is a valence basis for {symbol}, and needs the ECP or pseudopotential that it was made for. "
                f"Name that with --ecp {example}, or use an all-electron basis."
            )
        return None

    def _core_named(self, name: str, symbol: str) -> tuple[str, Any] | None:
        if os.path.isfile(name):
            return ("ecp", ecp) if (ecp := self._read(name).ecps.get(symbol)) else None
        if name.lower().startswith("gth"):
            return ("pseudo", name) if load_pseudopotential(name, symbol) else None
        return ("ecp", name) if load_ecp(name, symbol) else None

    def _is_core_library(self, name: str) -> bool:
        """A default need not cover the light elements, but must cover some."""
        return os.path.isfile(name) or any(
            self._core_named(name, x) for x in ("C", "Li", "Cl", "Cu", "Sr", "I", "Au", "U")
        )
