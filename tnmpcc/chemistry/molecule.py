"""A molecule from a file: its charge and spin, and each element's basis and ECP."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable, Mapping
from functools import cache, partial
from numbers import Integral
from typing import Any

from pyscf import gto

from ..errors import InputError, flags_as_arguments, warn_caller
from .auxiliary import check_shapes, default_auxbasis
from .basis import entry_for, has_d_functions, lacks_core, matching_ecp, real_atoms
from .basis_files import FORMATS, Block, read_basis_file
from .library import load_basis, load_ecp, load_pseudopotential
from .xyz import Atom, Geometry, read_geometry
from .xyz.comment import Comment
from .xyz.names import element

DEFAULT = "default"
Names = Mapping[str, str]
"""Bases or ECPs are given by their names or the paths of their files, for each element or as the default."""
_PYSCFS_OPTIONS = "symmetry", "symmetry_subgroup", "max_memory", "verbose", "output"


def read_molecule(
    path: str | os.PathLike,
    basis: Any,
    *,
    charge: int | None = None,
    spin: int | None = None,
    ecp: Any = None,
    cartesian: bool = False,
    unit: str | None = None,
    frame: int | None = None,
    input_format: str | None = None,
    basis_format: str | None = None,
    **options: Any,
) -> Any:
    """Build a PySCF molecule from a geometry file as the command does, with its charge and spin and the basis's ECP.

    Args:
        path: The file. Nothing in it is evaluated, and neither is anything in a basis file.
        basis: A name or a basis file; or one for each element, as a dict or as "cc-pvdz,I=cc-pvdz-pp".
        charge: The default is the file's, or else zero. One that contradicts the file is refused.
        spin: The number of unpaired electrons, 2S, likewise.
        ecp: ECPs or GTH pseudopotentials, in the same forms as `basis`. By default, the basis brings its own.
        cartesian: Take cartesian functions (6d, 10f), even if the basis file does not ask for them.
        unit: As for `read_xyz`.
        frame: As for `read_xyz`.
        input_format: The format of the file: "xyz", or one that ASE reads for us, such as "sdf". By default the file's
            extension tells it.
        basis_format: The format of the basis and ECP files, such as "turbomole". By default their extensions tell it.
        **options: Any of PySCF's `symmetry`, `symmetry_subgroup`, `max_memory`, `verbose` and `output`.

    Returns:
        A `pyscf.gto.Mole`.

    Raises:
        InputError: The file or the basis cannot be used, or the charge or the spin is impossible or unclear.
    """
    for name in options.keys() - _PYSCFS_OPTIONS:
        raise InputError(f"read_molecule has no option {name!r}. Of PySCF's, it takes {', '.join(_PYSCFS_OPTIONS)}.")
    check_whole_numbers(charge=charge, spin=spin)
    with flags_as_arguments():
        geometry = read_geometry(path, frame, unit, input_format)
        mol = molecule_of(
            geometry, as_names(basis), as_names(ecp or {}), charge, spin, cartesian=cartesian, basis_format=basis_format
        )
    return mol.set(**{"verbose": gto.Mole.verbose} | options).build(dump_input=False, parse_arg=False)


def check_whole_numbers(**values: Any) -> None:
    """Refuse any of these charges and spins that is neither a whole number nor None."""
    for name, value in values.items():
        if not isinstance(value, Integral | None) or isinstance(value, bool):
            raise InputError(f"{name} must be a whole number, not {value!r}")


def molecule_of(
    geometry: Geometry,
    basis: Names,
    ecp: Names,
    charge: int | None,
    spin: int | None,
    *,
    cartesian: bool,
    basis_format: str | None,
) -> Any:
    """Build the molecule of a file's geometry. The `charge` and the `spin` are None unless the user has given them."""
    atoms, comment = geometry
    for name, hint in comment.open_hints.items():
        if {"charge": charge, "spin": spin}[name] is None:
            if hint.value is None:
                raise InputError(f"the {name} is unclear: {hint.words}. Pass --{name}.")
            raise InputError(f"{hint.words}. Pass --{name} {hint.value} if that is meant, or else --{name} 0.")
    mol = build_molecule(
        atoms, basis, _chosen_charge(charge, comment), ecp, cartesian=cartesian, basis_format=basis_format
    )
    mol.spin = _chosen_spin(spin, comment, mol)
    return mol


def by_element(text: str) -> dict[str, str]:
    """Parse "cc-pvdz,I=cc-pvdz-pp". A name without an element is the default, and brackets may hold commas."""
    names: dict[str, str] = {}
    for part in re.split(r",(?![^()]{0,40}\))", text):
        key, equals, name = (piece.strip() for piece in part.rpartition("="))
        symbol = _key(key) if equals else DEFAULT
        if not (name and symbol):
            raise InputError(f"{part[:80]!r} is neither a name nor ELEMENT=NAME, as in cc-pvdz,I=cc-pvdz-pp")
        if symbol in names:
            raise InputError(f"{text[:80]!r} has two names for {'the default' if symbol == DEFAULT else symbol}")
        names[symbol] = name
    return names


def _key(text: str) -> str | None:
    """Return an element's symbol or `DEFAULT`, from any mix of small and capital letters."""
    if text.lower() == DEFAULT:
        return DEFAULT
    return text.title() if text.isalpha() and element(text) == text.title() else None


def as_names(given: Any) -> Names:
    """Return a basis or an ECP by element, from any of the forms that `read_molecule` takes."""
    if isinstance(given, str):
        return by_element(given)
    names = {}
    for key, name in given.items() if isinstance(given, Mapping) else [(DEFAULT, given)]:
        symbol = _key(str(key))
        if symbol is None or symbol in names or not isinstance(name, str | os.PathLike):
            raise InputError(
                f"a basis or an ECP must be a name, a file, or a dict of those by element, not {given!r:.80}"
            )
        names[symbol] = os.fspath(name)
    return names


def _chosen_charge(given: int | None, comment: Comment) -> int:
    if None not in (given, comment.charge) and given != comment.charge:
        raise InputError(f"--charge {given} conflicts with the charge {comment.charge} in the file. Drop one of them.")
    return (comment.charge or 0) if given is None else given


def _chosen_spin(given: int | None, comment: Comment, mol: Any) -> int:
    """Return 2S, as the user or else the file gives it."""
    electrons = mol.nelectron
    source = comment.statement if given is None else f"--spin {given}"
    if given is not None and comment.spins and abs(given) not in comment.spins:
        raise InputError(f"--spin {given} conflicts with {comment.statement} in the file. Drop one of them.")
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
    return spin


def build_molecule(
    atoms: list[Atom],
    basis: str | Names,
    charge: int,
    ecp: Names | None = None,
    *,
    cartesian: bool = False,
    basis_format: str | None = None,
) -> Any:
    """Return a molecule of the lowest spin, with the ECPs that belong to its basis."""
    library = _Library(basis_format)
    basis = {DEFAULT: basis} if isinstance(basis, str) else basis
    labels = list(dict.fromkeys(label for label, _ in atoms))
    shells = {label: library.basis(basis, label, "--basis") for label in labels}
    cores: dict[str, dict] = {"ecp": {}, "pseudo": {}}
    for symbol in (label for label in labels if not label.startswith("GHOST-")):
        if found := library.core(symbol, _name(basis, symbol) or "", ecp or {}):
            cores[found[0]][symbol] = found[1]
    uniform = basis[DEFAULT] if all(x == basis.get(DEFAULT) for x in shells.values()) else None
    cartesian = _is_cartesian(library.blocks, is_asked_for=cartesian)
    mol = gto.Mole(atom=atoms, basis=uniform or shells, cart=cartesian, spin=None, verbose=0, **cores)
    mol.build(dump_input=False, parse_arg=False)
    electrons = mol.nelectron - charge
    is_proton = labels == ["H"] and len(atoms) == charge == 1  # It has no electrons, but takes part in reactions.
    if not (is_proton or 0 < electrons <= 2 * mol.nao):
        raise InputError(f"charge {charge} leaves {electrons} electrons for {mol.nao} orbitals. Check --charge.")
    mol.charge = charge
    mol.spin = electrons % 2
    return mol


def _is_cartesian(blocks: Mapping[str, Block], *, is_asked_for: bool) -> bool:
    """Return whether the flag or the basis files ask for cartesian functions, which all atoms must then have."""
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


def chosen_auxbasis(mol: Any, names: Names, basis_format: str | None = None) -> dict[str, Any] | None:
    """Return a value for MPCC's `auxbasis`. Elements that are not named keep their default."""
    if not names:
        return None
    labels = dict.fromkeys(map(mol.atom_symbol, range(mol.natm)))
    library = _Library(basis_format)
    defaults = {} if DEFAULT in names else default_auxbasis(mol, for_correlation=True)
    chosen = {x: library.basis(names, x, "--auxbasis") if _name(names, x) else defaults[x] for x in labels}
    check_shapes(mol, library.blocks, warn_caller)
    return chosen


def _name(names: Names, label: str) -> str | None:
    return names.get(label.removeprefix("GHOST-"), names.get(DEFAULT))


class _Library:
    """Bases and ECPs are looked up here, in PySCF's library and in the user's files."""

    def __init__(self, basis_format: str | None):
        if basis_format not in (None, *FORMATS):
            raise InputError(f"--basis-format must be one of {', '.join(FORMATS)}, not {basis_format!r}.")
        self._read = cache(partial(read_basis_file, format=basis_format))
        self.blocks: dict[str, Block] = {}
        """Each element maps to the block that its functions have come from."""

    def basis(self, names: Names, label: str, flag: str) -> Any:
        """Return an atom's basis as a name that PySCF knows, or as the shells from a file."""
        symbol = label.removeprefix("GHOST-")
        name = _name(names, label)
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
        """Return the attribute of the molecule that gets this element's ECP or pseudopotential, and its value."""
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
        """Return whether a name has an ECP for any element. A default ECP need not cover the light ones."""
        return os.path.isfile(name) or any(
            self._core_named(name, x) for x in ("C", "Li", "Cl", "Cu", "Sr", "I", "Au", "U")
        )


def moved_to(mol: Any, positions: Any) -> Any:
    """Return a copy of a molecule with its atoms at other positions, which are in bohr."""
    return mol.copy().set(unit="Bohr").set_geom_(positions)


def part_among_ghosts(mol: Any, atoms: Collection[int], charge: int) -> Any:
    """Return some atoms of a molecule in the basis of all, with the lowest spin. The others become ghosts."""
    real = set(real_atoms(mol))
    labels = [
        ("GHOST-" if atom in real and atom not in atoms else "") + mol.atom_symbol(atom) for atom in range(mol.natm)
    ]

    def by_label(given: Any, wanted: Iterable[int]) -> dict[str, Any]:
        return {labels[atom]: entry for atom in wanted if (entry := entry_for(given or None, mol, atom))}

    part = gto.Mole(atom=list(zip(labels, mol.atom_coords().tolist(), strict=True)), unit="Bohr", verbose=0)
    part.set(
        basis=by_label(mol.basis, range(mol.natm)), ecp=by_label(mol.ecp, atoms), pseudo=by_label(mol.pseudo, atoms)
    )
    part.set(charge=charge, spin=None, cart=mol.cart, nucmod=mol.nucmod, max_memory=mol.max_memory)
    return part.build(dump_input=False, parse_arg=False)
