"""One screened pass over the three-centre integrals (P|μν), which are used a few P at a time and never stored."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from pyscf import gto, lib, scf
from pyscf.gto import moleintor

from ..executor.backends.products import multiply_stacks
from ..executor.threads import in_parallel, single_blas, thread_count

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
PIECE_BYTES = 8e6
"""Matrices of this many bytes are transformed together. More would leave the cache, and take new pages each time."""
STRIP = 64
"""A symmetric block is computed in strips of this many rows, each as far as the diagonal."""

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
    at_once = max(min(int(block_bytes / thread_count() / (8 * size**2)), auxmol.nao // LEAST_BLOCKS), 1)
    adding = threading.Lock()

    def transform(matrices: np.ndarray, first: int) -> None:
        halves, row = dict[int, np.ndarray](), first - ends[shells.start]
        for sides, (left, right), out in zip(blocks, ordered, raw, strict=True):
            if id(sides[0]) not in halves:
                halves[id(sides[0])] = half_transformed(matrices, left)
            finish = lower_triangles if sides[0] is sides[1] else _rectangles
            finish(halves[id(sides[0])], right, out[row : row + len(matrices)])
        if weights is not None:
            own = weights[None, first : first + len(matrices)]
            with adding:
                multiply_stacks(own, matrices.reshape(len(matrices), -1), coulomb, adds=True)

    pairs.in_pieces(transform, shells, lambda shell: ends[shell] // at_once)
    back = np.argsort(pairs.order)
    return raw if weights is None else [*raw, coulomb.reshape(size, size)[np.ix_(back, back)]]


def columns_of(sides: Sides) -> int:
    rows, columns = (side.shape[1] for side in sides)
    return rows * (rows + 1) // 2 if sides[0] is sides[1] else rows * columns


def half_transformed(matrices: np.ndarray, left: np.ndarray) -> np.ndarray:
    halves = np.empty((len(matrices), *left.T.shape))
    multiply_stacks(left.T[None], matrices, halves)
    return halves


def _rectangles(halves: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    count = len(halves) * halves.shape[1]
    multiply_stacks(halves.reshape(count, len(right)), right, out.reshape(count, right.shape[1]))


def lower_triangles(halves: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    size = right.shape[1]
    squares = np.empty((len(halves), size, size))
    for first in range(0, size, STRIP):
        last = min(first + STRIP, size)
        multiply_stacks(halves[:, first:last], right[None, :, :last], squares[:, first:last, :last])
    if out.size:
        lib.pack_tril(squares, out=out)


class ShellPairs:
    """The pairs of shells that matter to some orbitals. The compact shells come first, so that their pairs adjoin."""

    def __init__(self, mol: Any, auxmol: Any, orbitals: Sequence[np.ndarray]):
        shells = np.argsort([mol.bas_exp(shell).min() < TIGHT for shell in range(mol.nbas)], kind="stable")
        functions = np.split(np.arange(mol.nao), mol.ao_loc[1:-1])
        self.order = np.concatenate([functions[shell] for shell in shells])
        """The basis functions lie in this order in `matrices`."""
        self._name, self._first_auxiliary = "int3c2e_cart" if mol.cart else "int3c2e_sph", mol.nbas
        self._basis = gto.conc_env(mol._atm, mol._bas[shells], mol._env, auxmol._atm, auxmol._bas, auxmol._env)
        self._basis[2][gto.PTR_EXPCUTOFF] = PRIMITIVE_CUTOFF
        self._ends = moleintor.make_loc(self._basis[1], self._name)
        self._tables = moleintor.make_cintopt(self._basis[0], self._basis[1][: mol.nbas], self._basis[2], self._name)
        largest = np.maximum.reduceat(abs(np.hstack(orbitals)).max(axis=1, initial=0.0), mol.ao_loc[:-1])
        bounds = scf.hf.SCF(mol).init_direct_scf().q_cond * np.outer(largest, largest)
        self.kept = list(self._runs(bounds[np.ix_(shells, shells)]))
        """Ranges of row shells, each with a range of column shells."""
        self._memory = threading.local()

    def _runs(self, bounds: np.ndarray) -> Iterator[tuple[int, int, int, int]]:
        starts = np.unique(self._ends[: len(bounds)] // GROUP, return_index=True)[1]
        matter = np.maximum.reduceat(np.maximum.reduceat(bounds, starts, axis=0), starts, axis=1) >= NEGLIGIBLE
        edges = [*starts.tolist(), len(bounds)]
        for row in range(len(starts)):
            for is_kept, group in itertools.groupby(range(row + 1), key=matter[row].__getitem__):
                if is_kept:
                    columns = list(group)
                    yield edges[row], edges[row + 1], edges[columns[0]], edges[columns[-1] + 1]

    def in_pieces(
        self, work: Callable[[np.ndarray, int], None], shells: Iterable[int], batch_of: Callable[[int], Any]
    ) -> None:
        """`work` gets (P|μν) for a few P, and the first of those. Each batch of adjoining shells goes to one thread."""
        ends = self._ends[self._first_auxiliary :] - (size := self._ends[self._first_auxiliary])
        step = max(int(PIECE_BYTES / (8 * int(size) ** 2)), 1)

        def take(batch: list[int]) -> None:
            matrices = self.matrices(range(batch[0], batch[-1] + 1))
            for start in range(0, len(matrices), step):
                work(matrices[start : start + step], ends[batch[0]] + start)

        with single_blas():
            in_parallel(take, [list(batch) for _, batch in itertools.groupby(shells, key=batch_of)])

    def matrices(self, shells: range) -> np.ndarray:
        """(P|μν) for the P of some shells. The next call in this thread overwrites them."""
        ends, offset = self._ends, self._first_auxiliary
        count, size = ends[offset + shells.stop] - ends[offset + shells.start], ends[offset]
        if len(getattr(self._memory, "matrices", ())) < count:
            self._memory.matrices = None
            self._memory.matrices = np.zeros((count, size, size))
        matrices = self._memory.matrices[:count]
        for run in self.kept:
            where = (*run, offset + shells.start, offset + shells.stop)
            block = moleintor.getints3c(self._name, *self._basis, where, ao_loc=ends, cintopt=self._tables).T
            rows, columns = slice(ends[run[0]], ends[run[1]]), slice(ends[run[2]], ends[run[3]])
            matrices[:, columns, rows], matrices[:, rows, columns] = block, block.mT
        return matrices
