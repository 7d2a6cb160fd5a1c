"""The tiles that a loop visits: blocks of one index, or of several."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import comb, prod

Tile = tuple[range, ...]


def overlap(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


def part_of(span: range, part: int, parts: int) -> range:
    return span[len(span) * part // parts : len(span) * (part + 1) // parts]


@dataclass(frozen=True)
class Tiles:
    spans: tuple[range, ...]
    blocks: tuple[int, ...]
    symmetric: bool = False
    """All spans and blocks are equal, and tiles that differ only in their order are visited together."""

    def _windows(self) -> list[list[range]]:
        pairs = zip(self.spans, self.blocks, strict=True)
        return [[span[start : start + block] for start in range(0, len(span), block)] for span, block in pairs]

    def __iter__(self) -> Iterator[Tile]:
        """Of tiles that are each other's mirror images, only one."""
        if self.symmetric:
            return itertools.combinations_with_replacement(self._windows()[0], len(self.spans))
        return itertools.product(*self._windows())

    def images(self, tile: Tile) -> list[tuple[int, ...]]:
        """The orders of a tile's ranges that give its distinct mirror images, the tile itself first."""
        orders = itertools.permutations(range(len(tile))) if self.symmetric else [tuple(range(len(tile)))]
        distinct: dict[Tile, tuple[int, ...]] = {}
        for order in orders:
            distinct.setdefault(tuple(tile[x] for x in order), order)
        return list(distinct.values())

    def counts(self) -> list[int]:
        """Of the blocks of each index."""
        return [-(-len(span) // block) for span, block in zip(self.spans, self.blocks, strict=True)]

    def count(self) -> int:
        """Without the mirror images."""
        counts = self.counts()
        return comb(counts[0] + len(counts) - 1, len(counts)) if self.symmetric else prod(counts)

    def passes(self, once: bool) -> float:
        """How many full tiles a step's work amounts to."""
        counts = [max(len(span) / block, 1) for span, block in zip(self.spans, self.blocks, strict=True)]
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
