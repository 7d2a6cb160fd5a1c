"""Blocks of the fitted integrals J[Q,p,q], straight from a pass over the integrals of the basis functions.

The metric is applied last, in the orbitals, so that nothing is larger than the blocks themselves.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto, lib

from ..executor import DiskArray
from ..executor.backends import NUMPY, Backend
from ..executor.copies import copy_on
from ..executor.dask.cluster import Cluster
from ..executor.threads import in_parallel, threads_within
from . import scratch
from .auxiliary import Metric
from .on_workers import blocks_on_workers
from .screened import Pairs, Request, fill_tables, least_buffer_bytes
from .tables import Table, new_table, read_rows, strips, write_rows, write_strip

WHAT = "the integrals"
CHUNK_BYTES = 1e6
"""A thread fills about so many bytes of a block at a time."""
CHUNK_BYTES_ON_A_DEVICE = 64e6
"""A device is given so many bytes at a time, since it would be done with fewer before the next had been started."""


class Wanted(NamedTuple):
    """A block that is to be computed: the coefficients of its orbitals p and q, and how it is to be stored."""

    left: np.ndarray
    right: np.ndarray
    dtype: Any = float
    on_disk: bool = False

    @property
    def pairs(self) -> Pairs:
        return Pairs(self.left, self.right)


class HeldIntegrals(NamedTuple):
    """J[Q,p,q] in a few orbitals, from which any block in their span follows without a pass."""

    triangles: Table
    dual: np.ndarray
    """This matrix turns coefficients in the basis functions into coefficients in those orbitals."""

    def weight(self, pairs: Pairs) -> float:
        """Return how much of a block's orbitals lies in the held ones."""
        return sum(float(np.square(self.dual @ orbitals).sum()) for orbitals in pairs)


@dataclass(frozen=True)
class DirectIntegrals:
    """The source of a calculation's fitted integrals."""

    mol: Any
    auxmol: Any
    metric: Metric
    cluster: Cluster | None
    spare_bytes: float
    """A pass may take this much memory beside the blocks that it leaves in memory."""
    held: Sequence[HeldIntegrals] = ()
    """A domain keeps its integrals here, for each channel. Every block must then lie in one of those channels."""
    backend: Backend = NUMPY
    """The orbitals are applied with this, and a domain's integrals are compressed with it."""

    def within(self, spare_bytes: float) -> DirectIntegrals:
        """Return the same source, for passes that may take this much memory."""
        return replace(self, spare_bytes=spare_bytes)

    def blocks(self, wanted: Sequence[Wanted], vector: np.ndarray | None = None) -> list[Any]:
        """Return the blocks, from one pass. With a `vector`, the matrix Σ vector[Q] J[Q,μ,ν] follows them."""
        if not wanted and vector is None:
            return []
        weights = None if vector is None else vector[: len(self.metric)] @ self.metric.inverse_root
        if self.cluster:
            pairs = [block.pairs for block in wanted]
            return blocks_on_workers(self.mol, self.auxmol, self.metric, self.cluster, pairs, weights)
        files = [self._bytes(block) for block in wanted if block.on_disk]
        if self.held and vector is None:
            with scratch.room_for(WHAT, files):
                return [self._from_held(block) for block in wanted]
        every_shell = np.ones(self.auxmol.nbas, bool)
        requests = [Request(block.pairs, every_shell) for block in wanted]
        in_place = [number for number, block in enumerate(wanted) if self._is_fitted_in_place(block)]
        passing = one_pass(self.mol, self.auxmol, requests, self.spare_bytes, weights, in_place, files, self.backend)
        with passing as (tables, coulomb, spare_bytes):
            # Each table is dropped as soon as its block is made.
            arrays = [self._from_table(tables.pop(0), block, spare_bytes) for block in wanted]
        return arrays if vector is None else [*arrays, coulomb]

    def potentials(self, points: np.ndarray) -> np.ndarray:
        """Return the potentials (P|r) of the auxiliary functions at some points, before the metric is applied."""
        charges = gto.fakemol_for_charges(points).set(cart=self.auxmol.cart)
        return gto.intor_cross("int2c2e", self.auxmol, charges)

    def fitted(self, raw: np.ndarray) -> np.ndarray:
        """Return the rows Q that follow from some rows P. The rows of linearly dependent combinations are zero."""
        return np.pad(self.metric.fit(raw), [(0, self.metric.size - len(self.metric)), (0, 0)])

    def _shape(self, block: Wanted) -> tuple[int, int, int]:
        return self.metric.size, *block.pairs.shape

    def _bytes(self, block: Wanted) -> int:
        return np.dtype(block.dtype).itemsize * prod(self._shape(block))

    def _is_fitted_in_place(self, block: Wanted) -> bool:
        """Return whether the table of (P|pq) has the shape and the precision of the block, and so can become it."""
        has_all_rows = len(self.metric) == self.auxmol.nao
        return has_all_rows and np.dtype(block.dtype) == float and not (block.on_disk or block.pairs.is_symmetric)

    def _from_table(self, table: Table, block: Wanted, spare_bytes: float) -> Table:
        """Return a block from its table of (P|pq), which is overwritten."""
        if isinstance(table, DiskArray):
            for cut, strip in strips(table, spare_bytes):
                write_strip(table, cut, self.metric.fit(strip))
        else:
            table = self.metric.fit(table)
            if self._is_fitted_in_place(block):
                return table.reshape(self._shape(block))
        return self._filled(block, partial(_unpacked, table, block.pairs), prod(block.pairs.shape), spare_bytes)

    def _from_held(self, block: Wanted) -> Table:
        held = max(self.held, key=lambda integrals: integrals.weight(block.pairs))
        backend = self.backend
        left, right = (backend.put(held.dual @ orbitals, float) for orbitals in block.pairs)
        triangles = held.triangles if isinstance(held.triangles, DiskArray) else copy_on(backend, held.triangles, float)

        def rows_of(rows: range) -> np.ndarray:
            squares = _squares(backend.put(read_rows(triangles, rows), float), len(held.dual))
            return backend.fetch(backend.put(left.T @ squares @ right, block.dtype))

        chunk_bytes = min(CHUNK_BYTES_ON_A_DEVICE, self.spare_bytes / 3) if backend.has_own_memory else CHUNK_BYTES
        return self._filled(block, rows_of, len(held.dual) ** 2, self.spare_bytes, chunk_bytes)

    def _filled(
        self,
        block: Wanted,
        rows_of: Callable[[range], np.ndarray],
        row_entries: int,
        spare_bytes: float,
        chunk_bytes: float = CHUNK_BYTES,
    ) -> Table:
        """Return a new block, whose rows a function gives. That works on about so many entries for each row."""
        out = new_table(self._shape(block), block.dtype, on_disk=block.on_disk)
        count = len(self.metric)
        step = max(int(chunk_bytes / (8 * max(row_entries, 1))), 1)

        def fill(start: int) -> None:
            write_rows(out, start, rows_of(range(start, min(start + step, count))))

        if prod(out.shape):
            in_parallel(fill, range(0, count, step), threads_within(spare_bytes, 3 * 8 * step * row_entries))
        # The rows of linearly dependent combinations are zero.
        write_rows(out, count, np.zeros((self.metric.size - count, *block.pairs.shape), block.dtype))
        return out


def _squares(triangles: Any, size: int) -> Any:
    """Return the symmetric matrices whose lower triangles are these rows, as arrays of the same kind."""
    if isinstance(triangles, np.ndarray):
        return lib.unpack_tril(triangles)
    return triangles[:, lib.square_mat_in_trilu_indices(size)]


def _unpacked(table: Table, pairs: Pairs, rows: range) -> np.ndarray:
    """Return some rows of a table, each as a matrix over p and q."""
    packed = read_rows(table, rows)
    return lib.unpack_tril(packed) if pairs.is_symmetric else packed.reshape(len(rows), *pairs.shape)


class Unfitted(NamedTuple):
    """The outcome of a pass."""

    tables: list[Table]
    coulomb: np.ndarray | None
    """This is Σ weights[P] (P|μν), if there were weights."""
    spare_bytes: float
    """This much of the pass's memory is left beside the tables."""


@contextmanager
def one_pass(
    mol: Any,
    auxmol: Any,
    requests: Sequence[Request],
    spare_bytes: float,
    weights: np.ndarray | None = None,
    counted: Sequence[int] = (),
    files: Sequence[float] = (),
    backend: Backend = NUMPY,
) -> Iterator[Unfitted]:
    """Run a pass within the spare memory, and yield its tables of (P|pq). The largest go to disk if they must.

    Args:
        mol: The molecule.
        auxmol: The molecule of the fitting functions.
        requests: Each gets a table.
        spare_bytes: The memory for the tables and for the threads' buffers.
        weights: If given, the pass also sums (P|μν) with these weights.
        counted: The numbers of the requests whose memory the caller has counted already.
        files: The sizes of the files that the caller will write in this context. Their room is tried out first.
        backend: Its device, if it has one, applies the orbitals.
    """
    sizes = {n: 8 * prod(request.shape(auxmol)) for n, request in enumerate(requests) if n not in counted}
    on_disk = {}
    while sum(sizes.values()) > max(spare_bytes - least_buffer_bytes(mol, auxmol), 0):
        largest = max(sizes, key=sizes.__getitem__)
        on_disk[largest] = sizes.pop(largest)
    spare_bytes -= sum(sizes.values())
    with scratch.room_for(WHAT, [*files, *on_disk.values()]):
        tables = [new_table(request.shape(auxmol), on_disk=n in on_disk) for n, request in enumerate(requests)]
        coulomb = fill_tables(mol, auxmol, requests, tables, spare_bytes, weights, backend)
        yield Unfitted(tables, coulomb, spare_bytes)
