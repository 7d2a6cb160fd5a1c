"""Orbitals that are chosen by their position in `mo_coeff`, and whether such a choice is well defined."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .fragments import Fragment, Orbitals
from .frozen import correlated_mask
from .matching import rotation_between

DEGENERATE = 1e-5
"""Orbital energies closer than this, in Eh, count as equal."""


def selections(frozen: Any, fragments: Sequence[Fragment], mo_occ: np.ndarray) -> dict[str, np.ndarray]:
    """The columns that `frozen` and each `Orbitals` fragment pick."""
    correlated = correlated_mask(frozen, mo_occ)
    occ, vir = (np.flatnonzero(correlated & (np.asarray(mo_occ) == occupation)) for occupation in (2, 0))
    picked = {"frozen": np.flatnonzero(~correlated)}
    for number, fragment in enumerate(fragments):
        if isinstance(fragment, Orbitals):
            parts = (
                side[[x for x in listed if x < len(side)]]
                for side, listed in ((occ, fragment.occ), (vir, fragment.vir))
            )
            picked[f"fragment {number}"] = np.concatenate(list(parts))
    return picked


def check_degeneracies(fock: np.ndarray, picked: dict[str, np.ndarray], warn: Callable[[str], None]) -> None:
    """Warn of a choice that takes part of a degenerate set, within which an SCF's orbitals are arbitrary."""
    energies = fock.diagonal()
    # Localized orbitals can have equal energies too, but are no eigenvectors, and so are not arbitrary.
    canonical = np.flatnonzero(abs(fock - np.diag(energies)).max(axis=0) < 100 * DEGENERATE)
    canonical = canonical[np.argsort(energies[canonical], kind="stable")]
    levels = np.split(canonical, np.flatnonzero(np.diff(energies[canonical]) > DEGENERATE) + 1)
    for name, columns in picked.items():
        if split := [level for level in levels if 0 < np.isin(level, columns).sum() < len(level)]:
            sets = " and ".join(f"{sorted(level.tolist())} at {energies[level[0]]:.4f} Eh" for level in split[:4])
            warn(
                f"{name} splits the degenerate orbitals {sets} (columns of mo_coeff), so the energy depends on how "
                "the SCF happened to mix them, and on the molecule's orientation. Take all of a set, or none of it."
            )


def are_interchangeable(
    ours: np.ndarray, theirs: np.ndarray, overlap: np.ndarray, picked: Sequence[np.ndarray]
) -> bool:
    """Whether each choice of columns spans the same space in two sets of orbitals."""
    return all(rotation_between(ours[:, x], theirs[:, x], overlap) is not None for x in picked if len(x))
