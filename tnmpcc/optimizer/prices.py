"""The model of time that every choice is made by. Its unit is the time of one flop in a large dgemm."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..algebra import Index, Sizes
from .problem import Problem
from .steps import Load, Product, Step

FLOPS_PER_SECOND = 5e10
TRAFFIC = 40.0
"""BLAS reading or writing one entry."""
IN_ORDER = 60.0
"""An entrywise step taking one entry of an operand that has the result's layout."""
IN_RUNS = 120.0
"""An entrywise step pays this for one entry of an operand that has only its last axis in common with the result."""
STRIDED = 170.0
"""An entrywise step pays this for one entry of an operand whose last axis is not the result's."""
CACHED = 20.0
"""Any step taking one entry of a block that stays in the cache."""
RUN = 600.0
"""Starting NumPy's innermost loop, which matters when the last axis is a thin slice."""
TRANSPOSED_RUN = 4000.0
"""Starting the innermost loop costs this much in a sum of transposes, with the cache lines that it touches."""
OVERSIZED = 150.0
"""One entry of an intermediate that is too large for the memory cap: the slicing that it will force."""
DISK, SEEK = 200.0, 2e5
"""Reading one entry from a file, and starting to read at another place in it."""
NETWORK, LATENCY = 800.0, 1e8
"""Sending one entry to another process, and sending anything at all."""
STEP = 1e6
"""The interpreter's share of one step."""
BLOCK = 5e6
"""The interpreter's share of a step is this much in a loop over blocks, where each step cuts its operands anew."""
STEEPER = 30 * STEP
"""A trifle, charged for an intermediate that scales worse than its term's tensors, so that it must pay its way."""
BLAS_CALL = 2e4
THREADED_FLOPS = 1e6
"""Smaller products run on one thread."""


@dataclass(frozen=True)
class Extents:
    """The lengths of indices as one step sees them: inside a loop, some span only a block."""

    sizes: Sizes
    cut: Mapping[Index | None, int] = field(default_factory=dict)
    passes: float = 1
    """How often the step runs."""

    @classmethod
    def of_slices(cls, sizes: Sizes, index: Index | None, thickness: int) -> Extents:
        return cls(sizes, {index: thickness}, max(sizes[index.space] / thickness, 1)) if index else cls(sizes)

    @classmethod
    def of_blocks(cls, sizes: Sizes, step: Step, lengths: Iterable[int], passes: float = 1) -> Extents:
        return cls(sizes, dict(zip(step.blocked, lengths, strict=True)), passes)

    def volume(self, indices: Iterable[Index]) -> int:
        volume = 1
        lengths = self.sizes.lengths
        cut = self.cut
        for index in indices:
            size = lengths[index.space]
            volume *= min(size, cut[index]) if index in cut else size
        return volume


def step_price(step: Step, extents: Extents) -> float:
    """The time of a step over all its slices, before layouts are known."""
    result = extents.volume(step.result.indices)
    if isinstance(step, Load):
        reads = extents.volume(step.result.indices[:1]) if step.blocked else 0
        return extents.passes * (STEP + DISK * result + SEEK * reads)
    read = sum([extents.volume(operand.indices) for operand in step.operands])
    if not isinstance(step, Product):
        return extents.passes * (STEP + IN_RUNS * read)
    flops = extents.volume(step.indices) * (1 if step.is_gram else 2)
    return extents.passes * (STEP + flops + TRAFFIC * (read + result * (3 if step.accumulates else 1)))


def block_price(step: Step, extents: Extents) -> float:
    """What blocks add to `step_price`. A sum pays more if even the block's longest axis is short."""
    if isinstance(step, Product | Load) or not step.result.indices:
        return extents.passes * BLOCK
    longest = max(extents.volume([index]) for index in step.result.indices)
    runs = sum(extents.volume(x.indices) for x in step.operands) / max(longest, 1)
    return extents.passes * (BLOCK + TRANSPOSED_RUN * runs)


def cached_price(step: Step, extents: Extents) -> float:
    """Return the whole price of a step whose blocks stay in the cache and are run without the interpreter."""
    flops = sum(count * extents.volume(indices) for count, indices in step.flops)
    return extents.passes * (BLAS_CALL + flops + CACHED * sum(extents.volume(x.indices) for x in step.operands))


def oversize_price(step: Step, extents: Extents, problem: Problem) -> float:
    """What a result that must be sliced adds to `step_price`."""
    entries = extents.volume(step.result.indices)
    return OVERSIZED * entries * (entries > problem.large)


def product_price(flops: Any, read: Any, written: Any, is_hoisted: Any, is_steeper: Any, problem: Problem) -> Any:
    """Return the price of a product on a path. The arguments are numbers, or arrays of them for many products."""
    price = flops + TRAFFIC * (read + written) + OVERSIZED * (written > problem.large) * written
    return price / (1 + (problem.repeats - 1) * is_hoisted) + STEEPER * is_steeper


def matmul_price(count: int, rows: int, inner: int, columns: int) -> float:
    flops = 2 * rows * inner * columns
    moved = rows * inner + inner * columns + rows * columns
    return count * (BLAS_CALL + flops + min(flops, THREADED_FLOPS) + TRAFFIC * moved)
