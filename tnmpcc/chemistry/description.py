"""What a molecule and its mean field are, as words and as plain data for a result."""

from __future__ import annotations

from collections import Counter
from typing import Any

from .basis import basis_name, entry_for, real_atoms


def formula(mol: Any) -> str:
    """Return the sum formula of the real atoms, in Hill's order."""
    counts = Counter(mol.atom_pure_symbol(atom) for atom in real_atoms(mol))
    in_hill_order = sorted(counts, key=lambda symbol: ("C" not in counts or symbol not in "CH", symbol))
    return "".join(f"{symbol}{counts[symbol] if counts[symbol] > 1 else ''}" for symbol in in_hill_order)


def cores(mol: Any) -> dict[str, dict[str, Any]]:
    """Return the name of each element's ECP or pseudopotential, and the number of electrons that it replaces."""
    found = {}
    for atom in real_atoms(mol):
        source = entry_for(mol.ecp or None, mol, atom) or entry_for(mol.pseudo or None, mol, atom)
        electrons = int(mol.atom_nelec_core(atom))
        if source and (electrons or mol.pseudo):
            name = source if isinstance(source, str) else "from a file"
            found[mol.atom_symbol(atom)] = {"name": name, "electrons": electrons}
    return found


def basis_in_words(mol: Any) -> str:
    """Return the name of the basis, or of each element's if they differ."""
    names = {mol.atom_symbol(atom): basis_name(mol, atom) or "custom" for atom in real_atoms(mol)}
    if len(set(names.values())) == 1:
        return names.popitem()[1]
    return ",".join(f"{label}={name}" for label, name in names.items())


def hamiltonian(mf: Any) -> dict[str, Any]:
    """Return whether a mean field has X2C, and the dielectric constant of its solvent, if it has one."""
    solvent = getattr(mf, "with_solvent", None)
    return {"x2c": bool(getattr(mf, "with_x2c", None)), "solvent": solvent and getattr(solvent, "eps", None)}


def hamiltonian_in_words(described: dict[str, Any]) -> list[str]:
    """Return a phrase for each addition to the plain Hamiltonian that `hamiltonian` has found."""
    phrases = ["scalar X2C"] if described["x2c"] else []
    if described["solvent"]:
        phrases.append(f"a solvent of dielectric constant {described['solvent']:g}")
    return phrases
