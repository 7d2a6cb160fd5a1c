"""Steps on bulky tensors, which stay in parts: a worker reads from its peers just the window that a step needs."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ...algebra import Access, Index, Tensor
from ...optimizer.blocks import overlap
from ...optimizer.prices import NETWORK, TRAFFIC
from ...optimizer.steps import Load, Product, Step
from ..entrywise import Operand
from ..products import contract
from ..stepper import Stepper, Window, diagonal, shaped, within
from . import peers


class Part(NamedTuple):
    """Where one worker's part of a tensor lies."""

    place: peers.Place
    number: int | None
    """The tensor's, if the result there holds several."""
    axis: int
    span: range


def _cut_out(result: Any, number: int | None, cuts: tuple[slice, ...]) -> np.ndarray:
    return np.ascontiguousarray((result if number is None else result.pieces[number].memory)[cuts])


class WindowReader(Stepper):
    parts: Mapping[Tensor, Sequence[Part]] = {}
    piece_entries = 0
    """A larger window is read, and worked on, a piece at a time."""

    def _is_elsewhere(self, access: Access, window: Window) -> bool:
        if access.tensor not in self.parts:
            return False
        pairs = zip(self._wanted(access, window), self._spans(access.tensor), strict=True)
        return any(len(overlap(wanted, held)) < len(wanted) for wanted, held in pairs)

    def _run_step(self, step: Step, window: Window, weight: int = 1) -> None:
        distant = [x for x in step.operands if self._is_elsewhere(x, window)]
        if isinstance(step, Load) or not distant:
            super()._run_step(step, window, weight)
            return
        if isinstance(step, Product) and step.matmul and not step.accumulates:
            self._operand(step.result, window).array.fill(0.0)
        read: dict[tuple, Operand] = {}
        for piece in self._pieces(step, distant, window):
            started, out = time.perf_counter(), self._operand(step.result, piece)
            keys = {x: (x, *self._wanted(x, piece)) for x in distant}
            read = {key: read[key] for key in keys.values() if key in read}  # what this piece shares with the last
            read |= {key: self._read(x, piece) for x, key in keys.items() if key not in read}
            operands = [read[keys[x]] if x in distant else self._operand(x, piece) for x in step.operands]
            if isinstance(step, Product) and step.matmul:
                # The plan's layouts were chosen for whole windows, so BLAS may not be able to write into a piece.
                is_cut = self._wanted(step.result, piece) != self._wanted(step.result, window)
                matmul = replace(step.matmul, gram=False, copy_result=step.matmul.copy_result or is_cut)
                scratch = np.empty(sum(x.array.size for x in (*operands, out)))
                contract(
                    operands[0], operands[1], out, matmul, scratch, float(weight) if step.accumulates else 1.0, 1.0
                )
            else:
                self._compute(step, operands, out, weight)
            self._note(step, operands, out, started)

    def _pieces(self, step: Step, distant: list[Access], window: Window) -> Iterator[Window]:
        """An index of the largest distant operand is halved until all are small enough.

        An array that lacks the index is gone through again for each half, so the index with least of that is taken.
        """
        arrays = *distant, *(x for x in (*step.operands, step.result) if x not in distant)
        spans = {i: x for a in arrays for i, x in zip(a.indices, self._wanted(a, window), strict=True)}
        lengths = {index: len(span) for index, span in spans.items()}

        def entries(access: Access) -> int:
            return prod(lengths[index] for index in access.indices)

        def price_of_repeating(access: Access) -> float:
            is_fetched = access in distant and entries(access) > self.piece_entries
            return entries(access) * (NETWORK if is_fetched else TRAFFIC * (2 if access is step.result else 1))

        def price_of_halving(index: Index) -> tuple[float, int]:
            return sum(price_of_repeating(x) for x in arrays if index not in x.indices), -lengths[index]

        while entries(largest := max(distant, key=entries)) > self.piece_entries:
            halved = min((x for x in largest.indices if lengths[x] > 1), key=price_of_halving)
            lengths[halved] = -(-lengths[halved] // 2)
        shared_first = sorted(spans, key=lambda index: -sum(index in x.indices for x in distant))
        cut = {i: spans[i] for i in shared_first if lengths[i] < len(spans[i])}
        blocks = ([x[start : start + lengths[i]] for start in range(0, len(x), lengths[i])] for i, x in cut.items())
        return (window | dict(zip(cut, piece, strict=True)) for piece in itertools.product(*blocks))

    def _read(self, access: Access, window: Window) -> Operand:
        tensor, wanted = access.tensor, self._wanted(access, window)
        order, shape = self.plan.order(tensor), [len(span) for span in wanted]
        array = shaped(np.empty(prod(shape)), shape, order)
        for place, number, axis, span in self.parts[tensor]:
            if common := overlap(span, wanted[axis]):
                there = [self.plan.sizes.span(space) for space in tensor.spaces]
                needed, there[axis] = [*wanted[:axis], common, *wanted[axis + 1 :]], span
                source, target = (tuple(within(needed[n], outer[n]) for n in order) for outer in (there, wanted))
                array.transpose(order)[target] = peers.read(place, _cut_out, number, source)
        return (
            diagonal(array, access.indices) if len({*access.indices}) < len(shape) else Operand(array, access.indices)
        )

    def _scratch(self, step: Product, operands: list[Operand]) -> np.ndarray:
        assert step.matmul
        copies = step.matmul.copy_left, step.matmul.copy_right, step.matmul.copy_result
        return np.empty(sum(x.array.size for x, copy in zip(operands, copies, strict=True) if copy))
