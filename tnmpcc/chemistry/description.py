"""What a molecule is, as words and as plain data for a result."""

from __future__ import annotations

from collections import Counter
from typing import Any

from .basis import real_atoms


def formula(mol: Any) -> str:
    """Return the sum formula of the real atoms, in Hill's order."""
    counts = Counter(mol.atom_pure_symbol(atom) for atom in real_atoms(mol))
    in_hill_order = sorted(counts, key=lambda symbol: ("C" not in counts or symbol not in "CH", symbol))
    return "".join(f"{symbol}{counts[symbol] if counts[symbol] > 1 else ''}" for symbol in in_hill_order)


def cores(mol: Any) -> dict[str, dict[str, Any]]:
    """Return the name of each element's ECP or pseudopotential, and the number of electrons that it replaces."""
    sources = {**(mol.ecp or {}), **(mol.pseudo or {})}
    electrons = {mol.atom_symbol(atom): int(mol.atom_nelec_core(atom)) for atom in real_atoms(mol)}
    return {
        symbol: {"name": source if isinstance(source, str) else "from a file", "electrons": electrons[symbol]}
        for symbol, source in sources.items()
    }
