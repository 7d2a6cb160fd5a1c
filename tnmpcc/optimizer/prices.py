"""The model of time that every choice is made by. Its unit is the time of one flop in a large dgemm."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from ..algebra import Index, Sizes
from .steps import Load, Product, Step

FLOPS_PER_SECOND = 5e10
TRAFFIC = 30.0
"""Reading or writing one entry in order."""
STRIDED = 120.0
"""Reading one entry against the order of memory."""
DISK = 200.0
"""Reading one entry from a file."""
STEP = 1e6
"""The interpreter's share of one step."""
BLAS_CALL = 2e4
THREADED_FLOPS = 1e6
"""Smaller products run on one thread."""


@dataclass(frozen=True)
class Extents:
    """The lengths of indices as one step sees them: inside a loop, the sliced one spans a block."""

    sizes: Sizes
    sliced: Index | None = None
    block: int = 0

    def volume(self, indices: Iterable[Index]) -> int:
        volume = 1
        for index in indices:
            size = self.sizes[index.space]
            volume *= min(size, self.block) if index is self.sliced else size
        return volume

    @property
    def passes(self) -> float:
        return max(self.sizes[self.sliced.space] / self.block, 1) if self.sliced else 1


def step_price(step: Step, extents: Extents) -> float:
    """The time of a step over all its slices, before layouts are known."""
    result = extents.volume(step.result.indices)
    if isinstance(step, Load):
        return extents.passes * (STEP + DISK * result)
    moved = result * (4 if step.accumulates else 1) + sum(extents.volume(x.indices) for x in step.operands)
    flops = extents.volume(step.indices) * (1 if step.is_gram else 2) if isinstance(step, Product) else 0
    return extents.passes * (STEP + flops + TRAFFIC * moved)


def matmul_price(count: int, rows: int, inner: int, columns: int) -> float:
    flops = 2 * rows * inner * columns
    moved = rows * inner + inner * columns + rows * columns
    return count * (BLAS_CALL + flops + min(flops, THREADED_FLOPS) + TRAFFIC * moved)
