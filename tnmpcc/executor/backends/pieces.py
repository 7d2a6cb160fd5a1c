"""Entrywise work in pieces, which keeps its temporary arrays small and gives each thread a share."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import partial
from math import inf, prod
from typing import Any

from ..threads import in_parallel
from ..views import View
from .protocol import Kernel

Piece = tuple[slice, ...]


def in_pieces(kernel: Kernel, views: Sequence[View], piece_bytes: int, threads: int) -> Kernel:
    """Return a kernel that runs the given one on each piece of large arrays. Small arrays keep the given one."""
    out = views[-1]
    if out.size * out.dtype.itemsize <= piece_bytes:
        return kernel
    return partial(_run_pieces, kernel, _piece_shape(views, piece_bytes), threads)


def _piece_shape(views: Sequence[View], piece_bytes: int) -> list[int]:
    """Return the shape of a piece with at most so many bytes.

    It stays long along each axis on which some array is dense.
    """
    out = views[-1]
    shape = list(out.shape)
    least_strides = [min(view.strides[axis] or inf for view in views) for axis in range(len(shape))]
    while prod(shape) * out.dtype.itemsize > piece_bytes:
        widest = max(range(len(shape)), key=lambda axis: (shape[axis] > 1, shape[axis] * least_strides[axis]))
        shape[widest] = -(-shape[widest] // 2)
    return shape


def _run_pieces(kernel: Kernel, shape: Sequence[int], threads: int, *arrays: Any) -> None:
    def run(piece: Piece) -> None:
        kernel(*[_cut(array, piece) for array in arrays])

    cuts = [
        [slice(start, start + step) for start in range(0, length, step)]
        for length, step in zip(arrays[-1].shape, shape, strict=True)
    ]
    in_parallel(run, list(itertools.product(*cuts)), threads)


def _cut(array: Any, piece: Piece) -> Any:
    """Return an array's part in a piece. An axis of length one stands for all positions, and is left whole."""
    return array[tuple([slice(None) if length == 1 else cut for length, cut in zip(array.shape, piece, strict=True)])]
