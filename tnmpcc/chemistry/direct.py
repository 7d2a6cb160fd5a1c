"""Blocks of J[Q,p,q] straight from the AO integrals, here or with each worker of a cluster computing its own share.

The metric is applied last, in the orbitals, so that nothing is larger than the blocks themselves.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil, prod
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto, lib

from ..executor.dask import peers
from ..executor.dask.cluster import Cluster
from ..executor.threads import in_parallel
from .auxiliary import Metric
from .screened import Sides, columns_of, unfitted

BLOCK_BYTES, WORKER_BLOCK_BYTES = 100e6, 8e6
COLUMNS_AT_ONCE = 2048
"""So many pairs of orbitals are fitted together, which keeps the product fast and its buffer small."""
_ROWS_AT_ONCE = 16

Read = Callable[[int, slice], np.ndarray]
"""Gives some columns of the block with this number."""


class HeldIntegrals(NamedTuple):
    """J[Q,p,q] in a few orbitals, from which any block in their span follows without a pass."""

    triangles: np.ndarray
    dual: np.ndarray
    """Turns AO coefficients into those of these orbitals."""

    def weight(self, sides: Sides) -> float:
        """How much of a block's orbitals lies in these."""
        return sum(float(np.square(self.dual @ side).sum()) for side in sides)

    def block(self, sides: Sides, dtype: Any) -> np.ndarray:
        left, right = (self.dual @ side for side in sides)
        out = np.empty(_shape(len(self.triangles), sides), dtype)

        def transform(start: int) -> None:
            rows = slice(start, start + _ROWS_AT_ONCE)
            out[rows] = left.T @ lib.unpack_tril(self.triangles[rows]) @ right

        in_parallel(transform, range(0, len(out), _ROWS_AT_ONCE))
        return out


@dataclass(frozen=True)
class DirectIntegrals:
    mol: Any
    auxmol: Any
    metric: Metric
    cluster: Cluster | None
    spare_bytes: float
    held: Sequence[HeldIntegrals] = ()
    """A domain may keep its integrals here, for each channel. Every block must then lie in one of those channels."""

    def blocks(self, blocks: Sequence[Sides], dtype: Any = float, vector: np.ndarray | None = None) -> list[Any]:
        """The blocks, from one pass. With a `vector`, the matrix Σ vector[Q] J[Q,μ,ν] follows them."""
        if self.held and vector is None:
            return [max(self.held, key=methodcaller("weight", sides)).block(sides, dtype) for sides in blocks]
        weights = None if vector is None else vector[: len(self.metric)] @ self.metric.inverse_root
        if self.cluster:
            return self._on_workers(self.cluster, blocks, weights)
        if self.metric.combinations is not None:
            return self._compressed(blocks, dtype, weights)
        arrays = self._unfitted(range(self.auxmol.nbas), blocks, weights)
        for number, sides in enumerate(blocks):
            arrays[number] = _unpacked(self.metric.fit(arrays[number]), _shape(self.metric.size, sides), dtype)
        return arrays

    def _unfitted(self, shells: range, blocks: Sequence[Sides], weights: np.ndarray | None) -> list[np.ndarray]:
        return unfitted(self.mol, self.auxmol, shells, blocks, weights, min(BLOCK_BYTES, self.spare_bytes / 6))

    def _compressed(self, blocks: Sequence[Sides], dtype: Any, weights: np.ndarray | None) -> list[Any]:
        """There may be far more rows P than rows Q, so those are taken a share at a time."""
        arrays = [np.zeros(_shape(self.metric.size, sides), dtype) for sides in blocks]
        unfitted_bytes = 8 * self.auxmol.nao * sum(map(columns_of, blocks))

        def add_share(shells: range, span: slice) -> Any:
            raw, part = self._unfitted(shells, blocks, weights), self.metric.inverse_root[:, span]
            for out, sides, rows in zip(arrays, blocks, raw, strict=False):
                _add(out, sides, lambda cut: part @ rows[:, cut])  # noqa: B023
            return 0.0 if weights is None else raw[-1]

        coulomb = sum(add_share(*share) for share in self._shares(ceil(unfitted_bytes / (0.5 * self.spare_bytes))))
        return arrays if weights is None else [*arrays, coulomb]

    def _shares(self, count: int) -> list[tuple[range, slice]]:
        """The auxiliary shells in so many parts, each with its rows P."""
        ends = self.auxmol.ao_loc
        edges = np.searchsorted(ends, np.linspace(0, ends[-1], count + 1)).tolist()
        return [(range(first, last), slice(ends[first], ends[last])) for first, last in itertools.pairwise(edges)]

    def potentials(self, points: np.ndarray) -> np.ndarray:
        """Return the potentials (P|r) of the auxiliary functions at some points, before the metric is applied."""
        charges = gto.fakemol_for_charges(points).set(cart=self.auxmol.cart)
        return gto.intor_cross("int2c2e", self.auxmol, charges)

    def fitted(self, raw: np.ndarray) -> np.ndarray:
        """Rows Q from rows P. Those of dependent combinations are zero."""
        return np.pad(self.metric.fit(raw), [(0, self.metric.size - len(self.metric)), (0, 0)])

    def _on_workers(self, cluster: Cluster, blocks: Sequence[Sides], weights: np.ndarray | None) -> list[Any]:
        shares, spans = zip(*self._shares(len(cluster)), strict=True)
        recipes = [partial(unfitted, self.mol, self.auxmol, x, blocks, weights, WORKER_BLOCK_BYTES) for x in shares]
        cluster.look_for_losses()
        raw = [cluster.submit(part, recipe) for part, recipe in enumerate(recipes)]
        sources = list(zip(spans, cluster.locate(raw), recipes, strict=True))
        arrays: list[Any] = cluster.build(
            [_shape(self.metric.size, sides) for sides in blocks],
            _own_rows,
            sources,
            blocks,
            own=lambda rows: self.metric.inverse_root[rows.start : rows.stop],
        )
        if weights is not None:
            sums = [cluster.submit(part, list.__getitem__, x, -1) for part, x in enumerate(raw)]
            arrays.append(sum(future.result() for future in sums))
        return arrays


def _own_rows(rows: range, sources: list[tuple], blocks: Sequence[Sides], inverse_root: np.ndarray) -> list[np.ndarray]:
    """One worker's rows Q, from every worker's rows P. If those are gone, as after a loss, it computes them itself."""

    def assembled(readers: Iterable[Read]) -> list[np.ndarray]:
        arrays = [np.zeros(_shape(len(rows), sides)) for sides in blocks]
        for (span, *_), read in zip(sources, readers, strict=True):
            part = inverse_root[:, span]
            for number, sides in enumerate(blocks if part.any() else ()):
                _add(arrays[number][: len(part)], sides, lambda cut: part @ read(number, cut))  # noqa: B023
        return arrays

    try:
        peers.check(place for _, place, _ in sources)
        return assembled(partial(peers.read, place, _columns) for _, place, _ in sources)
    except peers.PeerLost:
        return assembled(partial(_columns, recipe()) for *_, recipe in sources)


def _columns(raw: list[np.ndarray], number: int, cut: slice) -> np.ndarray:
    return np.ascontiguousarray(raw[number][:, cut])


def _shape(count: int, sides: Sides) -> tuple[int, int, int]:
    return int(count), sides[0].shape[1], sides[1].shape[1]


def _unpacked(fitted: np.ndarray, shape: tuple[int, int, int], dtype: Any) -> np.ndarray:
    """The block whose first rows these are, with the pairs p q as `unfitted` lists them."""
    if fitted.size == prod(shape) and fitted.dtype == dtype:
        return fitted.reshape(shape)
    out = np.zeros(shape, dtype)

    def unpack(row: int) -> None:
        is_whole = fitted[row].size == out[row].size
        out[row] = fitted[row].reshape(shape[1:]) if is_whole else lib.unpack_tril(fitted[row])

    in_parallel(unpack, range(len(fitted)))
    return out


def _add(out: np.ndarray, sides: Sides, columns: Callable[[slice], np.ndarray]) -> None:
    """Adds a matrix, whose columns are the pairs p q as `unfitted` lists them, for a few p at a time."""
    is_symmetric, (_, rows, width) = sides[0] is sides[1], out.shape
    starts = [p * (p + 1) // 2 if is_symmetric else p * width for p in range(rows + 1)]
    for _, group in itertools.groupby(range(rows), key=lambda p: starts[p] // COLUMNS_AT_ONCE):
        batch = list(group)
        first = starts[batch[0]]
        block = columns(slice(first, starts[batch[-1] + 1]))
        for p in batch:
            row = block[:, starts[p] - first : starts[p + 1] - first]
            out[:, p, : row.shape[1]] += row
            if is_symmetric:
                out[:, :p, p] += row[:, :p]
