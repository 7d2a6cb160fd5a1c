"""The density-fitted integrals J[Q,p,q] by way of a stored J[Q,μ,ν], for a J_vv that leaves no room for `direct`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
from pyscf import df, lib
from pyscf.ao2mo.outcore import balance_partition

from ..executor import DiskArray
from ..executor.backends.products import multiply_stacks
from . import scratch
from .auxiliary import Metric

BLOCK_BYTES = 32e6


def signature(mol: Any, auxmol: Any) -> np.ndarray:
    """The positions, and each shell's atom, angular momentum, exponents and coefficients, in both basis sets."""
    parts = [mol.atom_coords().ravel(), [mol.cart]]
    for basis in (mol, auxmol):
        for shell in range(basis.nbas):
            parts += [[basis.bas_atom(shell), basis.bas_angular(shell)], basis.bas_exp(shell)]
            parts.append(basis.bas_ctr_coeff(shell).ravel())
    return np.concatenate(parts, dtype=float)


class Target(NamedTuple):
    """One block to be filled: `out[Q] = left.T @ J[Q] @ right`."""

    left: np.ndarray
    right: np.ndarray
    out: np.ndarray | DiskArray


def transform(
    mol: Any, auxmol: Any, metric: Metric, targets: Sequence[Target], spare_bytes: float, on_disk: bool
) -> None:
    """Fill the targets in one pass. The AO integrals go through a file if asked to, or if they do not fit."""
    pairs = mol.nao * (mol.nao + 1) // 2
    block_bytes = min(BLOCK_BYTES, spare_bytes / 6)
    on_disk = on_disk or 8 * len(metric) * pairs > 0.6 * spare_bytes
    columns = fitted_columns(mol, auxmol, metric.fit, block_bytes)
    files = [out.dtype.itemsize * prod(out.shape) for _, _, out in targets if isinstance(out, DiskArray)]
    with scratch.room_for("the integrals", files + [8 * len(metric) * pairs] * on_disk):
        _fill(targets, _by_rows(columns, len(metric), mol.nao, block_bytes, on_disk))


def fitted_columns(
    mol: Any, auxmol: Any, fit: Callable[[np.ndarray], np.ndarray], block_bytes: float
) -> Iterator[np.ndarray]:
    """J[Q, pair] for one range of AO pairs after another."""
    functions_before = mol.ao_loc.astype(np.int64)
    pairs_before = functions_before * (functions_before + 1) // 2
    for first, last, _ in balance_partition(pairs_before, max(int(block_bytes / 8 / auxmol.nao), 1)):
        yield fit(df.incore.aux_e2(mol, auxmol, aosym="s2ij", shls_slice=(first, last, 0, mol.nbas, 0, auxmol.nbas)).T)


def _by_rows(
    columns: Iterator[np.ndarray], count: int, size: int, block_bytes: float, on_disk: bool
) -> Iterator[np.ndarray]:
    """Stores all ranges of pairs, then gives J[Q,μ,ν] for one range of Q after another."""
    shape = (count * size * (size + 1) // 2,)
    stored = DiskArray(shape, scratch.directory()) if on_disk else np.empty(shape)
    pieces, end = [], 0
    for block in columns:
        _write(stored, end, block.ravel())
        pieces.append((end, block.shape[1]))
        end += block.size
    read = stored.rows if isinstance(stored, DiskArray) else lambda span: stored[span.start : span.stop]
    step = max(int(block_bytes / (8 * size**2)), 1)
    for first in range(0, count, step):
        last = min(first + step, count)
        parts = [read(range(x + first * width, x + last * width)).reshape(-1, width) for x, width in pieces]
        yield lib.unpack_tril(np.hstack(parts))


def _fill(targets: Sequence[Target], blocks: Iterator[np.ndarray]) -> None:
    start = 0
    for block in blocks:
        halves: dict[int, np.ndarray] = {}
        for left, right, out in targets:
            if id(left) not in halves:
                halves[id(left)] = _product(left.T[None], block)
            _write(out, start, _product(halves[id(left)], right[None]))
        start += len(block)
    # Linearly dependent combinations of auxiliary functions were dropped.
    for _, _, out in targets:
        _write(out, start, np.zeros((out.shape[0] - start, *out.shape[1:])))


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    out = np.empty((max(len(left), len(right)), left.shape[1], right.shape[2]))
    multiply_stacks(left, right, out)
    return out


def _write(out: np.ndarray | DiskArray, start: int, rows: np.ndarray) -> None:
    if isinstance(out, DiskArray):
        out.write(start, rows)
    else:
        out[start : start + len(rows)] = rows
