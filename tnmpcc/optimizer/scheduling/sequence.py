"""An order of steps and loops that keeps few large tensors alive, and how long each one lives in it."""

from __future__ import annotations

from functools import cached_property
from itertools import accumulate

from ...algebra import Tensor
from .loops import LoopGraph

Unit = tuple[Tensor, ...]
"""The steps of one loop, or a single step."""


class Schedule:
    def __init__(self, looped: LoopGraph, units: list[Unit] | None = None):
        self.looped = looped
        self.units = _order(looped) if units is None else units
        self.steps = [tensor for unit in self.units for tensor in unit]
        self.position = {tensor: position for position, tensor in enumerate(self.steps)}

    @cached_property
    def lifetimes(self) -> dict[Tensor, tuple[int, int]]:
        """The first and last position at which each tensor of the workspace is needed."""
        looped, position = self.looped, self.position
        span = {x: (position[unit[0]], position[unit[-1]]) for unit in self.units for x in unit}
        phase_end = {looped.phase[tensor]: position[tensor] for tensor in self.steps}
        handed_over = {
            output.tensor: max((end for earlier, end in phase_end.items() if earlier <= phase), default=0)
            for phase, outputs in enumerate(looped.graph.outputs)
            for output in outputs
        }
        lifetimes = {}
        for tensor in self.steps:
            consumers = looped.graph.consumers[tensor]
            if tensor in looped.axis:
                lifetimes[tensor] = position[tensor], max(position[consumer] for consumer in consumers)
            elif not looped.is_kept(tensor):
                last = max([span[consumer][1] for consumer in consumers] + [handed_over.get(tensor, 0)])
                lifetimes[tensor] = span[tensor][0], last
        return lifetimes

    @cached_property
    def live_entries(self) -> list[int]:
        """The entries alive at each position. Copies for BLAS come on top, once layouts are known."""
        changes = [0] * (len(self.steps) + 1)
        for tensor, (first, last) in self.lifetimes.items():
            entries = self.looped.entries(tensor)
            changes[first] += entries
            changes[last + 1] -= entries
        return list(accumulate(changes))

    @property
    def peak(self) -> int:
        return max(self.live_entries)

    def alive_at_peak(self) -> list[Tensor]:
        """Largest first."""
        peak = self.live_entries.index(self.peak)
        alive = [tensor for tensor, (first, last) in self.lifetimes.items() if first <= peak <= last]
        return sorted(alive, key=self.looped.entries, reverse=True)


def _order(looped: LoopGraph) -> list[Unit]:
    """Depth first, largest branch first; but a step that frees more than it takes runs as soon as it can."""
    graph = looped.graph
    unit_of: dict[Tensor, Unit] = {tensor: (tensor,) for tensor in graph.steps}
    for loop in dict.fromkeys(looped.loop.values()):
        members = tuple(looped.members(loop))
        unit_of.update(dict.fromkeys(members, members))
    units = list(dict.fromkeys(unit_of.values()))
    entries = {tensor: 0 if tensor in looped.axis else looped.entries(tensor) for tensor in graph.steps}
    reads: dict[Unit, list[Tensor]] = {}
    readers: dict[Tensor, list[Unit]] = {tensor: [] for tensor in graph.steps}
    for unit in units:
        operands = dict.fromkeys(x.tensor for tensor in unit for x in graph.steps[tensor].operands)
        reads[unit] = [tensor for tensor in operands if tensor in graph.steps and tensor not in unit]
        for tensor in reads[unit]:
            readers[tensor].append(unit)

    largest: dict[Tensor, int] = {}
    for tensor, step in graph.steps.items():
        largest[tensor] = max([entries[tensor]] + [largest.get(x.tensor, 0) for x in step.operands])
    rank: dict[Unit, int] = {}

    def visit(unit: Unit) -> None:
        if unit not in rank:
            for tensor in sorted(reads[unit], key=lambda x: entries[x] - largest[x]):
                visit(unit_of[tensor])
            rank[unit] = len(rank)

    for output in (output for phase in graph.outputs for output in phase if output.tensor in graph.steps):
        visit(unit_of[output.tensor])

    def priority(unit: Unit) -> tuple[int, bool, int]:
        freed = sum(entries[x] / len(readers[x]) for x in reads[unit] if not looped.is_kept(x))
        return looped.phase[unit[0]], sum(entries[tensor] for tensor in unit) > freed, rank[unit]

    waiting = {unit: len(reads[unit]) for unit in units}
    ready = [unit for unit in units if not waiting[unit]]
    ordered = []
    while ready:
        ordered.append(unit := min(ready, key=priority))
        ready.remove(unit)
        for tensor in reads[unit]:
            readers[tensor].remove(unit)
        for reader in (reader for tensor in unit for reader in readers[tensor]):
            waiting[reader] -= 1
            if not waiting[reader]:
                ready.append(reader)
    return ordered
