"""Blocks of J[Q,p,q] on a cluster. Each worker makes a pass over its share of the P, and then fits its own rows Q."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..executor.dask import peers
from ..executor.dask.cluster import Cluster
from .auxiliary import Metric
from .screened import Pairs, Request, fill_tables
from .tables import COLUMNS_AT_ONCE

BUFFER_BYTES = 40e6
"""The threads of a worker may take this much memory for their buffers."""

Read = Callable[[int, slice], np.ndarray]
"""Such a function gives some columns of the table with this number."""


class _Source(NamedTuple):
    """One worker's tables of (P|pq)."""

    rows: slice
    place: peers.Location
    recipe: Callable[[], list]
    """This computes the tables again."""


def blocks_on_workers(
    mol: Any, auxmol: Any, metric: Metric, cluster: Cluster, blocks: Sequence[Pairs], weights: np.ndarray | None
) -> list[Any]:
    """Return the blocks as arrays that stay on the workers, and after them Σ weights[P] (P|μν) if there are weights."""
    ends = auxmol.ao_loc
    edges = np.searchsorted(ends, np.linspace(0, ends[-1], len(cluster) + 1)).tolist()
    shares = [range(first, last) for first, last in itertools.pairwise(edges)]
    recipes = [partial(_own_tables, mol, auxmol, shells, blocks, weights) for shells in shares]
    cluster.look_for_losses()
    tables = [cluster.submit(part, recipe) for part, recipe in enumerate(recipes)]
    rows = [slice(ends[shells.start], ends[shells.stop]) for shells in shares]
    sources = list(map(_Source, rows, cluster.locate(tables), recipes))
    shapes = [(metric.size, *pairs.shape) for pairs in blocks]
    arrays: list[Any] = cluster.build(
        shapes, _own_rows, sources, blocks, own=lambda rows: metric.inverse_root[rows.start : rows.stop]
    )
    if weights is not None:
        sums = [cluster.submit(part, list.__getitem__, own, -1) for part, own in enumerate(tables)]
        arrays.append(sum(future.result() for future in sums))
    return arrays


def _own_tables(mol: Any, auxmol: Any, shells: range, blocks: Sequence[Pairs], weights: np.ndarray | None) -> list:
    """Return a table of (P|pq) for each block, over the P of some shells, and last their weighted sum or None."""
    is_own = np.isin(np.arange(auxmol.nbas), shells)
    requests = [Request(pairs, is_own) for pairs in blocks]
    tables = [np.empty(request.shape(auxmol)) for request in requests]
    coulomb = fill_tables(mol, auxmol, requests, tables, BUFFER_BYTES, weights)
    return [*tables, coulomb]


def _own_rows(
    rows: range, sources: Sequence[_Source], blocks: Sequence[Pairs], inverse_root: np.ndarray
) -> list[np.ndarray]:
    """Return one worker's rows Q, from every worker's rows P. If those are lost, the worker computes them itself."""

    def assembled(readers: Iterable[Read]) -> list[np.ndarray]:
        arrays = [np.zeros((len(rows), *pairs.shape)) for pairs in blocks]
        for source, read in zip(sources, readers, strict=True):
            part = inverse_root[:, source.rows]
            if part.any():
                for number, pairs in enumerate(blocks):
                    _add_product(arrays[number][: len(part)], pairs, part, partial(read, number))
        return arrays

    try:
        peers.check(source.place for source in sources)
        return assembled(partial(peers.read, source.place, _columns) for source in sources)
    except peers.PeerLost:
        return assembled(partial(_columns, source.recipe()) for source in sources)


def _columns(tables: list[np.ndarray], number: int, cut: slice) -> np.ndarray:
    return np.ascontiguousarray(tables[number][:, cut])


def _add_product(out: np.ndarray, pairs: Pairs, matrix: np.ndarray, read: Callable[[slice], np.ndarray]) -> None:
    """Add a matrix times a table to a block. The table's columns are read for a few p at a time."""
    rows, width = pairs.shape
    starts = [p * (p + 1) // 2 if pairs.is_symmetric else p * width for p in range(rows + 1)]
    for _, group in itertools.groupby(range(rows), key=lambda p: starts[p] // COLUMNS_AT_ONCE):
        batch = list(group)
        first = starts[batch[0]]
        product = matrix @ read(slice(first, starts[batch[-1] + 1]))
        for p in batch:
            row = product[:, starts[p] - first : starts[p + 1] - first]
            out[:, p, : row.shape[1]] += row
            if pairs.is_symmetric:
                out[:, :p, p] += row[:, :p]
