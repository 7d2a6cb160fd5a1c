"""The blocks that a loop visits. Each is a range of one index, or of several."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import comb, prod

Block = tuple[range, ...]


def overlap(first: range, second: range) -> range:
    """Return the positions that two ranges have in common."""
    return range(max(first.start, second.start), min(first.stop, second.stop))


def part_of(span: range, part: int, parts: int) -> range:
    """Return one of so many nearly equal parts of a range."""
    return span[len(span) * part // parts : len(span) * (part + 1) // parts]


@dataclass(frozen=True)
class Blocks:
    """The positions that a loop runs over along each of its indices, and the lengths that it cuts them into."""

    spans: tuple[range, ...]
    lengths: tuple[int, ...]
    symmetric: bool = False
    """All spans and lengths are equal, and blocks that differ only in their order are visited together."""
    is_reduction: bool = False
    """The loop only adds to scalars. Its blocks fit the cache, and each thread takes whole ones."""

    def _windows(self) -> list[list[range]]:
        pairs = zip(self.spans, self.lengths, strict=True)
        return [[span[start : start + length] for start in range(0, len(span), length)] for span, length in pairs]

    def __iter__(self) -> Iterator[Block]:
        """Iterate over the blocks. Blocks that are each other's mirror images appear only once."""
        if self.symmetric:
            return itertools.combinations_with_replacement(self._windows()[0], len(self.spans))
        return itertools.product(*self._windows())

    def images(self, block: Block) -> list[tuple[int, ...]]:
        """Return the orders of a block's ranges that give its distinct mirror images, the block itself first."""
        orders = itertools.permutations(range(len(block))) if self.symmetric else [tuple(range(len(block)))]
        distinct: dict[Block, tuple[int, ...]] = {}
        for order in orders:
            distinct.setdefault(tuple(block[x] for x in order), order)
        return list(distinct.values())

    def counts(self) -> list[int]:
        """Return the number of blocks along each index."""
        return [-(-len(span) // length) for span, length in zip(self.spans, self.lengths, strict=True)]

    def count(self) -> int:
        """Return the number of blocks, without their mirror images."""
        counts = self.counts()
        return comb(counts[0] + len(counts) - 1, len(counts)) if self.symmetric else prod(counts)

    def passes(self, once: bool) -> float:
        """Return how many full blocks a step's work amounts to."""
        counts = [max(len(span) / length, 1) for span, length in zip(self.spans, self.lengths, strict=True)]
        return prod((x + n) / (n + 1) for n, x in enumerate(counts)) if self.symmetric and once else prod(counts)

    def share(self, spans: Sequence[range | None], once: bool) -> Fraction:
        """Return the part of its whole work that a step with these spans does. None is an index that it lacks."""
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
