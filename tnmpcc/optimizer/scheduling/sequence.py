"""Sequence: an order of steps and loops that keeps few large tensors alive, and how long each one lives in it.

It goes depth first, the largest branch first, but runs a step at once if it frees more than it takes. Here the large
P is made and used up before the matrix D, which was written first, is computed:

>>> from tnmpcc.optimizer.samples import *
>>> D = define("D", [i, k], A[i, j] * C[j, k], over=v[k])
>>> P = define("P", [i, j, k], T[i, j, l] * A[l, k], over=v[k])
>>> show(define("Y", [i, k], D[i, k] + P[i, j, k] * B[j, k]))
x2[i,j,k] = T[i,j,l] A[l,k]
P[i,j,k] = (x2[i,j,k]) / (v[k])
x3[i,j] = P[i,k,j] B[k,j]
x1[i,j] = A[i,k] C[k,j]
D[i,j] = (x1[i,j]) / (v[j])
Y[i,j] = D[i,j] + x3[i,j]
"""

from __future__ import annotations

from functools import cached_property
from itertools import accumulate

import networkx as nx

from ...algebra import Tensor
from .loops import LoopGraph

Unit = tuple[Tensor, ...]
"""A unit has the steps of one loop, or a single step."""


class Schedule:
    """The steps of a graph in the order in which they run."""

    def __init__(self, looped: LoopGraph, units: list[Unit] | None = None):
        self.looped = looped
        self.units = _Sequencer(looped).order() if units is None else units
        self.steps = [tensor for unit in self.units for tensor in unit]
        self.position = {tensor: position for position, tensor in enumerate(self.steps)}

    @cached_property
    def lifetimes(self) -> dict[Tensor, tuple[int, int]]:
        """The first and last position at which each tensor of the workspace is needed."""
        looped = self.looped
        position = self.position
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
            if looped.is_mirrored(tensor):
                lifetimes[tensor] = span[tensor]
            elif tensor in looped.in_slices:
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


class _Sequencer:
    def __init__(self, looped: LoopGraph):
        self._looped = looped
        graph = looped.graph
        self._unit_of: dict[Tensor, Unit] = {tensor: (tensor,) for tensor in graph.steps}
        for loop in dict.fromkeys(looped.loop.values()):
            members = tuple(looped.members(loop))
            self._unit_of.update(dict.fromkeys(members, members))
        self._entries = {tensor: 0 if tensor in looped.in_slices else looped.entries(tensor) for tensor in graph.steps}
        self._reads: dict[Unit, list[Tensor]] = {}
        self._readers: dict[Tensor, list[Unit]] = {tensor: [] for tensor in graph.steps}
        for unit in dict.fromkeys(self._unit_of.values()):
            operands = dict.fromkeys(x.tensor for tensor in unit for x in graph.steps[tensor].operands)
            self._reads[unit] = [tensor for tensor in operands if tensor in graph.steps and tensor not in unit]
            for tensor in self._reads[unit]:
                self._readers[tensor].append(unit)

    def order(self) -> list[Unit]:
        """Return the units in the order in which they run. The most urgent one with ready operands is always next."""
        rank = self._depth_first_ranks()
        ordered = []
        waiting = {unit: len(reads) for unit, reads in self._reads.items()}
        ready = [unit for unit in waiting if not waiting[unit]]
        while ready:
            ordered.append(unit := min(ready, key=lambda x: (self._looped.phase[x[0]], self._adds_memory(x), rank[x])))
            ready.remove(unit)
            for tensor in self._reads[unit]:
                self._readers[tensor].remove(unit)
            for reader in (reader for tensor in unit for reader in self._readers[tensor]):
                waiting[reader] -= 1
                if not waiting[reader]:
                    ready.append(reader)
        return ordered

    def _adds_memory(self, unit: Unit) -> bool:
        freed = sum(self._entries[x] / len(self._readers[x]) for x in self._reads[unit] if not self._looped.is_kept(x))
        return sum(self._entries[tensor] for tensor in unit) > freed

    def _depth_first_ranks(self) -> dict[Unit, int]:
        """Rank the steps depth first. The branch that needs the most memory beside its result comes first."""
        graph = self._looped.graph
        entries = self._entries
        largest: dict[Tensor, int] = {}
        for tensor, step in graph.steps.items():
            largest[tensor] = max([entries[tensor]] + [largest.get(x.tensor, 0) for x in step.operands])
        condensed = nx.DiGraph()
        outputs = (output.tensor for phase in graph.outputs for output in phase if output.tensor in graph.steps)
        condensed.add_node(())
        condensed.add_edges_from(((), self._unit_of[output]) for output in outputs)
        for unit, reads in self._reads.items():
            condensed.add_edges_from(
                (unit, self._unit_of[x]) for x in sorted(reads, key=lambda x: entries[x] - largest[x])
            )
        return {unit: rank for rank, unit in enumerate(nx.dfs_postorder_nodes(condensed, ()))}
