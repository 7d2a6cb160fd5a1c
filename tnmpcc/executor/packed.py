"""The calls of a packed product and of the copies that it reads. `optimizer.pairs` describes their layout.

Each copy is a few sums of a block and its transpose, so a back end needs no further kernel for them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from math import prod
from typing import NamedTuple

from ..algebra import Access, Index
from ..optimizer.pairs import Side, Triangle
from ..optimizer.steps import Pack, Product
from .lowering import DOUBLES, Call, Lowering, Window
from .operations import Contract
from .profile import StepProfile
from .views import Scratch, Span, View, dense_strides

SIGNS = 1.0, -1.0
"""The even part comes first, and then the odd part."""


class _Piece(NamedTuple):
    """A block of one side of a packed matrix. Its start and its strides count positions along that side."""

    window: dict[Index, Span]
    start: int
    strides: tuple[int, ...]


class _Cut(NamedTuple):
    """One side of a packed matrix: its length, and those of its blocks that a step works on."""

    length: int
    pieces: list[_Piece]


def pack_calls(lowering: Lowering, step: Pack, window: Window) -> list[Call]:
    """Return the calls that copy a tensor's even and odd part into the packed layout."""
    (source,) = step.operands
    swapped = _swapped(source, step.packing.summed)
    kept = _kept_side(lowering, step.packing.kept, window)
    summed = _summed_side(lowering, step.packing.summed)
    stack = _stack(lowering, step.result, kept, summed)
    weight = 0.5 if step.is_weighted else 1.0
    calls = []
    for row, column in itertools.product(kept.pieces, summed.pieces):
        direct, mirrored = (lowering.view(access, row.window | column.window) for access in (source, swapped))
        for part, sign in enumerate(SIGNS):
            terms = [(weight, direct), (sign * weight, mirrored)]
            calls.append(lowering.combination(step, terms, _block(stack, part, row, column)))
    if step.is_weighted:
        # A block on the diagonal has each of its pairs in both orders.
        for block in _diagonal_blocks(stack, step.packing.kept.indices[0], summed):
            calls.append(lowering.combination(step, [(0.5, block)], block))
    if calls:
        calls[0] = calls[0]._replace(work=lowering.work(step, [lowering.view(source, window)]))
    return calls


def product_calls(lowering: Lowering, step: Product, window: Window) -> list[Call]:
    """Return the calls that multiply the even parts and the odd parts, and that put their sums in the result."""
    assert step.packings
    row_side, column_side = (packing.kept for packing in step.packings)
    rows = _kept_side(lowering, row_side, window)
    columns = _kept_side(lowering, column_side, window)
    summed = _summed_side(lowering, step.packings[0].summed)
    storage = lowering.plan.storage[step.result.tensor]
    scratch = Scratch("copies", storage.scratch_entries, lowering.dtype, storage.scratch_offset)
    shape = 2, rows.length, columns.length
    parts = View(scratch, lowering.dtype, 0, shape, dense_strides(shape, range(3)))
    left = _stack(lowering, step.left, rows, summed)
    right = _stack(lowering, step.right, columns, summed).transposed()
    operation = Contract(left, right, parts)
    flops = 2 * parts.size * summed.length
    in_single = 0 if lowering.dtype == DOUBLES else flops
    work = StepProfile(0.0, flops, in_single, lowering.dtype.itemsize * (left.size + right.size + parts.size))
    calls = [Call(step, lowering.backend.contract(operation, lowering.threads), operation.views, operation, work)]

    # Swapping a pair of the result changes the sign of the odd part.
    images = [(step.result, 1.0), (_swapped(step.result, row_side), -1.0)]
    if column_side.thickness:
        images += [(_swapped(access, column_side), -sign) for access, sign in images]
    for row, column in itertools.product(rows.pieces, columns.pieces):
        even, odd = (_block(parts, part, row, column) for part in range(2))
        for access, sign in images:
            out = lowering.view(access, row.window | column.window)
            calls.append(lowering.combination(step, [(1.0, even), (sign, odd)], out))
    return calls


def _swapped(access: Access, pair: Side) -> Access:
    return access.renamed(dict(zip(pair.indices, pair.indices[::-1], strict=True)))


def _triangle(lowering: Lowering, side: Side) -> Triangle:
    assert side.thickness
    return Triangle(lowering.plan.sizes.span(side.indices[0].space), side.thickness)


def _summed_side(lowering: Lowering, side: Side) -> _Cut:
    """Return the strips of the summed pair. In each, the second index changes fastest, since it is the longer."""
    first, second = side.indices
    triangle = _triangle(lowering, side)
    pieces = [
        _Piece({first: Span(x.first), second: Span(x.second)}, x.start, (len(x.second), 1)) for x in triangle.strips
    ]
    return _Cut(triangle.size, pieces)


def _kept_side(lowering: Lowering, side: Side, window: Window) -> _Cut:
    """Return the blocks of the rows or of the columns that lie in a window."""
    if side.thickness is None:
        spans = {x: window.get(x) or Span(lowering.plan.sizes.span(x.space)) for x in side.indices}
        lengths = [len(span.positions) for span in spans.values()]
        return _Cut(prod(lengths), [_Piece(spans, 0, dense_strides(lengths, range(len(lengths))))])
    first, second = side.indices
    triangle = _triangle(lowering, side)
    pieces = []
    for strip in triangle.strips:
        if first not in window or window[first].positions == strip.first:
            seconds = window[second].positions if second in window else strip.second
            start = strip.start + (seconds.start - strip.second.start) * len(strip.first)
            pieces.append(_Piece({second: Span(seconds), first: Span(strip.first)}, start, (len(strip.first), 1)))
    return _Cut(triangle.size, pieces)


def _stack(lowering: Lowering, packed: Access, kept: _Cut, summed: _Cut) -> View:
    """Return a packed tensor as a stack of its two matrices."""
    shape = 2, kept.length, summed.length
    return View(lowering.place(packed.tensor).owner, lowering.dtype, 0, shape, dense_strides(shape, range(3)))


def _block(stack: View, part: int, row: _Piece, column: _Piece) -> View:
    """Return a block of one matrix of a stack, with an axis for each index."""
    to_next_part, to_next_row, _ = stack.strides
    window = row.window | column.window
    shape = tuple(len(span.positions) for span in window.values())
    strides = (*(to_next_row * stride for stride in row.strides), *column.strides)
    offset = part * to_next_part + row.start * to_next_row + column.start
    return View(stack.owner, stack.dtype, offset, shape, strides, tuple(window))


def _diagonal_blocks(stack: View, row_index: Index, summed: _Cut) -> Iterator[View]:
    """Yield the square at the start of each strip, in all rows of both matrices."""
    parts, rows, length = stack.shape
    for piece in summed.pieces:
        first, second = piece.window
        side = len(piece.window[first].positions)
        shape = parts * rows, side, side
        yield View(stack.owner, stack.dtype, piece.start, shape, (length, *piece.strides), (row_index, first, second))
