"""The calls of a whole loop: what comes before its blocks, what each block runs, and what comes after them.

Most blocks of a loop have the same shape. Such blocks share one list of calls, whose views move with the block:

>>> from tnmpcc.executor.backends import NUMPY
>>> from tnmpcc.optimizer.samples import *
>>> P = define("P", [i, j, k], T[i, j, l] * A[l, k], over=v[k])
>>> plan = plan_of(define("Y", [i, k], P[i, j, k] * B[j, k]), max_bytes=10e6)
>>> lowered = LoweredLoop(plan.phases[0].loops[0], Lowering(plan, NUMPY))
>>> first, second, *_ = lowered.blocks()
>>> lowered.body(first) is lowered.body(second), lowered.body(second).shift(second)
(True, [5])
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from ..algebra import Tensor
from ..algebra.permutations import Permutation, permute
from ..optimizer.blocks import Block, overlap, part_of
from ..optimizer.plan import Loop
from ..optimizer.prices import Extents
from ..optimizer.scheduling.symmetry import axes_moved_by
from ..optimizer.steps import Pack, Product, Step
from .backends import Chain
from .lowering import DOUBLES, Call, Lowering, Window
from .operations import Combine
from .packed import pack_calls, product_calls
from .profile import StepProfile
from .views import Place, Scratch, Span, View

MOST_ENTRIES_OF_A_TOTAL = 1 << 16
"""A sum over blocks is kept in double precision while the loop runs, if it has at most this many entries."""


@dataclass(eq=False)
class Body:
    """The calls that all blocks of one kind run, with those of their mirror images."""

    calls: list[Call]
    origin: Block
    """The calls' views are those of this block."""
    chain: Chain | None = None
    """In a reduction, the back end may offer to run the calls for many blocks at once."""

    def shift(self, block: Block) -> list[int]:
        """Return how much later than the origin a block starts, along each of the loop's indices."""
        return [span.start - origin.start for span, origin in zip(block, self.origin, strict=True)]


class LoweredLoop:
    """The prepared calls of one loop, or of one step that is in no loop.

    Args:
        loop: The loop, as the plan has it.
        lowering: It lowers the single steps, and learns where this loop leaves its results.
        part: A worker passes its own number and the number of all workers, and gets only its share of the blocks. Of a
            result in slices it then holds only its own. A result in blocks is whole, with zeros for the other shares.

    Attributes:
        results: The loop writes these tensors, which must be allocated first.
        totals: These double-precision arrays add up the small sums over all blocks.
        before: These calls clear the sums.
        after: These calls copy the totals to their results.
    """

    def __init__(self, loop: Loop, lowering: Lowering, part: tuple[int, int] | None = None):
        self.loop = loop
        self._lowering = lowering
        self._blocks = loop.blocks
        self.numbers = range(loop.blocks.count() if loop.blocks else 1)
        """The blocks with these numbers are run."""
        own_slices = None
        if part and loop.blocks and loop.span is not None:
            own_slices = part_of(loop.span, *part)
            self._blocks = replace(loop.blocks, spans=(own_slices,))
            self.numbers = range(self._blocks.count())
        elif part and loop.blocks:
            self.numbers = part_of(self.numbers, *part)

        self.results: dict[Tensor, Place] = {}
        self.totals: dict[Step, View] = {}
        self.before: list[Call] = []
        self.after: list[Call] = []
        self._places_of_totals: dict[Tensor, Place] = {}
        for step in loop.steps:
            if not lowering.plan.storage[step.result.tensor].in_slices:
                self._add_result(step, own_slices)
        self._has_its_scratch_to_itself = len(loop.steps) == 1 and part is None
        self._limits = lowering.limits(loop)
        self._bodies: dict[tuple, Body] = {}

    def blocks(self) -> Iterator[Block]:
        """Yield the blocks that are to be run. A step outside any loop has one block, without ranges."""
        return itertools.islice(self._blocks or [()], self.numbers.start, self.numbers.stop)

    def body(self, block: Block) -> Body:
        """Return the calls of a block, which are prepared when the first block of its kind is asked for."""
        kind = self._kind(block)
        if kind not in self._bodies:
            with self._lowering.lock:
                body = Body(self._lower(block), block)
            if self.loop.is_reduction:
                body.chain = self._lowering.backend.chain([call.operation for call in body.calls if call.operation])
            self._bodies[kind] = body
        return self._bodies[kind]

    def calls_by_block(self) -> Iterator[tuple[list[Call], list[int]]]:
        """Yield the calls and the shift of each block in turn, without the copies that the block before has left."""
        copies: list[tuple] = []
        for block in self.blocks():
            body = self.body(block)
            yield [call for call in body.calls if call.views not in copies], body.shift(block)
            if self._has_its_scratch_to_itself:
                copies = [call.views for call in body.calls if _is_fixed_copy(call)]

    def _kind(self, block: Block) -> tuple:
        """Return a key that is equal for blocks which differ only in where they start.

        Such blocks have the same equal ranges, and each range lies in the same way across the limits of all spaces.
        """
        if any(isinstance(step, Pack) and step.packing.kept.thickness for step in self.loop.steps):
            return block  # A block's place in a packed triangle is irregular, so each block is a kind of its own.
        kind = []
        for span in block:
            limits = [min(max(limit, span.start), span.stop) - span.start for limit in self._limits]
            kind.append((block.index(span), len(span), *limits))
        return tuple(kind)

    def _add_result(self, step: Step, own_slices: range | None) -> None:
        """Note where a result that outlasts the loop lies, and prepare the calls that clear it."""
        lowering = self._lowering
        tensor = step.result.tensor
        if isinstance(step, Pack):
            entries = Span(range(step.packing.entries(Extents(lowering.plan.sizes).volume)))
            self.results[tensor] = lowering.places[tensor] = Place(tensor, lowering.dtype, (entries,), (1,))
            return
        window: Window = {}
        if own_slices is not None and step.sliced and not step.accumulates:
            window = {step.sliced: Span(overlap(lowering.plan.sizes.span(step.sliced.space), own_slices))}
        spans = lowering.spans(step.result, window)
        place = Place.dense(tensor, lowering.dtype_of(tensor), spans, lowering.plan.order(tensor))
        self.results[tensor] = lowering.places[tensor] = place
        if not place.entries:
            return

        result = place.view(step.result.indices, spans)
        if step.accumulates and place.entries <= MOST_ENTRIES_OF_A_TOTAL:
            in_double = place._replace(owner=Scratch(("total", tensor), place.entries, DOUBLES), dtype=DOUBLES)
            total = in_double.view(step.result.indices, spans)
            self._places_of_totals[tensor] = in_double
            self.totals[step] = total
            self.before.append(lowering.combination(step, [], total))
            self.after.append(lowering.combination(step, [(1.0, total)], result))
        elif step.accumulates or (self._blocks and len(self.numbers) < self._blocks.count()):
            self.before.append(lowering.combination(step, [], result))

    def _lower(self, block: Block) -> list[Call]:
        """Return the calls of all steps on a block, and then those of its mirror images."""
        places = self._lowering.places
        places.update(self._places_of_totals)
        own_order, *images = self._blocks.images(block) if self._blocks else [()]
        calls = []
        computed = []
        for step in self.loop.steps:
            window = self._window(step, block, own_order)
            if _is_empty(window):
                continue
            self._place_block_of(step, window)
            twin = self._twin(step, block, own_order)
            if twin:
                calls.append(self._copy_of_twin(step, twin, window))
            else:
                calls += self._calls(step, window, weight=1 + len(images) if step.once else 1)
            computed.append(step)
        if images:
            run_once = [step for step in computed if step.once]
            calls += self._copies_to_images(run_once, block, own_order, images)
            calls += self._steps_on_images(run_once, block, images)
        places.update(self.results)
        return calls

    def _calls(self, step: Step, window: Window, weight: float = 1.0) -> list[Call]:
        if isinstance(step, Pack):
            return pack_calls(self._lowering, step, window)
        if isinstance(step, Product) and step.packings:
            return product_calls(self._lowering, step, window)
        return self._lowering.calls(step, window, weight)

    def _window(self, step: Step, block: Block, order: Sequence[int]) -> Window:
        """Return a step's window in the image of a block that has the block's ranges in this order."""
        window = {}
        for index, number in zip(step.cuts, order, strict=True):
            if index:
                window[index] = Span(overlap(self._lowering.plan.sizes.span(index.space), block[number]), number)
        return window

    def _place_block_of(self, step: Step, window: Window) -> None:
        """Note where the window of a step's result lies, if that result exists only one block at a time."""
        lowering = self._lowering
        tensor = step.result.tensor
        storage = lowering.plan.storage[tensor]
        if storage.in_slices:
            scratch = Scratch(tensor, storage.entries, lowering.dtype, storage.offset)
            spans = lowering.spans(step.result, window)
            lowering.places[tensor] = Place.dense(scratch, lowering.dtype, spans, storage.order)

    def _twin(self, step: Step, block: Block, order: Sequence[int]) -> Step | None:
        """Return an earlier step that has just computed the same entries, as happens on the diagonal."""

        def positions(step: Step) -> dict:
            return {index: span.positions for index, span in self._window(step, block, order).items()}

        if len(set(block)) == len(block):
            return None
        return next((twin for twin in self.loop.twins.get(step, ()) if positions(twin) == positions(step)), None)

    def _copy_of_twin(self, step: Step, twin: Step, window: Window) -> Call:
        lowering = self._lowering
        out = lowering.view(step.result, window)
        copy = lowering.combination(step, [(1.0, lowering.view(twin.result, window))], out)
        operands = [lowering.view(operand, window) for operand in step.operands]
        return copy._replace(work=StepProfile(saved_flops=lowering.work(step, [out, *operands]).flops))

    def _copies_to_images(
        self, steps: Sequence[Step], block: Block, own_order: Sequence[int], images: Sequence[Sequence[int]]
    ) -> Iterator[Call]:
        """Yield the calls that fill the other blocks of a symmetric result with transposes of the computed one."""
        lowering = self._lowering
        for step in steps:
            if step.accumulates or isinstance(step, Pack) or step.result.tensor not in self.results:
                continue
            computed = lowering.view(step.result, self._window(step, block, own_order))
            for order in images:
                permutation, sign = _mirror(step, order)
                transposed = replace(computed.along(permute(computed.indices, permutation)), indices=computed.indices)
                image = lowering.view(step.result, self._window(step, block, order))
                yield lowering.combination(step, [(sign, transposed)], image)

    def _steps_on_images(
        self, run_once: Sequence[Step], block: Block, images: Sequence[Sequence[int]]
    ) -> Iterator[Call]:
        """Yield the calls of the steps that differ between mirror images. They read the others' results transposed."""
        lowering = self._lowering
        repeated = [step for step in self.loop.steps if not step.once]
        read = {operand.tensor for step in repeated for operand in step.operands}
        mirrored = {step: lowering.place(step.result.tensor) for step in run_once if step.result.tensor in read}
        signs = dict.fromkeys(mirrored, 1)
        for order in images:
            for step, place in mirrored.items():
                permutation, sign = _mirror(step, order)
                if sign != signs[step]:
                    signs[step] = sign
                    held = place.view(step.result.indices, place.spans)
                    yield lowering.combination(step, [(-1.0, held)], held)
                spans = lowering.spans(step.result, self._window(step, block, order))
                strides = permute(place.strides, permutation)
                lowering.places[step.result.tensor] = place._replace(spans=spans, strides=strides)
            for step in repeated:
                window = self._window(step, block, order)
                if not _is_empty(window):
                    self._place_block_of(step, window)
                    yield from self._calls(step, window)


def _is_fixed_copy(call: Call) -> bool:
    """Return whether a call copies an operand for a product, and takes the same entries of it in every block."""
    if not (isinstance(call.operation, Combine) and len(call.operation.terms) == 1):
        return False
    source, target = call.operation.views
    return isinstance(target.owner, Scratch) and isinstance(source.owner, Tensor) and not source.moves


def _is_empty(window: Window) -> bool:
    """Return whether a step has no part in a block, which can happen if it runs over a subspace."""
    return not all(span.positions for span in window.values())


def _mirror(step: Step, order: Sequence[int]) -> tuple[Permutation, int]:
    """Return the transposition and the sign that turn a block of a result into its image with this order of ranges."""
    tensor = step.result.tensor
    permutation = axes_moved_by(tensor, [step.result.indices.index(index) for index in step.blocked], order)
    assert permutation
    return permutation, tensor.signs[permutation]
