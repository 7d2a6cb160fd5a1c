"""One screened pass over the three-centre integrals (P|μν), which are used a few P at a time and never stored."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pyscf import gto, scf
from pyscf.gto import moleintor

from ..executor.products import multiply_stacks
from ..executor.threads import one_pool

NEGLIGIBLE = 1e-11
"""A pair of shells is dropped if it adds less than this to any J[Q,p,q], by the Schwarz inequality.

It is dropped for all P alike. The metric would amplify the error of dropping it for some, many thousand times.
"""
PRIMITIVE_CUTOFF = 36
"""libcint skips products of primitives below exp(-36), which is rounding."""
LEAST_BLOCKS = 20
TIGHT = 0.5
"""The smallest exponent of a shell that counts as compact."""
GROUP = 40
"""About so many functions are kept or dropped together."""

Sides = tuple[np.ndarray, np.ndarray]
"""The AO coefficients of the orbitals p and q of a block. If they are one object, the block is symmetric."""


def unfitted(
    mol: Any, auxmol: Any, shells: range, blocks: Sequence[Sides], weights: np.ndarray | None, block_bytes: float
) -> list[np.ndarray]:
    """(P|pq) as a matrix for each block, for the P of some shells; then Σ weights[P] (P|μν) over those, if asked for.

    Of a symmetric block, only the lower triangle is kept.
    """
    pairs, ends = ShellPairs(mol, auxmol, [side for sides in blocks for side in sides]), auxmol.ao_loc
    count, size = ends[shells.stop] - ends[shells.start], mol.nao
    raw = [np.empty((count, columns_of(sides))) for sides in blocks]
    coulomb, ordered = np.zeros((1, size * size)), [[side[pairs.order] for side in sides] for sides in blocks]
    at_once = max(min(int(block_bytes / (8 * size**2)), auxmol.nao // LEAST_BLOCKS), 1)
    with one_pool():
        for functions, matrices in pairs.matrices(shells, at_once):
            rows = slice(functions.start - ends[shells.start], functions.stop - ends[shells.start])
            halves: dict[int, np.ndarray] = {}
            for sides, (left, right), out in zip(blocks, ordered, raw, strict=True):
                if id(sides[0]) not in halves:
                    halves[id(sides[0])] = _times(matrices, left).mT.copy()
                block = _times(halves[id(sides[0])], right)
                out[rows] = _lower_triangles(block) if sides[0] is sides[1] else block.reshape(len(block), -1)
            if weights is not None:
                multiply_stacks(weights[None, functions], matrices.reshape(len(matrices), -1), coulomb, beta=1.0)
    back = np.argsort(pairs.order)
    return raw if weights is None else [*raw, coulomb.reshape(size, size)[np.ix_(back, back)]]


def columns_of(sides: Sides) -> int:
    rows, columns = (side.shape[1] for side in sides)
    return rows * (rows + 1) // 2 if sides[0] is sides[1] else rows * columns


def _times(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    out = np.empty((len(stack) * stack.shape[1], matrix.shape[1]))
    multiply_stacks(stack.reshape(-1, stack.shape[2]), matrix, out)
    return out.reshape(*stack.shape[:2], matrix.shape[1])


def _lower_triangles(stack: np.ndarray) -> np.ndarray:
    rows, columns = np.tril_indices(stack.shape[1])
    return stack[:, rows, columns]


class ShellPairs:
    """The pairs of shells that matter to some orbitals. The compact shells come first, so that their pairs adjoin."""

    def __init__(self, mol: Any, auxmol: Any, orbitals: Sequence[np.ndarray]):
        shells = np.argsort([mol.bas_exp(shell).min() < TIGHT for shell in range(mol.nbas)], kind="stable")
        functions = np.split(np.arange(mol.nao), mol.ao_loc[1:-1])
        self.order = np.concatenate([functions[shell] for shell in shells])
        """Of the basis functions in `matrices`."""
        self._name, self._first_auxiliary = "int3c2e_cart" if mol.cart else "int3c2e_sph", mol.nbas
        self._basis = gto.conc_env(mol._atm, mol._bas[shells], mol._env, auxmol._atm, auxmol._bas, auxmol._env)
        self._basis[2][gto.PTR_EXPCUTOFF] = PRIMITIVE_CUTOFF
        self._ends = moleintor.make_loc(self._basis[1], self._name)
        self._tables = moleintor.make_cintopt(self._basis[0], self._basis[1][: mol.nbas], self._basis[2], self._name)
        largest = np.maximum.reduceat(abs(np.hstack(orbitals)).max(axis=1, initial=0.0), mol.ao_loc[:-1])
        bounds = scf.hf.SCF(mol).init_direct_scf().q_cond * np.outer(largest, largest)
        self.kept = list(self._runs(bounds[np.ix_(shells, shells)]))
        """Ranges of row shells, each with a range of column shells."""

    def _runs(self, bounds: np.ndarray) -> Iterator[tuple[int, int, int, int]]:
        starts = np.unique(self._ends[: len(bounds)] // GROUP, return_index=True)[1]
        matter = np.maximum.reduceat(np.maximum.reduceat(bounds, starts, axis=0), starts, axis=1) >= NEGLIGIBLE
        edges = [*starts.tolist(), len(bounds)]
        for row in range(len(starts)):
            for is_kept, group in itertools.groupby(range(row + 1), key=matter[row].__getitem__):
                if is_kept:
                    columns = list(group)
                    yield edges[row], edges[row + 1], edges[columns[0]], edges[columns[-1] + 1]

    def matrices(self, shells: range, most: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Ranges of about `most` auxiliary functions, each with its (P|μν), which the next one overwrites."""
        ends, offset = self._ends, self._first_auxiliary
        size, auxiliary = ends[offset], ends[offset:] - ends[offset]
        batches = [list(group) for _, group in itertools.groupby(shells, key=lambda shell: auxiliary[shell] // most)]
        spans = [(batch[0], batch[-1] + 1) for batch in batches]
        memory = np.zeros((max((auxiliary[stop] - auxiliary[start] for start, stop in spans), default=0), size, size))
        for start, stop in spans:
            matrices = memory[: auxiliary[stop] - auxiliary[start]]
            for run in self.kept:
                where = (*run, offset + start, offset + stop)
                block = moleintor.getints3c(self._name, *self._basis, where, ao_loc=ends, cintopt=self._tables).T
                rows, columns = slice(ends[run[0]], ends[run[1]]), slice(ends[run[2]], ends[run[3]])
                matrices[:, columns, rows], matrices[:, rows, columns] = block, block.mT
            yield slice(auxiliary[start], auxiliary[stop]), matrices
