"""The model of time that every choice is made by. Its unit is the time of one flop in a large dgemm."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from math import ceil, inf, prod

from ..algebra import Index, Sizes
from .pairs import Packing
from .steps import Load, Pack, Product, Step

FLOPS_PER_SECOND = 5e10
"""A processor does about this many flops in a second."""
TRAFFIC = 40.0
"""BLAS takes this long to read or write one entry."""
OVERSIZED = 150.0
"""Each entry of an intermediate that is too large for the memory cap pays this, for the slicing that it forces."""
DISK = 200.0
"""Reading one entry from a file takes this long."""
SEEK = 2e5
"""Starting to read at another place in a file takes this long."""
NETWORK = 800.0
"""Sending one entry to another process takes this long."""
LATENCY = 1e8
"""Sending anything at all to another process takes this long."""
STEEPER = 3e7
"""An intermediate that scales worse than its term's tensors pays this trifle, so that it must gain something."""
BLAS_CALL = 2e4
THREADED_FLOPS = 1e6
"""Smaller products run on one thread."""
GPU_PADDING = 64
"""A GPU computes the rows and the columns of a product in multiples of about this many."""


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


@dataclass(frozen=True)
class Prices:
    """The costs of a back end's kernels. The defaults are those of compiled sums on a processor."""

    second: float = FLOPS_PER_SECOND
    """One second has this price."""
    step: float = 1e6
    """The interpreter takes this long for one step."""
    block: float = 5e6
    """A step in a loop over blocks costs this much more, since all threads start and stop for each block."""
    call_in_reduction: float = 3e4
    """Starting one step on a thread of a reduction takes this long."""
    in_order: float = 60.0
    """An entrywise step pays this for one entry of an operand that has the result's layout."""
    in_runs: float = 80.0
    """An entrywise step pays this for one entry of an operand that has only its last axis in common with the result."""
    strided: float = 170.0
    """An entrywise step pays this for one entry of an operand whose last axis is not the result's."""
    cached: float = 25.0
    """Any step pays this for one entry of a block that stays in the cache."""
    run: float = 60.0
    """An entrywise step pays this for each start of its innermost loop, which matters if the last axis is short."""
    transposed_run: float = 4000.0
    """A sum of transposes pays this for each start of its innermost loop, with the cache lines that it touches."""
    largest_block: int = 1 << 24
    """A block with more entries gains nothing in BLAS, and costs the first touch of its memory."""
    largest_cached_block: int = 800_000
    """A block of a reduction stays in the cache if it has at most this many entries."""

    def of_step(self, step: Step, extents: Extents) -> float:
        """Return the time of a step over all its slices, before layouts are known."""
        result = extents.volume(step.result.indices)
        if isinstance(step, Load):
            reads = extents.volume(step.result.indices[:1]) if step.blocked else 0
            return extents.passes * (self.step + DISK * result + SEEK * reads)
        read = sum([extents.volume(operand.indices) for operand in step.operands])
        if isinstance(step, Pack):
            copies = 2 * prod(side.pieces(extents.volume) for side in step.packing)
            return extents.passes * (copies * self.step + self.in_runs * read)
        if not isinstance(step, Product):
            return extents.passes * (self.step + self.in_runs * read)
        if step.packings:
            return extents.passes * (self._of_packed_product(*step.packings, extents) + self.in_runs * result)
        flops = extents.volume(step.indices) * (1 if step.is_gram else 2)
        return extents.passes * (self.step + flops + TRAFFIC * (read + result * (3 if step.accumulates else 1)))

    def _of_packed_product(self, left: Packing, right: Packing, extents: Extents) -> float:
        """Return the time of the product of two packed operands, and of starting the copies of its result."""
        rows, inner, columns = (side.length(extents.volume) for side in (*left, right.kept))
        copies = 2 * left.kept.pieces(extents.volume) * right.kept.pieces(extents.volume)
        return copies * self.step + self.of_matrices([2], rows, inner, columns)

    def of_matrices(self, stack: Sequence[int], rows: int, inner: int, columns: int) -> float:
        """Return the time of multiplying two stacks of matrices, which have these lengths."""
        flops = 2 * rows * inner * columns
        return prod(stack) * (BLAS_CALL + flops + min(flops, THREADED_FLOPS) + _traffic(rows, inner, columns))

    def of_step_in_blocks(self, step: Step, extents: Extents) -> float:
        """Return the time of a step in a loop over blocks. A sum pays more if even a block's longest axis is short."""
        price = self.of_step(step, extents) + extents.passes * self.block
        if isinstance(step, Product | Load) or not step.result.indices:
            return price
        longest = max(extents.volume([index]) for index in step.result.indices)
        runs = sum(extents.volume(operand.indices) for operand in step.operands) / max(longest, 1)
        return price + extents.passes * self.transposed_run * runs

    def of_step_in_reduction(self, step: Step, extents: Extents) -> float:
        """Return the time of a step in a reduction, whose blocks are cheap to read for as long as they are small."""
        flops = sum(count * extents.volume(indices) for count, indices in step.flops)
        volumes = [extents.volume(operand.indices) for operand in step.operands]
        reading = sum(x * (self.cached if x <= self.largest_cached_block else self.in_order) for x in volumes)
        return extents.passes * (self.call_in_reduction + flops + reading)


@dataclass(frozen=True)
class TorchPrices(Prices):
    """The costs of PyTorch's kernels on a processor. It takes one axis of a stack in a call, and has no reductions."""

    call_in_reduction: float = inf
    in_runs: float = 120.0
    run: float = 600.0

    def of_matrices(self, stack: Sequence[int], rows: int, inner: int, columns: int) -> float:
        return super().of_matrices(stack, rows, inner, columns) + self._of_further_calls(stack)

    def _of_further_calls(self, stack: Sequence[int]) -> float:
        """Return the time of starting all calls but the first. Each call takes the longest axis of the stack."""
        calls = prod(sorted(stack)[:-1])
        return self.step * max(calls - 1, 0)


@dataclass(frozen=True)
class GpuPrices(TorchPrices):
    """The costs of PyTorch's kernels on a GPU, where starting one takes as long as a large product does elsewhere."""

    second: float = 4e13
    step: float = 2e9
    block: float = 0.0
    in_order: float = 150.0
    in_runs: float = 170.0
    strided: float = 400.0
    run: float = 0.0
    transposed_run: float = 0.0
    largest_block: int = 1 << 28

    def of_matrices(self, stack: Sequence[int], rows: int, inner: int, columns: int) -> float:
        """Return the time of a product. Each result is padded, unless it is a vector."""
        padded = prod(GPU_PADDING * ceil(length / GPU_PADDING) for length in (rows, columns))
        entries = rows * columns if min(rows, columns) == 1 else padded
        return prod(stack) * (2 * entries * inner + _traffic(rows, inner, columns)) + self._of_further_calls(stack)


def _traffic(rows: int, inner: int, columns: int) -> float:
    """Return the time of reading two matrices and of writing their product."""
    return TRAFFIC * (rows * inner + inner * columns + rows * columns)
