"""The one pass over the three-centre integrals (P|μν), which turns them into (P|pq) in any sets of orbitals.

The integrals over basis functions are computed a few P at a time, and are never stored.
"""

from __future__ import annotations

import itertools
import threading
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto, lib, scf
from pyscf.gto import moleintor

from ..executor import DiskArray
from ..executor.backends import NUMPY, Backend
from ..executor.backends.products import multiply_stacks
from ..executor.copies import copy_on
from ..executor.threads import in_parallel, single_blas, threads_within
from .tables import Table, write_rows

NEGLIGIBLE = 1e-11
"""A pair of shells is dropped if it adds less than this to any J[Q,p,q], by the Schwarz inequality.

It is dropped for all P alike. The metric would amplify the error of dropping it for some, many thousand times.
"""
PRIMITIVE_CUTOFF = 36
"""libcint skips products of primitives below exp(-36), which is rounding."""
LEAST_BATCHES = 20
"""The auxiliary functions are cut into at least so many batches, so that the threads end together."""
TIGHT = 0.5
"""A shell counts as compact if its smallest exponent is above this."""
GROUP = 40
"""About so many basis functions are kept or dropped together."""
BATCH_BYTES = 32e6
"""A thread holds at most about so many bytes of (P|μν)."""
PIECE_BYTES = 8e6
"""Matrices of this many bytes are transformed together. More would leave the cache, and take new pages each time."""
COPIES_OF_A_PIECE = 3
"""Transforming a piece takes so many times its memory."""
STRIP = 64
"""A symmetric block is computed in strips of this many rows, each as far as the diagonal."""


class Pairs(NamedTuple):
    """The pairs p q of a block, given by the coefficients of p and of q in the basis functions.

    If the two are one object, the block is symmetric, and a table lists only the pairs with p ≥ q.
    """

    left: np.ndarray
    right: np.ndarray

    @property
    def is_symmetric(self) -> bool:
        return self.left is self.right

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[1], self.right.shape[1]

    @property
    def columns(self) -> int:
        """The number of columns in a table of these pairs."""
        rows, columns = self.shape
        return rows * (rows + 1) // 2 if self.is_symmetric else rows * columns


class Request(NamedTuple):
    """A request asks a pass for (P|pq), with P over the auxiliary shells that the mask `shells` picks."""

    pairs: Pairs
    shells: np.ndarray

    def shape(self, auxmol: Any) -> tuple[int, int]:
        return int(np.diff(auxmol.ao_loc)[self.shells].sum()), self.pairs.columns


def least_buffer_bytes(mol: Any, auxmol: Any) -> int:
    """Return the memory that one thread of a pass needs at least, which is for the widest auxiliary shell."""
    widest = int(np.diff(auxmol.ao_loc).max(initial=1))
    return 8 * int(mol.nao) ** 2 * (widest + COPIES_OF_A_PIECE)


def fill_tables(
    mol: Any,
    auxmol: Any,
    requests: Sequence[Request],
    tables: Sequence[Table],
    buffer_bytes: float,
    weights: np.ndarray | None = None,
    backend: Backend = NUMPY,
) -> np.ndarray | None:
    """Fill a table for each request, on as many threads as have room in `buffer_bytes`.

    If there are `weights`, the result is the matrix Σ weights[P] (P|μν), summed over all P that were asked for. If the
    back end has a device with its own memory, the orbitals are applied there.
    """
    shell_pairs = ShellPairs(mol, auxmol, [orbitals for request in requests for orbitals in request.pairs])
    threads, batch_length, piece_length = _work_within(mol, auxmol, buffer_bytes)
    ends = auxmol.ao_loc
    targets = [
        _Target(request, table, ends, shell_pairs.order) for request, table in zip(requests, tables, strict=True)
    ]
    coulomb = np.zeros((1, mol.nao**2))
    adding = threading.Lock()

    def transform(shells: range) -> None:
        matrices = shell_pairs.matrices(shells)
        own_targets = [target for target in targets if target.request.shells[shells.start]]
        if backend.has_own_memory:
            _transform_on_device(backend, matrices, own_targets, shells.start)
        else:
            for start in range(0, len(matrices), piece_length):
                _transform_piece(matrices[start : start + piece_length], own_targets, shells.start, start)
        if weights is not None:
            own_weights = weights[None, ends[shells.start] : ends[shells.stop]]
            with adding:
                multiply_stacks(own_weights, matrices.reshape(len(matrices), -1), coulomb, adds=True)

    with single_blas():
        in_parallel(transform, list(_batches(requests, ends, batch_length)), threads)
    back = np.argsort(shell_pairs.order)
    return None if weights is None else coulomb.reshape(mol.nao, mol.nao)[np.ix_(back, back)]


def _work_within(mol: Any, auxmol: Any, buffer_bytes: float) -> tuple[int, int, int]:
    """Return the number of threads, and the numbers of matrices (P|μν) in a batch and in a piece, for this memory."""
    least_bytes = least_buffer_bytes(mol, auxmol)
    threads = threads_within(buffer_bytes, least_bytes)
    matrix_bytes = 8 * mol.nao**2
    further_matrices = max(buffer_bytes / threads - least_bytes, 0) / matrix_bytes
    batch = min(1 + further_matrices / 2, BATCH_BYTES / matrix_bytes, auxmol.nao / LEAST_BATCHES)
    piece = min(1 + further_matrices / 2 / COPIES_OF_A_PIECE, PIECE_BYTES / matrix_bytes)
    return threads, max(int(batch), 1), max(int(piece), 1)


def _batches(requests: Sequence[Request], ends: np.ndarray, length: int) -> Iterator[range]:
    """Yield ranges of auxiliary shells with about so many functions. A request wants a range whole or not at all."""
    is_wanted = np.array([request.shells for request in requests]).T

    def batch_of(shell: int) -> tuple[int, bytes]:
        return ends[shell] // length, is_wanted[shell].tobytes()

    for _, group in itertools.groupby(range(len(is_wanted)), key=batch_of):
        shells = list(group)
        if is_wanted[shells[0]].any():
            yield range(shells[0], shells[-1] + 1)


class _Target:
    """A request with its table, and with its orbitals in the order that the pass has for the basis functions."""

    def __init__(self, request: Request, table: Table, ends: np.ndarray, order: np.ndarray):
        self.request = request
        self.table = table
        self.left = request.pairs.left[order]
        self.right = self.left if request.pairs.is_symmetric else request.pairs.right[order]
        widths = np.diff(ends) * request.shells
        self.first_rows = np.cumsum(widths) - widths
        """The functions of each shell begin at this row of the table."""

    @cached_property
    def triangle(self) -> tuple[np.ndarray, ...]:
        """The p and the q of each column in the table of a symmetric block."""
        return np.tril_indices(self.left.shape[1])


def _transform_on_device(backend: Backend, matrices: np.ndarray, targets: Sequence[_Target], shell: int) -> None:
    """Write the rows of some (P|μν), which begin with this shell, to the tables."""
    on_device = backend.put(matrices, float)
    for target in targets:
        pairs = target.request.pairs
        rows = copy_on(backend, target.left, float).T @ on_device @ copy_on(backend, target.right, float)
        if pairs.is_symmetric:
            rows = rows[(slice(None), *target.triangle)]
        write_rows(target.table, target.first_rows[shell], backend.fetch(rows.reshape(len(matrices), pairs.columns)))


def _transform_piece(matrices: np.ndarray, targets: Sequence[_Target], shell: int, offset: int) -> None:
    """Write the rows of some (P|μν) to the tables. Their first P lies so many functions behind the start of a shell."""
    for _, group in itertools.groupby(targets, key=lambda target: id(target.request.pairs.left)):
        with_same_left = list(group)
        left = with_same_left[0].left
        halves = np.empty((len(matrices), *left.T.shape))
        multiply_stacks(left.T[None], matrices, halves)
        for target in with_same_left:
            finish = _lower_triangles if target.request.pairs.is_symmetric else _rectangles
            row = target.first_rows[shell] + offset
            if isinstance(target.table, DiskArray):
                rows = np.empty((len(matrices), target.table.shape[1]))
                finish(halves, target.right, rows)
                target.table.write(row, rows)
            else:
                finish(halves, target.right, target.table[row : row + len(matrices)])


def _rectangles(halves: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    count = len(halves) * halves.shape[1]
    multiply_stacks(halves.reshape(count, len(right)), right, out.reshape(count, right.shape[1]))


def _lower_triangles(halves: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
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
        self._name = "int3c2e_cart" if mol.cart else "int3c2e_sph"
        self._first_auxiliary = mol.nbas
        self._basis = gto.conc_env(mol._atm, mol._bas[shells], mol._env, auxmol._atm, auxmol._bas, auxmol._env)
        self._basis[2][gto.PTR_EXPCUTOFF] = PRIMITIVE_CUTOFF
        self._ends = moleintor.make_loc(self._basis[1], self._name)
        self._tables = moleintor.make_cintopt(self._basis[0], self._basis[1][: mol.nbas], self._basis[2], self._name)
        by_function = np.max([abs(columns).max(axis=1, initial=0.0) for columns in orbitals], axis=0)
        largest = np.maximum.reduceat(by_function, mol.ao_loc[:-1])
        bounds = scf.hf.SCF(mol).init_direct_scf().q_cond * np.outer(largest, largest)
        self.kept = list(self._runs(bounds[np.ix_(shells, shells)]))
        """Each entry is a range of row shells and a range of column shells, as their four ends."""
        self._memory = threading.local()

    def _runs(self, bounds: np.ndarray) -> Iterator[tuple[int, int, int, int]]:
        """Yield the stretches of adjoining groups of shells whose integrals are not negligible by these bounds."""
        starts = np.unique(self._ends[: len(bounds)] // GROUP, return_index=True)[1]
        matter = np.maximum.reduceat(np.maximum.reduceat(bounds, starts, axis=0), starts, axis=1) >= NEGLIGIBLE
        edges = [*starts.tolist(), len(bounds)]
        for row in range(len(starts)):
            for is_kept, group in itertools.groupby(range(row + 1), key=matter[row].__getitem__):
                if is_kept:
                    columns = list(group)
                    yield edges[row], edges[row + 1], edges[columns[0]], edges[columns[-1] + 1]

    def matrices(self, shells: range) -> np.ndarray:
        """Return (P|μν) for the P of some auxiliary shells. The next call in this thread overwrites them."""
        ends = self._ends
        offset = self._first_auxiliary
        count = ends[offset + shells.stop] - ends[offset + shells.start]
        if len(getattr(self._memory, "matrices", ())) < count:
            self._memory.matrices = None
            self._memory.matrices = np.zeros((count, ends[offset], ends[offset]))
        matrices = self._memory.matrices[:count]
        for run in self.kept:
            where = (*run, offset + shells.start, offset + shells.stop)
            block = moleintor.getints3c(self._name, *self._basis, where, ao_loc=ends, cintopt=self._tables).T
            rows = slice(ends[run[0]], ends[run[1]])
            columns = slice(ends[run[2]], ends[run[3]])
            matrices[:, columns, rows] = block
            matrices[:, rows, columns] = block.mT
        return matrices
