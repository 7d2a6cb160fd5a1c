"""The blocks that a loop visits. Each is a range of one index, or of several."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import comb, prod

from ..algebra import Sizes
from .steps import Product, Step, Sum

Block = tuple[range, ...]
QUARTET = 4
"""The block of each index in a reduction. The compiled kernels load so many adjacent entries at once."""
LARGEST_QUARTETS = 1 << 22
"""The most entries of a reduction's block."""
LEAST_AXES = 5
"""A reduction has at least this many axes. A block with fewer is mostly one large product, which is left to BLAS."""


def overlap(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


def part_of(span: range, part: int, parts: int) -> range:
    return span[len(span) * part // parts : len(span) * (part + 1) // parts]


def quartet_entries(step: Step, sizes: Sizes) -> int:
    return prod(QUARTET if x in step.blocked else sizes[x.space] for x in step.result.indices)


@dataclass(frozen=True)
class Blocks:
    spans: tuple[range, ...]
    lengths: tuple[int, ...]
    symmetric: bool = False
    """All spans and blocks are equal, and blocks that differ only in their order are visited together."""

    def _windows(self) -> list[list[range]]:
        pairs = zip(self.spans, self.lengths, strict=True)
        return [[span[start : start + length] for start in range(0, len(span), length)] for span, length in pairs]

    def __iter__(self) -> Iterator[Block]:
        """Iterate over the blocks. Blocks that are each other's mirror images appear only once."""
        if self.symmetric:
            return itertools.combinations_with_replacement(self._windows()[0], len(self.spans))
        return itertools.product(*self._windows())

    def images(self, block: Block) -> list[tuple[int, ...]]:
        """The orders of a block's ranges that give its distinct mirror images, the block itself first."""
        orders = itertools.permutations(range(len(block))) if self.symmetric else [tuple(range(len(block)))]
        distinct: dict[Block, tuple[int, ...]] = {}
        for order in orders:
            distinct.setdefault(tuple(block[x] for x in order), order)
        return list(distinct.values())

    def in_quartets(self, steps: Sequence[Step], sizes: Sizes) -> Blocks:
        """Return the small blocks in which these steps run as a reduction. The `sizes` may have shrunk."""
        spans = tuple(sizes.span(index.space) for index in steps[-1].blocked if index)
        return Blocks(spans, (QUARTET,) * len(spans), self.symmetric)

    def is_reduction(self, steps: Sequence[Step], sizes: Sizes) -> bool:
        """Whether the blocks only add to scalars, and are alike and small enough to be run `in_quartets`."""

        def is_plain(step: Step) -> bool:
            accesses = step.result, *step.operands
            if any(len({*x.indices}) < len(x.indices) for x in accesses) or step.once != self.symmetric:
                return False
            if any(x and sizes.span(x.space) != span for x, span in zip(step.blocked, spans, strict=True)):
                return False
            if not step.result.indices:
                is_dot = isinstance(step, Product) and {*step.left.indices} == {*step.right.indices}
                return is_dot and all(step.blocked) and len(step.indices) >= LEAST_AXES
            is_small = quartet_entries(step, sizes) <= LARGEST_QUARTETS
            is_kernel = isinstance(step, Product) or (isinstance(step, Sum) and bool(step.terms) and not step.function)
            return is_kernel and is_small and step.result.tensor in read and not step.accumulates

        read = {operand.tensor for step in steps for operand in step.operands}
        spans = self.in_quartets(steps, sizes).spans
        return len(spans) == len(self.spans) and all(spans) and all(map(is_plain, steps))

    def counts(self) -> list[int]:
        """Return the number of blocks along each index."""
        return [-(-len(span) // length) for span, length in zip(self.spans, self.lengths, strict=True)]

    def count(self) -> int:
        """Return the number of blocks, without their mirror images."""
        counts = self.counts()
        return comb(counts[0] + len(counts) - 1, len(counts)) if self.symmetric else prod(counts)

    def passes(self, once: bool) -> float:
        """How many full blocks a step's work amounts to."""
        counts = [max(len(span) / length, 1) for span, length in zip(self.spans, self.lengths, strict=True)]
        return prod((x + n) / (n + 1) for n, x in enumerate(counts)) if self.symmetric and once else prod(counts)

    def share(self, spans: Sequence[range | None], once: bool) -> Fraction:
        """The part of its whole work that a step does, whose indices have these spans. None is an index it lacks."""
        lengths = [
            [1 if span is None else len(overlap(span, window)) for window in windows]
            for span, windows in zip(spans, self._windows(), strict=True)
        ]
        if self.symmetric and once:
            visited = lengths[0]
            for row in lengths[1:]:
                visited = [x * y for x, y in zip(row, itertools.accumulate(visited), strict=True)]
            lengths = [visited]
        return Fraction(prod(map(sum, lengths)), max(prod(len(span) for span in spans if span is not None), 1))
