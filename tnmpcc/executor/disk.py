"""Arrays that are too large for memory."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np


class DiskArray:
    """An array in a temporary file, for a streamed input. The file goes away however the process ends.

    Args:
        shape: It is written and read in slices of its first axis.
        directory: Where the file lies. The default is the system's temporary one.
        dtype: That of the entries in the file.
    """

    def __init__(self, shape: Sequence[int], directory: str | None = None, dtype: Any = np.float64):
        self.shape = tuple(shape)
        self.dtype = np.dtype(dtype)
        self._row_bytes = self.dtype.itemsize * prod(self.shape[1:])
        self._file = tempfile.TemporaryFile(dir=directory)  # noqa: SIM115

    def write(self, start: int, rows: np.ndarray) -> None:
        """Store some rows, from the row `start` on. Several threads may write different rows at once."""
        self._write_at(start * self._row_bytes, rows)

    def read(self, start: int, out: np.ndarray) -> None:
        """Fill a contiguous array with the rows from `start` on."""
        if out.dtype == self.dtype:
            self._read_at(start * self._row_bytes, out)
            return
        for row in range(len(out)):
            out[row] = self.rows(range(start + row, start + row + 1))[0]

    def read_window(self, cuts: Sequence[slice], out: np.ndarray) -> None:
        """Fill an array with the block that has one slice along each axis."""
        rows, lines, *inner = cuts
        part = np.empty((lines.stop - lines.start, *self.shape[2:]), self.dtype)
        for row in range(rows.start, rows.stop):
            self._read_at(self._offset(row, lines.start), part)
            out[row - rows.start] = part[(slice(None), *inner)]

    def write_columns(self, start: int, columns: np.ndarray) -> None:
        """Store the leading rows of some columns of a matrix, from the column `start` on."""
        for row, entries in enumerate(columns):
            self._write_at(self._offset(row, start), entries)

    def _offset(self, row: int, line: int) -> int:
        """Return the place in the file, in bytes, of a position along the first two axes."""
        return row * self._row_bytes + line * self._row_bytes // self.shape[1]

    def _write_at(self, offset: int, array: np.ndarray) -> None:
        unwritten = np.ascontiguousarray(array, dtype=self.dtype).reshape(-1).view(np.uint8)
        while len(unwritten):
            count = os.pwrite(self._file.fileno(), unwritten.data, offset)
            unwritten = unwritten[count:]
            offset += count

    def _read_at(self, offset: int, out: np.ndarray) -> None:
        unread = out.reshape(-1, copy=False).view(np.uint8)
        while len(unread):
            count = os.preadv(self._file.fileno(), [unread.data], offset)
            if not count:
                raise OSError("some rows of a temporary array were never written")
            unread = unread[count:]
            offset += count

    def rows(self, span: range | None = None) -> np.ndarray:
        """Return some or all rows as a new array."""
        span = range(self.shape[0]) if span is None else span
        array = np.empty((len(span), *self.shape[1:]), self.dtype)
        self.read(span.start, array)
        return array

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
