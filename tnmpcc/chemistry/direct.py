"""Blocks of J[Q,p,q] straight from the AO integrals, here or with each worker of a cluster computing its own share.

The metric is applied last, in the orbitals, so that nothing is larger than the blocks themselves.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pyscf import gto

from ..executor.dask import peers
from ..executor.dask.cluster import Cluster
from .auxiliary import Metric
from .screened import Sides, unfitted

BLOCK_BYTES, WORKER_BLOCK_BYTES = 100e6, 8e6
_COLUMNS_AT_ONCE = 2048

Read = Callable[[int, slice], np.ndarray]
"""Gives some columns of the block with this number."""


@dataclass(frozen=True)
class DirectIntegrals:
    mol: Any
    auxmol: Any
    metric: Metric
    cluster: Cluster | None
    spare_bytes: float

    def blocks(self, blocks: Sequence[Sides], dtype: Any = float, vector: np.ndarray | None = None) -> list[Any]:
        """The blocks, from one pass. With a `vector`, the matrix Σ vector[Q] J[Q,μ,ν] follows them."""
        weights = None if vector is None else vector[: len(self.metric)] @ self.metric.inverse_root
        if self.cluster:
            return self._on_workers(self.cluster, blocks, weights)
        block_bytes = min(BLOCK_BYTES, self.spare_bytes / 6)
        arrays = unfitted(self.mol, self.auxmol, range(self.auxmol.nbas), blocks, weights, block_bytes)
        for number, sides in enumerate(blocks):
            raw, arrays[number] = arrays[number], np.zeros(_shape(self.auxmol.nao, sides), dtype)
            _add(arrays[number][: len(self.metric)], sides, lambda cut, raw=raw: self.metric.fit(raw[:, cut].copy()))  # type: ignore[misc]
        return arrays

    def potentials(self, points: np.ndarray) -> np.ndarray:
        """Of the auxiliary functions at some points, (P|r), before the metric."""
        charges = gto.fakemol_for_charges(points).set(cart=self.auxmol.cart)
        return gto.intor_cross("int2c2e", self.auxmol, charges)

    def fitted(self, raw: np.ndarray) -> np.ndarray:
        """Rows Q from rows P. Those of dependent combinations are zero."""
        return np.pad(self.metric.fit(raw), [(0, len(raw) - len(self.metric)), (0, 0)])

    def _on_workers(self, cluster: Cluster, blocks: Sequence[Sides], weights: np.ndarray | None) -> list[Any]:
        ends, size = self.auxmol.ao_loc, int(self.auxmol.nao)
        edges = np.searchsorted(ends, np.linspace(0, size, len(cluster) + 1)).tolist()
        shares = [range(*pair) for pair in itertools.pairwise(edges)]
        recipes = [partial(unfitted, self.mol, self.auxmol, x, blocks, weights, WORKER_BLOCK_BYTES) for x in shares]
        cluster.look_for_losses()
        raw = [cluster.submit(part, recipe) for part, recipe in enumerate(recipes)]
        spans = [slice(ends[share.start], ends[share.stop]) for share in shares]
        sources = list(zip(spans, cluster.locate(raw), recipes, strict=True))
        arrays: list[Any] = cluster.build(
            [_shape(size, sides) for sides in blocks],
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


def _add(out: np.ndarray, sides: Sides, columns: Callable[[slice], np.ndarray]) -> None:
    """Adds a matrix, whose columns are the pairs p q as `unfitted` lists them, for a few p at a time."""
    is_symmetric, (_, rows, width) = sides[0] is sides[1], out.shape
    starts = [p * (p + 1) // 2 if is_symmetric else p * width for p in range(rows + 1)]
    for _, group in itertools.groupby(range(rows), key=lambda p: starts[p] // _COLUMNS_AT_ONCE):
        batch = list(group)
        first = starts[batch[0]]
        block = columns(slice(first, starts[batch[-1] + 1]))
        for p in batch:
            row = block[:, starts[p] - first : starts[p + 1] - first]
            out[:, p, : row.shape[1]] += row
            if is_symmetric:
                out[:, :p, p] += row[:, :p]
