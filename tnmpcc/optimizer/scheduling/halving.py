"""Halving: of a large product with a symmetric result, only the blocks on one side of the diagonal are computed.

`blocking` does this for tensors that are never whole. Here the result is whole, and its other blocks are copied:

>>> from tnmpcc.optimizer.samples import *
>>> from tnmpcc.algebra import Tensor
>>> m = N.index("m")
>>> S = Tensor("S", [N] * 3, symmetry=[(0, 2, 1)])
>>> plan = optimize(define("Y", [i, j, k, l], T[i, j, m] * S[m, k, l]), sizes={N: 2000})
>>> round(plan.flops / (2 * 2000**5), 1)
0.5
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

from ...algebra import Sizes
from ..blocks import Blocks
from ..graph import Graph
from ..prices import Extents, Prices
from ..steps import Product, Step
from .loops import LoopGraph
from .symmetry import is_symmetric_in

COUNTS = 3, 4, 6, 8, 12, 16
"""Each index is tried with these numbers of parts."""
WORTH_IT = 0.8
"""Blocks must cost less than this part of the whole product's price, since small matrices run slower than priced."""


def halved(looped: LoopGraph) -> LoopGraph:
    steps = dict(looped.graph.steps)
    loop = dict(looped.loop)
    blocks = dict(looped.blocks)
    for tensor, step in looped.graph.steps.items():
        if isinstance(step, Product) and len(tensor.signs) > 1 and tensor not in loop:
            best = min(_options(step, looped.sizes, looped.prices), key=lambda option: option[0], default=None)
            if best and best[0] < WORTH_IT * looped.prices.of_step(step, Extents(looped.sizes)):
                _, steps[tensor], blocks[tensor] = best
                loop[tensor] = tensor
    if len(loop) == len(looped.loop):
        return looped
    return replace(looped, graph=Graph(steps, looped.graph.outputs), loop=loop, blocks=blocks)


def _options(step: Product, sizes: Sizes, prices: Prices) -> Iterator[tuple[float, Step, Blocks]]:
    """Yield each way to cut a product into symmetric blocks, with its price."""
    if step.packings or not step.summed:
        return
    result = step.result
    mirroring = prices.strided * sizes.volume(step.result.spaces) / 2
    if any({*operand.indices} == {*step.indices} for operand in step.operands):
        return  # a matrix times a vector is bound by memory, which is read faster whole than in blocks
    for axes in itertools.combinations(range(len(result.indices)), 2):
        cuts = tuple(result.indices[axis] for axis in axes)
        if is_symmetric_in(result.tensor, axes) and (span := sizes.span(cuts[0].space)):
            blocked = replace(step, blocked=cuts, once=True)
            for length in {-(-len(span) // count) for count in COUNTS}:
                blocks = Blocks((span, span), (length, length), symmetric=True)
                extents = Extents(sizes, dict.fromkeys(cuts, length), blocks.passes(once=True))
                price = prices.of_step(blocked, extents) + _copying(blocked, extents, length, prices)
                yield price + mirroring, blocked, blocks


def _copying(step: Step, extents: Extents, length: int, prices: Prices) -> float:
    """Return the price of copying the blocks that are cut along both indices, which BLAS cannot take as they lie.

    Their entries may lie together only in runs as short as the blocks.
    """
    windows = (access for access in (step.result, *step.operands) if {*step.blocked} <= {*access.indices})
    entries = extents.passes * sum(extents.volume(access.indices) for access in windows)
    return entries * (prices.in_runs + prices.strided / length)
