"""Orbitals sampled on a coarse Becke grid."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

_LADDER = [(8, 14), (10, 26), (12, 38), (14, 50), (20, 86), (30, 146), (45, 302)]
"""A heavy atom has so many radial and angular points. Hydrogen and helium get two thirds of the radial ones."""


def sample_orbitals(mol: Any, orbitals: Sequence[np.ndarray], points: int) -> list[np.ndarray]:
    """Return each set of orbitals on the coarsest grid with that many points, times the fourth root of the weights."""
    blocks = (values * abs(weights[:, None]) ** 0.25 for _, weights, values in grid_blocks(mol, points))
    samples = [[block @ coefficients for coefficients in orbitals] for block in blocks]
    return [np.concatenate(parts) for parts in zip(*samples, strict=True)]


def grid_blocks(mol: Any, points: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield positions, weights and basis functions' values in blocks, on the coarsest grid with that many points."""
    from pyscf.dft import gen_grid  # slow to import, and only CP needs it

    symbols = [mol.atom_symbol(atom) for atom in range(mol.natm)]
    light = {mol.atom_symbol(atom) for atom in range(mol.natm) if mol.atom_pure_symbol(atom) in ("H", "He")}
    for radial, angular in _LADDER:
        shape = {symbol: (2 * radial // 3 if symbol in light else radial, angular) for symbol in symbols}
        if sum(shape[symbol][0] * angular for symbol in symbols) >= points:
            break
    grid = gen_grid.Grids(mol).set(atom_grid=shape, prune=None, verbose=0, alignment=0).build(sort_grids=False)
    at_once = int(np.clip(2 * mol.nao, 256, 2048))
    for start in range(0, len(grid.weights), at_once):
        part = slice(start, start + at_once)
        yield grid.coords[part], grid.weights[part], mol.eval_gto("GTOval", grid.coords[part])
