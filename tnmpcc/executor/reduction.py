"""A loop whose blocks only add to scalars, as that of (T) does, with whole blocks shared out among the threads.

Such blocks can be small enough for the cache, but the interpreter would then take longer than the kernels. So each
thread prepares the kernels' calls once for each shape of block, in arrays of its own, and for a block only moves their
addresses. The cut indices are last in those arrays, so a transposition of the others moves whole vectors. A product
adds straight into the sum that takes it.
"""

from __future__ import annotations

import threading
import time
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from ..algebra import Access, Tensor
from ..optimizer.blocks import Block, quartet_entries
from ..optimizer.plan import Loop
from ..optimizer.steps import Product, Step, Sum
from .compiled import products, sums, switch
from .compiled.calls import Call, Calls
from .compiled.walks import MOST_AXES
from .entrywise import Operand
from .stepper import Stepper, StepProfile, Window, shaped
from .threads import in_parallel, thread_count

CACHE_LINE = 64


def run_reduction(stepper: Stepper, loop: Loop) -> bool:
    """False, with nothing done, if the loop is of another kind, or if the threads' arrays would not fit."""
    if not _suits(stepper, loop) or (spare_bytes := stepper.plan.spare_bytes - _bytes_of_threads(stepper, loop)) < 0:
        return False
    assert loop.blocks
    values = stepper.values | _dense_along_sums(stepper, loop, spare_bytes)
    blocking, recorders = loop.blocks.in_quartets(loop.steps, stepper.plan.sizes), dict[int, _Recorder]()
    blocks, caller, started = list(blocking), threading.get_ident(), time.perf_counter()

    def work(number: int) -> list[float]:
        if (thread := threading.get_ident()) not in recorders:
            recorders[thread] = _Recorder(stepper, loop, values)
        if stepper.progress and thread == caller:
            stepper.progress(number / len(blocks))
        return [len(blocking.images(blocks[number])) * x for x in recorders[thread].scalars(blocks[number])]

    for step, total in zip(_sinks(loop), np.sum(in_parallel(work, range(len(blocks))), axis=0), strict=True):
        stepper.values[step.result.tensor] = np.array(total)
    _note(stepper, [x for recorder in recorders.values() for x in recorder.tapes.values()], started)
    if stepper.progress:
        stepper.progress(1.0)
    return True


def _suits(stepper: Stepper, loop: Loop) -> bool:
    plan = stepper.plan
    if not (loop.blocks and switch.vector_bytes() and loop.blocks.is_reduction(loop.steps, plan.sizes)):
        return False
    own = {step.result.tensor for step in loop.steps}
    read = (stepper.values.get(x.tensor) for step in loop.steps for x in step.operands if x.tensor not in own)
    if not all(isinstance(x, np.ndarray) and x.dtype == stepper.dtype and switch.can_take(x) for x in read):
        return False
    return all(len(step.operands) < sums.MOST_ARRAYS and len(step.indices) <= MOST_AXES for step in loop.steps)


def _bytes_of_threads(stepper: Stepper, loop: Loop) -> int:
    absorbed, sizes = _absorbed(loop), stepper.plan.sizes
    entries = sum(quartet_entries(step, sizes) for step in loop.steps if step.result.tensor not in absorbed)
    return thread_count() * entries * np.dtype(stepper.dtype).itemsize


def _dense_along_sums(stepper: Stepper, loop: Loop, spare_bytes: float) -> dict[Tensor, np.ndarray]:
    """Copies of the products' operands with the summed indices last, as far as there is room. The kernel reads so."""
    copies, own = dict[Tensor, np.ndarray](), {step.result.tensor for step in loop.steps}
    for step in (x for x in loop.steps if isinstance(x, Product)):
        for access in (x for x in step.operands if x.tensor not in own and x.tensor not in copies):
            array = stepper.values[access.tensor]
            places = [(index in step.summed, index not in step.blocked) for index in access.indices]
            is_strided = any(is_summed for is_summed, _ in places) and not places[int(np.argmin(array.strides))][0]
            if is_strided and array.nbytes <= spare_bytes:
                order = tuple(sorted(range(array.ndim), key=places.__getitem__))
                copies[access.tensor] = shaped(np.empty(array.size, array.dtype), array.shape, order)
                copies[access.tensor][...] = array
                spare_bytes -= array.nbytes
    return copies


def _sinks(loop: Loop) -> list[Step]:
    return [step for step in loop.steps if not step.result.indices]


def _absorbed(loop: Loop) -> dict[Tensor, Product]:
    """The products that need no array, since they are only a term of one sum, and have all of its entries."""
    reads = Counter(x.tensor for step in loop.steps for x in step.operands)
    plain_sums = (step for step in loop.steps if isinstance(step, Sum) and not step.denominator)
    terms = {
        x.tensor
        for step in plain_sums
        for x in step.operands
        if len(x.indices) == len(step.result.indices) and x.spaces == x.tensor.spaces and reads[x.tensor] == 1
    }
    return {x.result.tensor: x for x in loop.steps if isinstance(x, Product) and x.summed and x.result.tensor in terms}


class _Tape:
    """The calls for all blocks of one shape."""

    def __init__(self, origin: Block):
        self.origin, self.plays = np.array([span.start for span in origin]), 0
        self.calls, self.steps = Calls(), list[Step]()
        self.work: dict[Step, StepProfile] = {}
        """Of one block."""
        self.dots: list[np.ndarray] = []

    def play(self, block: Block) -> list[float]:
        self.calls.run([span.start for span in block] - self.origin)
        self.plays += 1
        return [x.sum() for x in self.dots]


def _note(stepper: Stepper, tapes: Sequence[_Tape], started: float) -> None:
    """The wall time is shared out among the steps as the threads' time was."""
    scale = (time.perf_counter() - started) / sum(sum(tape.calls.seconds) for tape in tapes)
    for tape in tapes:
        for step, seconds in zip(tape.steps, tape.calls.seconds, strict=True):
            stepper.profile[step].seconds += scale * seconds
        for step, work in tape.work.items():
            stepper.profile[step].add(work, tape.plays)


class _Recorder(Stepper):
    """One thread's arrays and tapes."""

    def __init__(self, outer: Stepper, loop: Loop, values: Mapping[Tensor, np.ndarray]):
        super().__init__(outer.plan, {}, outer.dtype)
        self.values, self.held = dict(values), dict(outer.held)
        self._absorbed = _absorbed(loop)
        self._arrays = {
            step: self.memory(None, quartet_entries(step, self.plan.sizes))
            for step in loop.steps
            if step.result.tensor not in self._absorbed
        }
        self.tapes: dict[tuple[int, ...], _Tape] = {}

    def memory(self, offset: int | None, entries: int) -> np.ndarray:
        spacious: np.ndarray = np.empty(entries + CACHE_LINE, self.dtype)
        return spacious[-spacious.ctypes.data % CACHE_LINE // spacious.itemsize :]

    def scalars(self, block: Block) -> list[float]:
        if (shape := tuple(map(len, block))) not in self.tapes:
            self._tape = self.tapes[shape] = _Tape(block)
            for step in self._arrays:
                self._record(step, block)
        return self.tapes[shape].play(block)

    def _allocate(self, step: Step, window: Window) -> None:
        """The loop's first index is the very last, since its range is the least often cut short."""
        self._hold(step, window)
        indices = step.result.indices
        order = [*(x for x in indices if x not in window), *reversed(window)]
        shape = [len(span) for span in self._spans(step.result.tensor)]
        self.values[step.result.tensor] = shaped(self._arrays[step], shape, tuple(map(indices.index, order)))

    def _record(self, step: Step, block: Block) -> None:
        window = self._window(step, block)
        self._allocate(step, window if step.result.indices else {})
        out = self._operand(step.result, window)
        if isinstance(step, Product):
            self._multiply(step, window, out, 1.0, 0.0)
            return
        assert isinstance(step, Sum)
        if plain := [x for x in step.terms if x[1].tensor not in self._absorbed]:
            self._add_up(step, window, plain, out)
        for number, (weight, access) in enumerate(x for x in step.terms if x[1].tensor in self._absorbed):
            product = self._absorbed[access.tensor]
            into = Operand(out.along(access.indices), product.result.indices)
            self._multiply(product, self._window(product, block), into, weight, float(bool(plain or number)))
        self._tape.work[step] = self._work(step, [out] * (1 + len(step.operands)))

    def _multiply(self, step: Product, window: Window, out: Operand, alpha: float, beta: float) -> None:
        operands = [self._operand(x, window) for x in step.operands]
        left, right, result = (x.along(step.indices) for x in (*operands, out))
        moves = [self._moves(step, x, window) for x in step.operands]
        if not out.indices:
            call, dots = sums.dot_call(left, right)
            self._tape.dots.append(dots)
        elif step.summed:
            call = products.call(left, right, result, alpha, beta)
        else:
            call = sums.call([(1.0, left)], [(1.0, right)], result, sums.PRODUCT)
        self._append(step, call, list(zip((left, right), moves, strict=True)))
        self._tape.work[step] = self._work(step, [out, *operands])

    def _add_up(self, step: Sum, window: Window, terms: Sequence[tuple[float, Access]], out: Operand) -> None:
        """Of a denominator, the terms without a cut index are added up now, and those without any other apart."""
        order, moving = out.memory_order, list[tuple[np.ndarray, list[int]]]()

        def located(summands: Sequence[tuple[float, Access]]) -> list:
            found = [(weight, self._operand(x, window).along(order)) for weight, x in summands]
            moving.extend((y[1], self._moves(step, x[1], window)) for x, y in zip(summands, found, strict=True))
            return found

        outside = [x for x in step.denominator if x[1].tensor not in self.held]
        fixed = [x for x in outside if window.keys().isdisjoint(x[1].indices)]
        short = [x for x in outside if x not in fixed and window.keys() >= {*x[1].indices}]
        bottom = located([x for x in step.denominator if x not in fixed + short])
        if fixed:
            bottom.append((1.0, np.asarray(sum(weight * x for weight, x in located(fixed)), self.dtype)))
        if short:
            part: np.ndarray = np.empty([len(window[x]) if x in window else 1 for x in order], self.dtype)
            self._append(step, sums.call(located(short), [], part), moving)
            bottom.append((1.0, part))
        self._append(step, sums.call(located(terms), bottom, out.along(order)), moving)

    def _moves(self, step: Step, access: Access, window: Window) -> list[int]:
        """By how many bytes an operand moves on with one position of each of the loop's indices."""
        cut = self.held.get(access.tensor, {})
        strides = enumerate(zip(access.indices, self._operand(access, window).array.strides, strict=True))
        moving = {index: stride for axis, (index, stride) in strides if axis not in cut}
        return [moving.get(index, 0) if index else 0 for index in step.blocked]

    def _append(self, step: Step, call: Call, moving: Sequence[tuple[np.ndarray, list[int]]]) -> None:
        moves = {id(array): steps for array, steps in moving}
        self._tape.calls.append(call, [moves.get(id(x), [0] * len(step.blocked)) for x in call.arrays])
        self._tape.steps.append(step)
