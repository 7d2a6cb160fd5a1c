"""Tables of three-index integrals, with a row for each auxiliary function, which lie in memory or in a file."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..executor import DiskArray
from . import scratch

Table = np.ndarray | DiskArray
COLUMNS_AT_ONCE = 2048
"""So many pairs of orbitals are fitted together, which keeps the product fast and its buffer small."""
LEAST_COLUMNS = 64
"""A strip has at least so many columns, however little memory there is."""


def new_table(shape: Sequence[int], dtype: Any = float, *, on_disk: bool) -> Table:
    return DiskArray(shape, scratch.directory(), dtype) if on_disk else np.empty(shape, dtype)


def read_rows(table: Table, rows: range) -> np.ndarray:
    return table.rows(rows) if isinstance(table, DiskArray) else table[rows.start : rows.stop]


def write_rows(table: Table, start: int, rows: np.ndarray) -> None:
    if isinstance(table, DiskArray):
        table.write(start, rows)
    else:
        table[start : start + len(rows)] = rows


def strips(table: Table, spare_bytes: float) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield one range of columns after another, each with a copy of its entries that takes a part of the memory."""
    rows, columns = table.shape
    width = int(np.clip(spare_bytes / (3 * 8 * max(rows, 1)), LEAST_COLUMNS, COLUMNS_AT_ONCE))
    for start in range(0, columns, width):
        cut = slice(start, min(start + width, columns))
        strip = np.empty((rows, cut.stop - cut.start))
        if isinstance(table, DiskArray):
            table.read_window([slice(0, rows), cut], strip)
        else:
            strip[...] = table[:, cut]
        yield cut, strip


def write_strip(table: Table, cut: slice, strip: np.ndarray) -> None:
    """Store the leading rows of a range of columns."""
    if isinstance(table, DiskArray):
        table.write_columns(cut.start, strip)
    else:
        table[: len(strip), cut] = strip
