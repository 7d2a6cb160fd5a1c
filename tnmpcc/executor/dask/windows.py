"""Steps on bulky tensors, which stay in parts: a worker reads from its peers just the window that a step needs."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ...algebra import Access, Index, Tensor
from ...optimizer.blocks import overlap
from ...optimizer.plan import Loop, Plan
from ...optimizer.prices import NETWORK, TRAFFIC
from ...optimizer.steps import Load, Product, Step
from ..backends import Backend
from ..lowering import Call, Lowering, Window
from ..views import Excerpt, Place, Scratch, Span, View, within
from . import peers


class RemotePart(NamedTuple):
    """The place of one worker's part of a tensor."""

    place: peers.Location
    number: int | None
    """The tensor has this number in the result at that place, if the result holds several."""
    axis: int
    span: range


class WorkerLowering(Lowering):
    """The lowering on a worker, which puts calls that read from its peers before a step that needs them.

    Args:
        in_parts: Other workers hold parts of these tensors.
        piece_entries: A larger window of such a tensor is read, and worked on, a piece at a time.
    """

    def __init__(self, plan: Plan, backend: Backend, threads: int, in_parts: Collection[Tensor], piece_entries: int):
        super().__init__(plan, backend, threads=threads)
        self._in_parts = in_parts
        self._piece_entries = piece_entries

    def limits(self, loop: Loop) -> list[int]:
        """Return the loop's limits, and those of this worker's own parts, since a block beyond them has to read."""
        own = [span.positions for tensor in self._in_parts for span in self.place(tensor).spans]
        return sorted({*super().limits(loop), *(limit for span in own for limit in (span.start, span.stop))})

    def calls(self, step: Step, window: Window, weight: float = 1.0) -> list[Call]:
        """Return the calls that compute a step in a window, with those that read what this worker lacks."""
        if isinstance(step, Load):
            own_rows = self.view(step.source.tensor.at(step.result.indices), window)
            out = self.view(step.result, window)
            return [self.combination(step, [(1.0, own_rows)], out)] if out.size else []
        distant = [access for access in dict.fromkeys(step.operands) if self._is_elsewhere(access, window)]
        if not distant:
            return super().calls(step, window, weight)
        calls = []
        if isinstance(step, Product) and step.matmul and not step.accumulates:
            calls.append(self.combination(step, [], self.view(step.result, window)))
            weight = 1.0
        last_read: dict[Access, tuple[Span, ...]] = {}
        for piece in self._pieces(step, distant, window):
            views = {}
            for number, access in enumerate(distant):
                spans = self.spans(access, piece)
                read, views[access] = self._reading(step, access, spans, number)
                if last_read.get(access) != spans:
                    calls.append(read)
                last_read[access] = spans
            operands = [views.get(access) or self.view(access, piece) for access in step.operands]
            out = self.view(step.result, piece)
            if isinstance(step, Product) and step.matmul:
                calls += self.matrix_product(step, replace(step.matmul, gram=False), operands, out, weight, adds=True)
            else:
                calls += self.calls_on(step, operands, out, weight, adds=False)
        return calls

    def _is_elsewhere(self, access: Access, window: Window) -> bool:
        """Return whether some of the entries that an access has in a window lie on another worker."""
        if access.tensor not in self._in_parts:
            return False
        wanted = [span.positions for span in self.spans(access, window)]
        held = [span.positions for span in self.place(access.tensor).spans]
        return all(wanted) and any(len(overlap(x, y)) < len(x) for x, y in zip(wanted, held, strict=True))

    def _reading(self, step: Step, access: Access, spans: tuple[Span, ...], number: int) -> tuple[Call, View]:
        """Return the call that reads some positions of an operand, and the view of those once they are here."""
        tensor = access.tensor
        order = self.plan.order(tensor)
        scratch = Scratch(("piece", number), prod(len(span.positions) for span in spans), self.dtype)
        place = Place.dense(scratch, self.dtype, spans, order)
        whole = [self.plan.sizes.span(space) for space in tensor.spaces]
        target = place.view(tensor.whole.indices, spans)
        call = Call(step, partial(_fill_from_peers, self.backend, whole, order), (Excerpt(tensor, spans), target))
        return call, place.view(access.indices, spans)

    def _pieces(self, step: Step, distant: list[Access], window: Window) -> Iterator[Window]:
        """Yield the pieces of a window. An index of the largest distant operand is halved until all are small enough.

        An array that lacks the index is gone through again for each half, so the index with least of that is taken.
        """
        arrays = [*distant, *(access for access in (*step.operands, step.result) if access not in distant)]
        spans = {i: span for x in arrays for i, span in zip(x.indices, self.spans(x, window), strict=True)}
        lengths = {index: len(span.positions) for index, span in spans.items()}

        def entries(access: Access) -> int:
            return prod(lengths[index] for index in access.indices)

        def price_of_repeating(access: Access) -> float:
            if access in distant and entries(access) > self._piece_entries:
                return entries(access) * NETWORK
            return entries(access) * TRAFFIC * (2 if access is step.result else 1)

        def price_of_halving(index: Index) -> tuple[float, int]:
            return sum(price_of_repeating(x) for x in arrays if index not in x.indices), -lengths[index]

        while entries(largest := max(distant, key=entries)) > self._piece_entries:
            halved = min((index for index in largest.indices if lengths[index] > 1), key=price_of_halving)
            lengths[halved] = -(-lengths[halved] // 2)
        # The indices that most distant operands have change slowest, so that the others can stay for several pieces.
        shared_first = sorted(spans, key=lambda index: -sum(index in x.indices for x in distant))
        cut = [index for index in shared_first if lengths[index] < len(spans[index].positions)]
        for piece in itertools.product(*(_cut(spans[index], lengths[index]) for index in cut)):
            yield {**window, **dict(zip(cut, piece, strict=True))}


def _cut(span: Span, length: int) -> list[Span]:
    starts = range(0, len(span.positions), length)
    return [Span(span.positions[start : start + length], span.follows) for start in starts]


def _fill_from_peers(backend: Backend, whole: Sequence[range], order: Sequence[int], excerpt: Any, out: Any) -> None:
    backend.fill(out, partial(_read_from_peers, whole, order, excerpt))


def _read_from_peers(
    whole: Sequence[range], order: Sequence[int], excerpt: tuple[Sequence[RemotePart], Sequence[range]], out: np.ndarray
) -> None:
    """Fill an array with some positions of a tensor, from each worker that holds any of them."""
    parts, wanted = excerpt
    for place, number, axis, span in parts:
        common = overlap(span, wanted[axis])
        if not common:
            continue
        needed = [*wanted[:axis], common, *wanted[axis + 1 :]]
        held_there = [*whole[:axis], span, *whole[axis + 1 :]]
        source = tuple(within(needed[x], held_there[x]) for x in order)
        target = tuple(within(needed[x], wanted[x]) for x in order)
        out.transpose(order)[target] = peers.read(place, _cut_out, number, source)


def _cut_out(result: Any, number: int | None, cuts: tuple[slice, ...]) -> np.ndarray:
    return np.ascontiguousarray((result if number is None else result.pieces[number].memory)[cuts])
