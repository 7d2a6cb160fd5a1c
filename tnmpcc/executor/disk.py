"""Arrays that are too large for memory."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Sequence
from contextlib import suppress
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
        self.shape, self.dtype = tuple(shape), np.dtype(dtype)
        self._row_bytes = self.dtype.itemsize * prod(self.shape[1:])
        self._file = tempfile.TemporaryFile(dir=directory)  # noqa: SIM115

    def write(self, start: int, rows: np.ndarray) -> None:
        """Store some rows, from the row `start` on."""
        self._file.seek(start * self._row_bytes)
        self._file.write(np.ascontiguousarray(rows, dtype=self.dtype).reshape(-1).data)
        self._file.flush()  # so that a full disk shows here, and not at a later read

    def read(self, start: int, out: np.ndarray) -> None:
        """Fill a contiguous array with the rows from `start` on."""
        if out.dtype != self.dtype:
            for row in range(len(out)):
                out[row] = self.rows(range(start + row, start + row + 1))[0]
            return
        self._file.seek(start * self._row_bytes)
        if self._file.readinto(out.reshape(-1, copy=False).data) != out.nbytes:
            raise OSError(f"rows {start} to {start + len(out)} of a temporary array were never written")

    def read_window(self, cuts: Sequence[slice], out: np.ndarray) -> None:
        """Fill an array with the block that has one slice along each axis."""
        rows, lines, *inner = cuts
        part = np.empty((lines.stop - lines.start, *self.shape[2:]), self.dtype)
        for row in range(rows.start, rows.stop):
            start = row * self._row_bytes + lines.start * self._row_bytes // self.shape[1]
            if os.preadv(self._file.fileno(), [part.data], start) != part.nbytes:
                raise OSError(f"row {row} of a temporary array was never written")
            out[row - rows.start] = part[(slice(None), *inner)]

    def rows(self, span: range | None = None) -> np.ndarray:
        """Some or all rows, as a new array."""
        span = range(self.shape[0]) if span is None else span
        array = np.empty((len(span), *self.shape[1:]), self.dtype)
        self.read(span.start, array)
        return array

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            with suppress(OSError):  # a write that failed is tried again
                self._file.close()
