"""Blocking: loops over parts of several indices at once, which visit a symmetric set of blocks only once.

It starts from the largest tensor and its large neighbours. The steps that reduce those to something smaller are the
loop's sinks. Each sink is given its block, and asks its large operands for the blocks that it reads, which ask theirs
in turn; a tensor that is read in two different blocks is computed for each. If a block's mirror image is only its
transpose, it is not computed again. Here that halves all three steps:

>>> from tnmpcc.optimizer.samples import *
>>> P = define("P", [i, k, j, l], T[I, i, k] * T[I, j, l], over=v[i] + v[j] + v[k] + v[l])
>>> show(define("E", [], P[i, k, j, l] * P[i, l, j, k]), max_bytes=50e6)
for each of 1275 blocks (slices of 2 indices), and their mirror images:
  x1[i,j,k,l] = T[I,i,j] T[I,k,l]  (over i, k)
  P[i,j,k,l] = (x1[i,j,k,l]) / (v[i] + v[k] + v[j] + v[l])  (over i, k)
  E[] = P[i,k,j,l] P[i,l,j,k]  (over i, j)
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import ceil, inf, prod
from typing import NamedTuple

import networkx as nx

from ...algebra import Access, Index, Sizes, Tensor
from ..blocks import Blocks
from ..effort import VISITED_STEP
from ..graph import Graph
from ..prices import Extents
from ..problem import Problem
from ..steps import Load, Step
from .loops import LoopGraph
from .symmetry import adds_the_same, is_symmetric_in
from .traffic import price_on_workers

Cuts = tuple[Index | None, ...]
BUDGET_SHARE = 0.5
"""All of a loop's blocks together get at most this part of the budget."""
LENGTHS_IN_A_REDUCTION = 32, 16, 8, 4, 1
"""The short axes of a reduction's blocks fill whole vectors best if their lengths are powers of two.

Two is left out: so short an axis fills no vector, while an axis of length one needs no loop at all.
"""
LEAST_AXES_OF_A_REDUCTION = 5
"""A block with fewer axes is mostly one large product, which all threads had better share."""
MOST_DIMENSIONS = 4
TOO_LARGE = 1e30
"""Blocks that do not fit in memory get at least this price."""
LEAST_BLOCKS_PER_WORKER = 3
PAST_THE_BEST = 1.05
"""The search for smaller blocks ends when their price has risen to this multiple of the best."""
_COUNTS = sorted({round(1.3**power) for power in range(2, 36)})


class Option(NamedTuple):
    """A loop over blocks of one shape, with its price."""

    price: float
    loop: BlockLoop
    blocks: Blocks


def blockings(looped: LoopGraph, budget: int, problem: Problem) -> Iterator[LoopGraph]:
    """Yield the graph with its largest tensors in blocks, for each idea of which neighbours count as large."""
    volume = looped.sizes.volume
    free = [x for x in looped.graph.steps if looped.may_slice(x) and x not in looped.loop]
    free = [x for x in free if problem.loads_blocks or not isinstance(looped.graph.steps[x], Load)]
    seed = max(free, key=lambda tensor: volume(tensor.spaces), default=None)
    if seed is None or len(seed.spaces) < 4 or looped.share(seed) <= min(budget / 4, looped.prices.largest_block):
        return
    thresholds = [x for x in (0.95 * volume(seed.spaces), min(budget / 3, looped.bulky)) if x < volume(seed.spaces)]
    regions = (_region(looped, seed, {x for x in free if volume(x.spaces) > least}) for least in thresholds)
    for region in dict.fromkeys(regions):
        if blocked := _blocked(looped, region, budget, problem):
            yield blocked


def _region(looped: LoopGraph, seed: Tensor, large: set[Tensor]) -> frozenset[Tensor]:
    """Return the large tensors that the seed is connected to."""
    touching = nx.Graph()
    touching.add_node(seed)
    for step in looped.graph.steps.values():
        nx.add_path(touching, [x.tensor for x in (step.result, *step.operands) if x.tensor in large])
    return frozenset(nx.node_connected_component(touching, seed))


def _blocked(looped: LoopGraph, region: frozenset[Tensor], budget: int, problem: Problem) -> LoopGraph | None:
    """Return the graph with one loop for all the sinks that can share it, and further loops for those that are left."""
    original = looped
    while sinks := _ready_sinks(looped, region):
        best = min(_options(looped, region, sinks, budget, problem), key=lambda option: option.price, default=None)
        if best is None or (joined := best.loop.joined(best.blocks)) is None:
            break
        looped = joined
    return None if looped is original else looped


def _ready_sinks(looped: LoopGraph, region: frozenset[Tensor]) -> list[Tensor]:
    """Return the sinks of the earliest phase that need no other sink's result."""
    readers = {
        reader for tensor in region if tensor in looped.graph.consumers for reader in looped.graph.consumers[tensor]
    }
    sinks = [tensor for tensor in looped.graph.steps if tensor in readers - region and tensor not in looped.loop]
    later = looped.graph.depending_on(sinks)
    sinks = [sink for sink in sinks if sink not in later]
    return [sink for sink in sinks if looped.phase[sink] == min(map(looped.phase.__getitem__, sinks))]


def _options(
    looped: LoopGraph, region: frozenset[Tensor], sinks: list[Tensor], budget: int, problem: Problem
) -> Iterator[Option]:
    """Yield loops over some indices of the first sink. Each other sink joins with the indices that add least work."""
    leader, *others = sinks
    indices = _widest(looped, leader, region).indices
    most = min((len(indices) + 1) // 2 + (len(indices) > 4), MOST_DIMENSIONS)
    for count in range(2, most + 1):
        for cuts in itertools.combinations(dict.fromkeys(indices), count):
            if problem.effort.slicing.is_exhausted():
                return
            loop = BlockLoop(looped, region).with_sink(leader, cuts)
            if others and loop.best_blocks(budget).price >= TOO_LARGE and count < most:
                continue
            for sink in others:
                trials = [loop.with_sink(sink, x) for x in _matching(_widest(looped, sink, region), cuts)]
                problem.effort.slicing.spend(VISITED_STEP * len(trials) * len(loop.steps))
                loop = min(trials, key=lambda trial: trial.work, default=loop)
            problem.effort.slicing.spend(10 * VISITED_STEP * len(loop.steps))
            if len(loop.sinks) == len(sinks):
                yield loop.best_blocks(budget)


def _widest(looped: LoopGraph, sink: Tensor, region: frozenset[Tensor]) -> Access:
    operands = (x for x in looped.graph.steps[sink].operands if x.tensor in region)
    return max(operands, key=lambda access: looped.sizes.volume(access.tensor.spaces))


def _matching(access: Access, cuts: Sequence[Index]) -> Iterator[tuple[Index, ...]]:
    choices = ([x for x in dict.fromkeys(access.indices) if x.space.root is cut.space.root] for cut in cuts)
    return (chosen for chosen in itertools.product(*choices) if len(set(chosen)) == len(cuts))


class _Shape(NamedTuple):
    """The lengths of a step's result, from which the size of its block follows. Many steps have the same shape."""

    uncut: int
    """This is the product of the lengths that are not cut."""
    cut: tuple[int, ...]
    """The result has this length along each of the loop's indices, or one if it lacks that index."""

    def entries(self, lengths: Sequence[int]) -> int:
        return self.uncut * prod(map(min, self.cut, lengths))


def _shape(step: Step, sizes: Sizes) -> _Shape:
    uncut = sizes.volume(index.space for index in step.result.indices if index not in step.blocked)
    return _Shape(uncut, tuple([sizes[index.space] if index else 1 for index in step.blocked]))


def _ever_smaller_lengths(spans: Sequence[range], is_reduction: bool) -> list[tuple[int, ...]]:
    """Return candidates for the lengths of a block, which cut all spans into more and more parts."""
    if is_reduction:
        candidates = [tuple(max(min(len(span), length), 1) for span in spans) for length in LENGTHS_IN_A_REDUCTION]
    else:
        candidates = [tuple(max(ceil(len(span) / count), 1) for span in spans) for count in _COUNTS]
    return list(dict.fromkeys(candidates))


class BlockLoop:
    """The steps of one loop, as they are asked for by its sinks."""

    def __init__(self, looped: LoopGraph, region: frozenset[Tensor]):
        self._looped = looped
        self._region = region
        self.steps: dict[Tensor, Step] = {}
        self.sinks: list[Tensor] = []
        self._copies: dict[tuple[Tensor, tuple[int | None, ...]], Tensor] = {}
        """These tensors hold blocks. A key is the whole tensor, with its axis for each of the loop's indices."""

    def with_sink(self, sink: Tensor, cuts: Cuts) -> BlockLoop:
        loop = BlockLoop(self._looped, self._region)
        loop.steps = dict(self.steps)
        loop.sinks = [*self.sinks, sink]
        loop._copies = dict(self._copies)
        loop._add(sink, self._looped.graph.steps[sink], cuts)
        return loop

    def _add(self, tensor: Tensor, step: Step, cuts: Cuts) -> None:
        """Add the step in blocks, with this tensor as its result. The blocks that it reads are added before it."""
        result = tensor.at(step.result.indices)
        self.steps[tensor] = step.rewritten(lambda access: self._block_of(access, cuts), result=result, blocked=cuts)

    def _block_of(self, access: Access, cuts: Cuts) -> Access:
        """Return an access to the same entries, in a tensor that holds just the block which these cuts select."""
        tensor = access.tensor
        if tensor not in self._region:
            return access
        variants: dict[tuple[int | None, ...], Access] = {}
        for x in access.equivalents():
            variants.setdefault(tuple(x.indices.index(cut) if x.indices.count(cut) == 1 else None for cut in cuts), x)
        axes = next((axes for axes in variants if (tensor, axes) in self._copies), next(iter(variants)))
        if all(axis is None for axis in axes):
            return access
        if (tensor, axes) not in self._copies:
            step = self._looped.graph.steps[tensor]
            copy = tensor.twin()
            self._add(copy, step, tuple(None if axis is None else step.result.indices[axis] for axis in axes))
            self._copies[tensor, axes] = copy
        return self._copies[tensor, axes].at(variants[axes].indices)

    @property
    def work(self) -> float:
        """A rough price, in which an index that a step lacks makes it run a few times."""
        whole = Extents(self._looped.sizes)
        prices = self._looped.prices
        return sum(prices.of_step(step, whole) * 8 ** step.blocked.count(None) for step in self.steps.values())

    def best_blocks(self, budget: int) -> Option:
        """Return the fastest blocks that fit. If none fits, return the smallest, at a price beyond all others."""
        spans = self._spans()
        once = self._steps_that_run_once() if self._has_mirror_images(spans) else set()
        sizes = self._looped.sizes
        shapes = Counter(_shape(step, sizes) for tensor, step in self.steps.items() if tensor not in self.sinks)
        best = None
        for is_reduction in (False, True) if self._may_be_reduction else (False,):
            least_price = inf
            for lengths in _ever_smaller_lengths(spans, is_reduction):
                blocks = Blocks(spans, lengths, symmetric=bool(once), is_reduction=is_reduction)
                total_entries = sum(count * shape.entries(lengths) for shape, count in shapes.items())
                largest_entries = max((shape.entries(lengths) for shape in shapes), default=0)
                fits = total_entries <= BUDGET_SHARE * budget and largest_entries <= self._most_entries_of_a_block
                keeps_workers_busy = blocks.count() >= LEAST_BLOCKS_PER_WORKER * (self._looped.workers - 1)
                if not (fits and keeps_workers_busy):
                    continue
                price = self._price(blocks, once)
                least_price = min(price, least_price)
                if best is None or price < best.price:
                    best = Option(price, self, blocks)
                elif price > PAST_THE_BEST * least_price:
                    break
        return best or Option(TOO_LARGE * (1 + total_entries), self, blocks)

    def _spans(self) -> tuple[range, ...]:
        """Return the positions that the loop visits along each of its indices, which cover those of all sinks."""
        spans = []
        for indices in zip(*(self.steps[sink].blocked for sink in self.sinks), strict=True):
            own_spans = [self._looped.sizes.span(index.space) for index in indices if index]
            spans.append(range(min(span.start for span in own_spans), max(span.stop for span in own_spans)))
        return tuple(spans)

    def _has_mirror_images(self, spans: tuple[range, ...]) -> bool:
        """Return whether all of the loop's indices run over the same positions of the same space."""
        roots = {index.space.root for index in self.steps[self.sinks[0]].blocked if index}
        return len(roots) == 1 and len(set(spans)) == 1 and all(spans)

    @property
    def _most_entries_of_a_block(self) -> float:
        """The back end limits a block. On a cluster, a larger one may still save traffic."""
        largest = self._looped.prices.largest_block
        return largest if self._looped.workers == 1 else max(largest, self._looped.bulky / 2)

    @property
    def _may_be_reduction(self) -> bool:
        """Whether the loop only adds to scalars, reads no file, and has blocks with many axes."""
        if self._looped.workers > 1 or any(isinstance(step, Load) for step in self.steps.values()):
            return False
        sinks = [self.steps[sink] for sink in self.sinks]
        return all(not step.result.indices and len(step.indices) >= LEAST_AXES_OF_A_REDUCTION for step in sinks)

    def _price(self, blocks: Blocks, once: set[Tensor]) -> float:
        """Return the modelled time of the whole loop in these blocks."""
        prices = self._looped.prices
        workers = self._looped.workers
        price_of = prices.of_step_in_reduction if blocks.is_reduction else prices.of_step_in_blocks
        passes = {runs_once: blocks.passes(runs_once) for runs_once in (False, True)}
        price = 0.0
        for tensor, step in self.steps.items():
            extents = Extents.of_blocks(self._looped.sizes, step, blocks.lengths, passes[tensor in once])
            price += price_of(step, extents)
            if workers > 1:
                distant = (x for x in self._looped.distant(step) if x.tensor not in self.steps)
                price += price_on_workers(step, blocks, extents, workers, distant, prices)
        return price

    def _steps_that_run_once(self) -> set[Tensor]:
        """Return the steps that give the same for a block and its mirror images, and the steps that only these read."""
        once: set[Tensor] = set()
        needed_again: set[Tensor] = set()
        originals = {copy: key for key, copy in self._copies.items()}
        for tensor, step in reversed(self.steps.items()):
            if tensor in self.sinks:
                cuts = [index for index in step.blocked if index]
                kept = step.result.indices
                if {*cuts} <= {*kept}:
                    runs_once = is_symmetric_in(tensor, [kept.index(index) for index in cuts])
                else:
                    runs_once = adds_the_same(self._looped.graph.steps[tensor], cuts)
            else:
                axes = [axis for axis in originals[tensor][1] if axis is not None]
                runs_once = tensor not in needed_again or (
                    len(axes) == len(step.blocked) and is_symmetric_in(tensor, axes)
                )
            if runs_once:
                once.add(tensor)
            else:
                needed_again.update(operand.tensor for operand in step.operands)
        return once

    def joined(self, blocks: Blocks) -> LoopGraph | None:
        """Return the graph with this loop in it, or None if the loop would have to wait for its own results."""
        looped = self._looped
        name = self.sinks[0]
        once = self._steps_that_run_once() if blocks.symmetric else set()
        steps = {tensor: replace(step, once=tensor in once) for tensor, step in self.steps.items()}
        graph = Graph(looped.graph.steps | steps, looped.graph.outputs)
        loop = looped.loop | dict.fromkeys(steps, name)
        if any(map(looped.is_bulky, self.sinks)) or graph.entangled(name, loop):
            return None
        phase = {**looped.phase, **dict.fromkeys(steps, looped.phase[name])}
        in_slices = looped.in_slices.union(self._copies.values())
        return replace(
            looped, graph=graph, phase=phase, loop=loop, in_slices=in_slices, blocks={**looped.blocks, name: blocks}
        )
