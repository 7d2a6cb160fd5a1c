"""Loops: a graph whose steps are grouped in loops over slices, and the legal ways to slice one more tensor.

A sliced tensor's producer and consumers must share a loop. A consumer that sums over the loop's index adds up its
result, which is complete only after the loop. If another consumer needs that result, the tensor is computed twice:

>>> from tnmpcc.optimizer.samples import *
>>> P = define("P", [i, j, k], T[i, j, l] * A[l, k], over=v[k])
>>> total = define("total", [], P[i, j, k] * T[i, j, k])
>>> scaled = define("scaled", [j, k], B[j, k], over=total[()])
>>> show(define("y", [i], P[i, j, k] * scaled[j, k]), max_bytes=10e6)
for each of 40 slices:
  x1[i,j,k] = T[i,j,l] A[l,k]  (over i)
  P[i,j,k] = (x1[i,j,k]) / (v[k])  (over i)
  total[] = P[i,j,k] T[i,j,k]  (over i)
scaled[i,j] = (B[i,j]) / (total[])
for each of 50 slices:
  x1[i,j,k] = T[i,j,l] A[l,k]  (over j)
  P[i,j,k] = (x1[i,j,k]) / (v[k])  (over j)
  y[i] = P[i,j,k] scaled[j,k]  (over j)
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf

from ...algebra import Access, Index, Sizes, Tensor
from ..blocks import Blocks
from ..graph import HOISTED, Graph
from ..ordering.hoisting import phases_of
from ..plan import DOUBLE
from ..prices import Extents, Prices
from ..problem import Problem
from ..steps import Load, Pack, Step
from .traffic import price_on_workers


@dataclass(frozen=True)
class LoopGraph:
    """A graph of steps, with the phase and the loop of each. A step is known by the tensor that it computes."""

    graph: Graph
    sizes: Sizes
    prices: Prices
    phase: dict[Tensor, int]
    loop: dict[Tensor, Tensor] = field(default_factory=dict)
    """A step in a loop maps to the member that its loop is named after."""
    in_slices: frozenset[Tensor] = frozenset()
    """These tensors exist only one slice or block at a time."""
    thickness: dict[Tensor, int] = field(default_factory=dict)
    """Each loop has slices of this length."""
    blocks: dict[Tensor, Blocks] = field(default_factory=dict)
    """Each loop over several indices has its blocks here. `blocking` makes those, and nothing here changes them."""
    bulky: float = inf
    """A tensor with this many entries is never whole on one worker, so no loop may add it up."""
    workers: int = 1
    sharded: frozenset[Tensor] = frozenset()

    @cached_property
    def _spans(self) -> dict[Tensor, range]:
        """The positions that each loop over one index visits, which cover those of all its steps."""
        spans: dict[Tensor, range] = {}
        for tensor, loop in self.loop.items():
            if tensor in self.graph.steps and (index := self.graph.steps[tensor].sliced):
                own = self.sizes.span(index.space)
                other = spans.get(loop, own)
                spans[loop] = range(min(own.start, other.start), max(own.stop, other.stop))
        return spans

    def blocks_of(self, tensor: Tensor) -> Blocks | None:
        """Return the blocks of the loop that computes this tensor, or None if it is in no loop."""
        loop = self.loop.get(tensor, tensor)
        return Blocks((self._spans[loop],), (self.thickness[loop],)) if loop in self._spans else self.blocks.get(loop)

    def extents(self, tensor: Tensor) -> Extents:
        """Return the lengths of the indices as the step that computes this tensor sees them."""
        if tensor not in self.loop:
            return Extents(self.sizes)
        step = self.graph.steps[tensor]
        loop = self.loop[tensor]
        if blocks := self.blocks.get(loop):
            return Extents.of_blocks(self.sizes, step, blocks.lengths, blocks.passes(step.once))
        return Extents.of_slices(self.sizes, step.sliced, self.thickness[loop])

    def entries(self, tensor: Tensor) -> int:
        """Return how many entries of the tensor are in memory at once."""
        if tensor not in self.in_slices:
            return self.share(tensor)
        step = self.graph.steps[tensor]
        volume = self.extents(tensor).volume
        return step.packing.entries(volume) if isinstance(step, Pack) else volume(step.result.indices)

    def is_bulky(self, tensor: Tensor) -> bool:
        return self.sizes.volume(tensor.spaces) >= self.bulky

    def share(self, tensor: Tensor) -> int:
        """Return how many entries of a whole tensor one process holds."""
        if isinstance(step := self.graph.steps.get(tensor), Pack):
            return step.packing.entries(Extents(self.sizes).volume)
        return self.sizes.volume(tensor.spaces) // (self.workers if self.is_bulky(tensor) else 1)

    def is_kept(self, tensor: Tensor) -> bool:
        """Return whether the tensor is hoisted and outlives the hoisting."""
        if self.phase[tensor] != HOISTED:
            return False
        used_later = any(self.phase[consumer] != HOISTED for consumer in self.graph.consumers[tensor])
        return used_later or tensor in self.graph.output_tensors

    def lasting_entries(self, problem: Problem) -> int:
        """Return the entries of the arrays outside the workspace, which are the hoisted tensors and the outputs."""
        outputs = sum(self.sizes.volume(output.spaces) for phase in self.graph.outputs for output in phase)
        kept = sum(self.share(x) for x in self.graph.steps if self.is_kept(x))
        return kept + outputs * DOUBLE // problem.entry_bytes // (self.workers if problem.leaves_outputs else 1)

    def is_mirrored(self, tensor: Tensor) -> bool:
        """Return whether a block of the tensor is computed once, and then also read as its mirror images."""
        steps = self.graph.steps
        return (
            steps[tensor].once
            and tensor in self.in_slices
            and not all(steps[x].once for x in self.graph.consumers[tensor])
        )

    def price(self, repeats: int) -> float:
        return sum(self.price_of(x) / (repeats if self.phase[x] == HOISTED else 1) for x in self.graph.steps)

    def price_of(self, tensor: Tensor) -> float:
        """Return the modelled time of the step that computes this tensor."""
        step = self.graph.steps[tensor]
        extents = self.extents(tensor)
        blocks = self.blocks_of(tensor) if self.workers > 1 or step.blocked else None
        if blocks and blocks.is_reduction:
            return self.prices.of_step_in_reduction(step, extents)
        price = self.prices.of_step(step, extents)
        if blocks and self.workers > 1:
            price += price_on_workers(step, blocks, extents, self.workers, self.distant(step), self.prices)
        return price

    def distant(self, step: Step) -> Iterator[Access]:
        """Yield the bulky operands that a step in a loop may not find on its own worker."""
        for operand in step.operands:
            if (tensor := operand.tensor) not in self.in_slices and self.is_bulky(tensor):
                source = self.graph.steps.get(tensor)
                if tensor in self.sharded:
                    divided = operand.indices[0]
                elif source and source.sliced in source.result.indices:
                    divided = operand.indices[source.result.indices.index(source.sliced)]
                else:
                    divided = None
                if divided is None or divided is not step.sliced:
                    yield operand

    def members(self, loop: Tensor) -> list[Tensor]:
        return [tensor for tensor in self.graph.steps if self.loop.get(tensor) is loop]

    def with_thickness(self, loop: Tensor, thickness: int) -> LoopGraph:
        return replace(self, thickness={**self.thickness, loop: thickness})

    def may_slice(self, tensor: Tensor) -> bool:
        whole = tensor in self.in_slices or tensor in self.graph.output_tensors
        return tensor in self.graph.steps and not whole and not self.is_kept(tensor)

    def sliced(self, tensor: Tensor, axis: int, *, recompute: bool) -> LoopGraph | None:
        """Return the graph with the tensor's producer and consumers in one loop over an axis, or None if none is legal.

        With `recompute`, the consumers that cannot join get a second copy of the tensor. Without it, the
        steps that lead from one consumer to another join too.
        """
        consumers = list(dict.fromkeys(self.graph.consumers[tensor]))
        best = self._join(tensor, axis, consumers, [], bridge=not recompute)
        if best or not recompute:
            return best
        inside: list[Tensor] = []
        for consumer in consumers:
            outside = [other for other in consumers if other is not consumer and other not in inside]
            if outside and (trial := self._join(tensor, axis, [*inside, consumer], outside)):
                best = trial
                inside.append(consumer)
        return best

    def _join(
        self, tensor: Tensor, axis: int, inside: list[Tensor], outside: list[Tensor], *, bridge: bool = False
    ) -> LoopGraph | None:
        """Return the graph with a loop over one axis of a tensor, or None if no such loop is legal.

        Args:
            tensor: The loop computes it one slice at a time, and is named after it.
            axis: The loop runs over this axis of the tensor.
            inside: These consumers of the tensor join the loop.
            outside: These consumers read a second copy of the tensor.
            bridge: Whether the steps that lead out of the loop and back into it join the loop too.
        """
        if not self._may_join(tensor, axis, inside, outside):
            return None
        steps = dict(self.graph.steps)
        phase = dict(self.phase)
        if outside:
            earliest_phase = min(phase[consumer] for consumer in outside)
            copy = self._duplicate(tensor, earliest_phase, steps, phase, {})
            for consumer in outside:
                steps[consumer] = redirected(steps[consumer], {tensor: copy})

        producer = steps[tensor]
        steps[tensor] = replace(producer, sliced=producer.result.indices[axis])
        for consumer in inside:
            aligned = _aligned(steps[consumer], tensor, axis)
            if aligned is None:
                return None
            steps[consumer] = aligned

        loop = self._merged_loops(tensor, inside)
        if bridge:
            between = self.graph.entangled(tensor, loop)
            if any(step in loop for step in between):
                return None
            loop.update({step: tensor for step in self.graph.steps if step in between})
        members = [step for step in self.graph.steps if loop.get(step) is tensor]
        if not _align_members(steps, members):
            return None
        if self.bulky < inf and not all(self._can_be_shared_out(steps[member]) for member in members):
            return None

        graph = Graph(steps, self.graph.outputs)
        if not bridge and graph.entangled(tensor, loop):
            return None
        thickness = {**self.thickness, tensor: 1}
        return replace(
            self, graph=graph, phase=phase, loop=loop, in_slices=self.in_slices | {tensor}, thickness=thickness
        )

    def _may_join(self, tensor: Tensor, axis: int, inside: list[Tensor], outside: list[Tensor]) -> bool:
        """Return whether a loop passes the checks that need no change to the graph. The arguments are `_join`'s."""
        producer = self.graph.steps[tensor]
        if producer.sliced not in (None, producer.result.indices[axis]):
            return False
        # A file is read in slices of its first axis only.
        if isinstance(producer, Load) and axis != 0:
            return False
        if any(self.phase[consumer] != self.phase[tensor] for consumer in inside):
            return False
        return not any(self.graph.steps[step].blocked for step in (tensor, *inside, *outside))

    def _merged_loops(self, tensor: Tensor, consumers: list[Tensor]) -> dict[Tensor, Tensor]:
        """Return each step's loop, once the tensor, the consumers and their earlier loops have become one loop."""
        joining = [tensor, *consumers]
        earlier_loops = {self.loop[step] for step in joining if step in self.loop}
        loop = {step: tensor if name in earlier_loops else name for step, name in self.loop.items()}
        return loop | dict.fromkeys(joining, tensor)

    def _can_be_shared_out(self, step: Step) -> bool:
        """Return whether the thinnest slice of a step leaves no bulky tensor on its worker."""
        return Extents.of_slices(self.sizes, step.sliced, 1).volume(step.result.indices) < self.bulky

    def _duplicate(
        self, tensor: Tensor, when: int, steps: dict[Tensor, Step], phase: dict[Tensor, int], copies: dict
    ) -> Tensor:
        """Compute a tensor again, and with it the operands that exist only as slices."""
        step = self.graph.steps[tensor]
        for operand in step.operands:
            if operand.tensor in self.in_slices and operand.tensor not in copies:
                self._duplicate(operand.tensor, when, steps, phase, copies)
        copy = copies[tensor] = tensor.twin()
        steps[copy] = replace(redirected(step, copies), result=copy.at(step.result.indices), sliced=None)
        phase[copy] = when
        return copy


def unsliced(graph: Graph, problem: Problem) -> LoopGraph:
    """Return the graph with its phases, and with a step in each phase that reads a streamed input."""
    steps = dict(graph.steps)
    phase = phases_of(graph, problem)
    for source in graph.inputs:
        if source not in problem.streamed:
            continue
        loads: dict[int, Tensor] = {}
        for consumer in graph.consumers[source]:
            if phase[consumer] not in loads:
                load = loads[phase[consumer]] = source.twin()
                steps[load] = Load(result=load.whole, source=source.whole, equation=steps[consumer].equation)
                phase[load] = phase[consumer]
            steps[consumer] = redirected(steps[consumer], {source: loads[phase[consumer]]})
    graph = Graph(steps, graph.outputs)
    workers = max(problem.workers, 1)
    return LoopGraph(
        graph, problem.sizes, problem.prices, phase, bulky=problem.bulky, workers=workers, sharded=problem.sharded
    )


def redirected(step: Step, tensors: dict[Tensor, Tensor]) -> Step:
    return step.rewritten(lambda access: tensors.get(access.tensor, access.tensor).at(access.indices))


def along(access: Access, axis: int, index: Index | None = None) -> Iterable[Access]:
    """Yield the equivalent accesses that can read one slice of the axis at a time, and have any given index on it."""
    for variant in access.equivalents():
        if variant.indices.count(variant.indices[axis]) == 1 and index in (None, variant.indices[axis]):
            yield variant


def _aligned(step: Step, tensor: Tensor, axis: int) -> Step | None:
    """Return the step as a loop over the index that it has on the tensor's axis, or None if it has no such index.

    Where symmetry leaves a choice, an index of the step's result is preferred. But a step that reduces two tensors of
    one shape takes an index of both, so that both can be sliced.
    """
    accesses = [operand for operand in step.operands if operand.tensor is tensor]
    indices = [variant.indices[axis] for variant in along(accesses[0], axis, step.sliced)]
    reduces = len(step.result.indices) < len(tensor.spaces)
    alike = [x.indices for x in step.operands if reduces and x.tensor.spaces == tensor.spaces]
    for index in sorted(indices, key=lambda x: (any(x not in own for own in alike), x not in step.result.indices)):
        variants = {access: variant for access in accesses for variant in along(access, axis, index)}
        if all(access in variants for access in accesses):
            return step.rewritten(lambda x: variants.get(x, x), sliced=index)  # noqa: B023
    return None


def _align_members(steps: dict[Tensor, Step], members: Sequence[Tensor]) -> bool:
    """Make each step of a loop read only the slices that the loop has just written, if that is possible."""
    for member in members:
        for operand in steps[member].operands:
            if operand.tensor in members:
                source = steps[operand.tensor]
                if source.sliced is None or source.accumulates:
                    return False
                step = _aligned(steps[member], operand.tensor, source.result.indices.index(source.sliced))
                if step is None:
                    return False
                steps[member] = step
    return True
