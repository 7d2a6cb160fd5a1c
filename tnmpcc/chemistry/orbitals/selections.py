"""Orbitals that are chosen by their position in `mo_coeff`, and whether such a choice is well defined."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...sides import Sides, into_channels
from .fragments import Fragment, Orbitals
from .frozen import correlated_masks
from .matching import rotation_between

DEGENERATE = 1e-5
"""Orbital energies closer than this, in Eh, count as equal."""


def selections(frozen: Any, fragments: Sequence[Fragment], occupations: np.ndarray) -> list[dict[str, np.ndarray]]:
    """Return, for each channel, the columns that `frozen` and each `Orbitals` fragment pick."""
    masks = correlated_masks(frozen, occupations)
    picked = []
    for channel, mask in enumerate(masks):
        is_filled = occupations[channel] > 0
        columns = Sides(np.flatnonzero(mask & is_filled), np.flatnonzero(mask & ~is_filled))
        picked.append({"frozen": np.flatnonzero(~mask)})
        for number, fragment in enumerate(fragments):
            if isinstance(fragment, Orbitals):
                listed = into_channels(fragment.on_sides(len(masks)))[channel]
                parts = (side[[x for x in own if x < len(side)]] for side, own in zip(columns, listed, strict=True))
                picked[channel][f"fragment {number}"] = np.concatenate(list(parts))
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
    ours: np.ndarray, theirs: np.ndarray, occupations: np.ndarray, frozen: Any, fragments: Sequence[Fragment]
) -> bool:
    """Return whether the occupied columns, and each choice of columns, span one space in both sets of orbitals."""
    if ours.shape != theirs.shape:
        return False
    # The molecule may have moved in place already; the orbitals still know the old overlap.
    dual = np.linalg.pinv(theirs[0])
    overlap = dual.T @ dual
    channels = zip(ours, theirs, occupations, selections(frozen, fragments, occupations), strict=True)
    pairs = ((x[:, own], y[:, own]) for x, y, filled, picked in channels for own in (filled > 0, *picked.values()))
    return all(rotation_between(*pair, overlap) is not None for pair in pairs if pair[0].size)
