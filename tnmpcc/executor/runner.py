"""The one loop that runs prepared calls: in this process, on each thread of a reduction, and on a worker."""

from __future__ import annotations

import itertools
import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from math import prod
from typing import Any

import numpy as np

from ..algebra import Tensor
from ..algebra.expressions import Identity, Ones
from ..errors import NetworkError
from ..optimizer.blocks import Block
from ..optimizer.plan import Plan
from ..optimizer.steps import Step
from .backends import Backend
from .loops import Body, LoweredLoop
from .lowering import Call
from .profile import StepProfile
from .threads import in_parallel, thread_count
from .validation import describe
from .views import Excerpt, Owner, Place, Scratch, View

Profile = Mapping[Step, StepProfile]
Progress = Callable[[float], None]
"""Such a function is told after each block what part of its loop is done."""
MOST_BLOCKS_AT_ONCE = 1 << 14
"""The threads of a reduction are given at most this many blocks at a time, since all may be too many to list."""
TASKS_OF_A_THREAD = 12
"""Those blocks are dealt out in this many tasks for each thread, so that all threads finish at about the same time."""


class Memory:
    """The flat arrays of one evaluation, from which the views of its calls are taken.

    Args:
        plan: It says where in the workspace each tensor lies.
        backend: It allocates the arrays, and takes the views.
        workspace: Without this array, each tensor gets one of its own.

    Attributes:
        tensors: The inputs and the results so far have their flat arrays here.
        sources: The tensors that are read in excerpts have here what they are read from.
        stopwatch: It times the kernels that run on this memory.
    """

    def __init__(self, plan: Plan, backend: Backend, workspace: Any = None):
        self.plan = plan
        self.backend = backend
        self.tensors: dict[Tensor, Any] = {}
        self.sources: dict[Tensor, Any] = {}
        self.stopwatch = backend.stopwatch()
        self._workspace = workspace
        self._scratch: dict[Hashable, Any] = {}

    def for_another_thread(self) -> Memory:
        """Return a memory that shares the tensors with this one, but has scratch arrays of its own."""
        memory = Memory(self.plan, self.backend)
        memory.tensors = self.tensors
        return memory

    def allocate(self, tensor: Tensor, place: Place) -> None:
        """Give a result its flat array. A scalar never lies in the workspace, whose precision may be single."""
        offset = self.plan.storage[tensor].offset
        if offset is None or self._workspace is None or not tensor.spaces:
            self.tensors[tensor] = self.backend.allocate(place.entries, place.dtype)
        else:
            self.tensors[tensor] = self._workspace[offset : offset + place.entries]

    def array(self, view: View | Excerpt, shift: Sequence[int] = ()) -> Any:
        """Return the array that a view stands for, in a block that is shifted so far from the one it was made for."""
        if isinstance(view, Excerpt):
            return self._source(view.tensor), [span.moved(shift) for span in view.spans]
        offset = view.offset
        for number, move in view.moves:
            offset += move * shift[number]
        return self.backend.view(self.flat(view.owner, view.dtype), view, offset)

    def drop_scratch(self) -> None:
        """Forget the arrays that only the last loop needed."""
        self._scratch.clear()

    def flat(self, owner: Owner, dtype: np.dtype) -> Any:
        """Return the flat array of a tensor or of some scratch. If it does not exist yet, it is made in this dtype."""
        if isinstance(owner, Scratch):
            return self._scratch_array(owner)
        if owner not in self.tensors:
            self.tensors[owner] = self._implicit(owner, dtype)
        return self.tensors[owner]

    def _scratch_array(self, scratch: Scratch) -> Any:
        """Return a scratch array. Those at the same offset share their memory even if there is no workspace."""
        if scratch.offset is not None and self._workspace is not None:
            return self._workspace[scratch.offset : scratch.offset + scratch.entries]
        key = scratch.label if scratch.offset is None else scratch.offset
        if key not in self._scratch or len(self._scratch[key]) < scratch.entries:
            self._scratch.pop(key, None)
            self._scratch[key] = self.backend.allocate(scratch.entries, scratch.dtype)
        return self._scratch[key]

    def _source(self, tensor: Tensor) -> Any:
        if tensor not in self.sources:
            raise self._missing(tensor)
        return self.sources[tensor]

    def _implicit(self, tensor: Tensor, dtype: np.dtype) -> Any:
        """Return the flat array of a delta or of ones, which are the only inputs that need not be given."""
        if not isinstance(tensor, Identity | Ones):
            raise self._missing(tensor)
        shape = self.plan.sizes.shape(tensor.spaces)
        flat = self.backend.allocate(prod(shape), dtype)
        if isinstance(tensor, Ones):
            flat[...] = 1.0
            return flat
        diagonal = slice(None, None, shape[0] + 1)
        flat[...] = 0.0
        flat[diagonal] = 1.0
        return flat

    def _missing(self, tensor: Tensor) -> NetworkError:
        return NetworkError(f"no array was given for {describe(tensor, self.plan).rstrip(',')}")


@contextmanager
def running(memory: Memory) -> Iterator[None]:
    """Return the context in which loops run. When it ends, their work is done and their time is in the profile."""
    with memory.backend.running():
        yield
    memory.stopwatch.stop()


def run_loop(loop: LoweredLoop, memory: Memory, profile: Profile, progress: Progress | None = None) -> None:
    """Allocate the results of a loop, and compute them."""
    for tensor, place in loop.results.items():
        memory.allocate(tensor, place)
    run_calls(loop.before, (), memory, profile)
    if loop.loop.is_reduction and not memory.backend.device:
        _run_reduction(loop, memory, profile, progress)
    else:
        for done, (calls, shift) in enumerate(loop.calls_by_block(), 1):
            run_calls(calls, shift, memory, profile)
            if progress and loop.loop.blocks:
                progress(done / len(loop.numbers))
    run_calls(loop.after, (), memory, profile)
    memory.drop_scratch()


def run_calls(calls: Iterable[Call], shift: Sequence[int], memory: Memory, profile: Profile) -> None:
    """Run calls on their arrays, and add their time and work to the profile."""
    memory.stopwatch.start()
    for step, kernel, views, _, work in calls:
        was_spared = kernel(*[memory.array(view, shift) for view in views])
        taken = profile[step]
        if was_spared:
            taken.saved_flops += work.flops
        else:
            taken.add(work)
        memory.stopwatch.lap(taken)


def _run_reduction(loop: LoweredLoop, memory: Memory, profile: Profile, progress: Progress | None) -> None:
    """Run a loop that only adds to scalars, with whole blocks on each thread.

    The first thread works in the workspace. As many others join it as the plan's cap leaves memory for.
    """
    bytes_of_a_thread = memory.plan.scratch_bytes(loop.loop)
    threads = int(min(thread_count(), 1 + memory.plan.spare_bytes / max(bytes_of_a_thread, 1)))
    memories = [memory, *(memory.for_another_thread() for _ in range(threads - 1))]
    profiles = [defaultdict[Step, StepProfile](StepProfile) for _ in memories]
    idle = list(zip(memories, profiles, strict=True))

    def totals_of(task: tuple[Body, list[Block]]) -> list[float]:
        own_memory, own_profile = idle.pop()
        try:
            run_calls(loop.before, (), own_memory, own_profile)
            _run_blocks(*task, own_memory, own_profile)
            return [float(own_memory.array(total)) for total in loop.totals.values()]
        finally:
            idle.append((own_memory, own_profile))

    started = time.perf_counter()
    sums = np.zeros(len(loop.totals))
    blocks = loop.blocks()
    at_once = min(max(len(loop.numbers) // 10, TASKS_OF_A_THREAD * threads), MOST_BLOCKS_AT_ONCE)
    done = 0
    while batch := list(itertools.islice(blocks, at_once)):
        sums += np.sum(in_parallel(totals_of, _tasks(loop, batch, TASKS_OF_A_THREAD * threads), threads), axis=0)
        done += len(batch)
        if progress:
            progress(done / len(loop.numbers))
    for total, value in zip(loop.totals.values(), sums, strict=True):
        memory.array(total)[...] = value
    _add_profiles(profiles, time.perf_counter() - started, profile)


def _tasks(loop: LoweredLoop, blocks: Sequence[Block], count: int) -> list[tuple[Body, list[Block]]]:
    """Return about so many lists of blocks, each with the body that they share. The longest lists come first."""
    by_body = defaultdict[Body, list[Block]](list)
    for block in blocks:
        by_body[loop.body(block)].append(block)
    length = max(len(blocks) // count, 1)
    tasks = [(body, own[x : x + length]) for body, own in by_body.items() for x in range(0, len(own), length)]
    return sorted(tasks, key=lambda task: len(task[1]), reverse=True)


def _run_blocks(body: Body, blocks: Sequence[Block], memory: Memory, profile: Profile) -> None:
    """Run blocks of one kind, in one go if the back end has a chain for them."""
    shifts = [body.shift(block) for block in blocks]
    if body.chain is None:
        for shift in shifts:
            run_calls(body.calls, shift, memory, profile)
        return
    for call, seconds in zip(body.calls, body.chain(memory.flat, shifts), strict=True):
        profile[call.step].add(call.work, times=len(blocks))
        profile[call.step].seconds += seconds


def _add_profiles(of_threads: Sequence[Profile], seconds: float, profile: Profile) -> None:
    """Add the threads' profiles to the evaluation's. The wall time is shared out as the threads' time was."""
    parts = [item for own in of_threads for item in own.items()]
    busy_seconds = sum(part.seconds for _, part in parts)
    for step, part in parts:
        part.seconds *= seconds / busy_seconds
        profile[step].add(part)
