"""Memory: a place in one workspace for every intermediate and every copy, shared where lifetimes do not overlap.

A sum overwrites a term that is not needed again. Here six matrices are computed in the room of two:

>>> from tnmpcc.optimizer.samples import *
>>> D = A
>>> for _ in range(3):
...     D = define("D", [i, k], D[i, j] * B[j, k], over=v[k])
>>> plan = plan_of(D)
>>> len(plan.steps), plan.workspace_bytes // (8 * 200**2)
(6, 2)
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import prod

from ...algebra import Tensor
from ...algebra.expressions import indices_of
from ..steps import Pack, Product, Step, Sum
from .layouts import Layouts
from .sequence import Schedule

ALIGNMENT = 8
"""An array starts at a multiple of this many entries, which is one cache line."""


@dataclass
class _Buffer:
    entries: int
    first: int
    last: int
    offset: int = 0


class Allocation:
    """A place in the workspace for each intermediate, which it shares with those that live at other times."""

    def __init__(self, schedule: Schedule, layouts: Layouts):
        self._schedule = schedule
        self._layouts = layouts
        self.steps = dict(layouts.steps)
        looped = schedule.looped
        buffers: dict[Tensor, _Buffer] = {}
        self.scratch: dict[Tensor, _Buffer] = {}
        for tensor, position in schedule.position.items():
            step = self.steps[tensor]
            self.scratch[tensor] = _Buffer(self._copied_entries(step), position, position)
            if tensor not in schedule.lifetimes:
                continue
            if isinstance(step, Sum) and not isinstance(step, Pack) and (reordered := self._in_place(step)):
                self.steps[tensor] = reordered
                buffers[tensor] = buffers[reordered.terms[0][1].tensor]
                buffers[tensor].last = schedule.lifetimes[tensor][1]
            else:
                buffers[tensor] = _Buffer(looped.entries(tensor), *schedule.lifetimes[tensor])
        self.entries = _place(
            list({id(x): x for x in (*buffers.values(), *self.scratch.values()) if x.entries}.values())
        )
        self.offsets = {tensor: buffer.offset for tensor, buffer in buffers.items()}

    def _copied_entries(self, step: Step) -> int:
        extents = self._schedule.looped.extents(step.result.tensor)
        if isinstance(step, Product) and step.packings:
            return 2 * prod(packing.kept.length(extents.volume) for packing in step.packings)
        if not isinstance(step, Product) or step.matmul is None:
            return 0
        copies = step.matmul.copy_left, step.matmul.copy_right, step.matmul.copy_result
        accesses = step.left, step.right, step.result
        copied = (x for x, copy in zip(accesses, copies, strict=True) if copy)
        # Of a bulky tensor, a worker handles at most its share at a time.
        return sum(min(extents.volume(indices_of([x])), self._schedule.looped.share(x.tensor)) for x in copied)

    def _in_place(self, step: Sum) -> Sum | None:
        """Return the sum led by a term whose buffer it may overwrite, if it has one."""
        schedule = self._schedule
        looped = self._schedule.looped
        tensor = step.result.tensor
        target = self._layouts.view(step.result, step).order
        sources = [operand.tensor for operand in step.operands]
        for position, (_, term) in enumerate(step.terms):
            source = term.tensor
            if (
                source in schedule.lifetimes
                and schedule.lifetimes[source][1] == schedule.position[tensor]
                and source not in looped.graph.output_tensors
                and sources.count(source) == 1
                and term.spaces == source.spaces
                and len(term.indices) == len(target)
                and self._layouts.view(term, step).order == target
                and (not step.cuts or self._are_alike_slices(source, tensor))
            ):
                return replace(step, terms=(step.terms[position], *step.terms[:position], *step.terms[position + 1 :]))
        return None

    def _are_alike_slices(self, source: Tensor, tensor: Tensor) -> bool:
        looped = self._schedule.looped
        plain = not (looped.is_mirrored(source) or looped.is_mirrored(tensor))
        return plain and looped.in_slices >= {source, tensor} and looped.entries(source) == looped.entries(tensor)


def _place(buffers: list[_Buffer]) -> int:
    """Give the buffers offsets in the best of a few orders. Returns the space used."""
    orders = [
        sorted(buffers, key=lambda buffer: -buffer.entries),
        sorted(buffers, key=lambda buffer: -buffer.entries * (buffer.last - buffer.first + 1)),
        sorted(buffers, key=lambda buffer: (-buffer.entries.bit_length() // 3, buffer.first - buffer.last)),
    ]
    return _first_fit(min(orders, key=_first_fit))


def _first_fit(buffers: list[_Buffer]) -> int:
    """Put each buffer in the lowest gap that is free all its life."""
    placed: list[_Buffer] = []
    for buffer in buffers:
        buffer.offset = 0
        rivals = [other for other in placed if other.first <= buffer.last and buffer.first <= other.last]
        for rival in sorted(rivals, key=lambda other: other.offset):
            if buffer.offset + buffer.entries <= rival.offset:
                break
            buffer.offset = max(buffer.offset, -(-(rival.offset + rival.entries) // ALIGNMENT) * ALIGNMENT)
        placed.append(buffer)
    return max((buffer.offset + buffer.entries for buffer in placed), default=0)
