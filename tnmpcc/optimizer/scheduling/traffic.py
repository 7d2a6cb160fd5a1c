"""Traffic: what a step in a loop costs a cluster beyond its work, so that slicing and blocking can avoid it.

A bulky operand stays in parts. A loop reads it once if it has all of the loop's indices, and otherwise again for each
block of those that it lacks. Here T is read once, since the slices follow the axis along which it is divided:

>>> from tnmpcc.optimizer.samples import *
>>> from tnmpcc.algebra import Sizes
>>> from tnmpcc.optimizer.planner import Problem, optimize_best
>>> on_four = Problem(Sizes({N: 400}), constants=frozenset([T]), sharded=frozenset([T]), workers=4, bulky=400**3 / 2)
>>> P = define("P", [k, i, j], A[k, l] * T[i, j, l], over=v[k] + v[j])
>>> _, plan = optimize_best([[define("Y", [k, j], P[k, i, j] * B[i, j])]], on_four, 30e6)
>>> [step.sliced is operand.indices[0] for step in plan.steps for operand in step.operands if operand.tensor is T]
[True]
"""

from __future__ import annotations

from collections.abc import Iterable
from math import ceil, prod

from ...algebra import Access, Sizes
from ..blocks import Blocks, overlap, part_of
from ..prices import NETWORK, Extents, Prices
from ..steps import Step


def readings(step: Step, operand: Access, blocks: Blocks | None, sizes: Sizes, workers: int) -> float:
    """Return how many times its size is read of an operand, by all workers together."""
    if blocks is None:
        return workers
    if step.sliced is None:
        counts = (count for index, count in zip(step.cuts, blocks.counts(), strict=True) if index in operand.indices)
        return max(blocks.passes(step.once) / prod(counts), 1)
    if step.sliced in operand.indices:
        return 1
    return sum(ceil(length / blocks.lengths[0]) for length in _shares(step, blocks, sizes, workers))


def _shares(step: Step, blocks: Blocks, sizes: Sizes, workers: int) -> list[int]:
    """Return how many positions of the sliced index each worker gets. One in a subspace leaves most with none."""
    assert step.sliced
    span = sizes.span(step.sliced.space)
    return [len(overlap(span, part_of(blocks.spans[0], part, workers))) for part in range(workers)]


def price_on_workers(
    step: Step, blocks: Blocks, extents: Extents, workers: int, distant: Iterable[Access], prices: Prices
) -> float:
    """Return the price of reading the `distant` operands, of adding up partial sums, and of any idle workers."""
    sizes = extents.sizes
    entries = sum(sizes.volume(x.spaces) * readings(step, x, blocks, sizes, workers) for x in distant)
    entries += 2 * workers * sizes.volume(step.result.spaces) * step.accumulates
    shares = _shares(step, blocks, sizes, workers) if step.sliced else [1] * workers
    idle = max(shares) * workers / max(sum(shares), 1) - 1
    return NETWORK * entries + idle * prices.of_step(step, extents)
