"""Slicing: which tensors exist only a slice at a time, along which axis, and how thick, in order to meet a budget.

While too much is alive at once, the largest tensors at that point are tried along each axis, and the loop that saves
memory for the least time is kept. Then each loop's slices are thickened for as long as that helps. Here P takes 64 MB:

>>> from tnmpcc.optimizer.samples import *
>>> P = define("P", [i, j, k], T[i, j, l] * A[l, k], over=v[k])
>>> Y = define("Y", [i, k], P[i, j, k] * B[j, k])
>>> show(Y)
x1[i,j,k] = T[i,j,l] A[l,k]
P[i,j,k] = (x1[i,j,k]) / (v[k])
Y[i,j] = P[i,k,j] B[k,j]
>>> show(Y, max_bytes=10e6)
for each of 40 slices:
  x1[i,j,k] = T[i,j,l] A[l,k]  (over i)
  P[i,j,k] = (x1[i,j,k]) / (v[k])  (over i)
  Y[i,j] = P[i,k,j] B[k,j]  (over i)
"""

from __future__ import annotations

from collections.abc import Iterator

from ...algebra import Tensor
from ..effort import VISITED_STEP
from ..problem import Problem
from ..steps import Load
from .blocking import blockings
from .loops import LoopGraph
from .sequence import Schedule

SLICES_PER_BUDGET = 12
"""While loops are chosen, their largest slice is taken to be this part of the budget."""
SEEDS = 3
MOST_ROUNDS = 40


def slice_to_fit(looped: LoopGraph, budget: int, problem: Problem) -> Schedule:
    """Return a schedule with at most `budget` entries alive, or else the smallest that was found."""
    by_rows = _with_sliced_loads(looped, problem)
    starts = [*_all_blockings(by_rows, budget, problem), by_rows]
    if problem.loads_blocks and by_rows is not looped:
        starts[:0] = (_with_sliced_loads(x, problem) for x in _all_blockings(looped, budget, problem))
    schedules = [_in_slices(start, budget, problem) for start in starts][::-1]
    return min(schedules, key=lambda x: (max(x.peak, budget), x.looped.price(problem.repeats)))


def _with_sliced_loads(looped: LoopGraph, problem: Problem) -> LoopGraph:
    """Slice the loads of streamed inputs.

    An input is streamed because it is too large to hold, so it is read in slices whatever the budget.
    """
    for _ in range(MOST_ROUNDS):
        loads = (x for x, step in looped.graph.steps.items() if isinstance(step, Load) and looped.may_slice(x))
        trials = (
            _sliced(looped, load, 0, True, problem) for load in loads if not problem.effort.slicing.is_exhausted(3)
        )
        if not (sliced := next(filter(None, trials), None)):
            break
        looped = sliced
    return looped


def _all_blockings(looped: LoopGraph, budget: int, problem: Problem) -> list[LoopGraph]:
    """Return the ways to cut the graph into blocks.

    Each goes on with the next largest tensors for as long as that pays, or one of them alone is too large.
    """
    found = []
    for blocked in blockings(looped, budget, problem):
        while further := min(blockings(blocked, budget, problem), key=lambda x: x.price(problem.repeats), default=None):
            largest = max(blocked.entries(x) for x in blocked.graph.steps if blocked.may_slice(x))
            if largest <= budget and further.price(problem.repeats) > 1.02 * blocked.price(problem.repeats):
                break
            blocked = further
        found.append(blocked)
    return found


def _in_slices(looped: LoopGraph, budget: int, problem: Problem) -> Schedule:
    best = schedule = Schedule(looped)
    for _ in range(MOST_ROUNDS):
        if best.peak <= budget:
            break
        options = list(_options(schedule, budget, problem))
        if not options:
            break
        schedule = Schedule(min(options, key=lambda option: option[0])[1])
        if schedule.peak < best.peak:
            best = schedule
    for loop in dict.fromkeys(x for x in best.looped.loop.values() if x not in looped.blocks):
        best = _thicken(best, loop, budget)
    return best


def _options(schedule: Schedule, budget: int, problem: Problem) -> Iterator[tuple[tuple[float, float], LoopGraph]]:
    """Yield ways to slice a tensor that is alive at the peak, ranked by what they rule out, then by time per entry."""
    looped = schedule.looped
    repeats = problem.repeats
    price = looped.price(repeats)
    seeds = [x for x in schedule.alive_at_peak() if looped.may_slice(x) and 50 * looped.entries(x) > schedule.peak]
    offered = 0
    for seed in seeds:
        trials = [
            trial
            for axis in range(len(seed.spaces))
            for recompute in (False, True)
            if not problem.effort.slicing.is_exhausted()
            and (trial := _grow(looped, seed, axis, recompute, budget, problem))
        ]
        for trial in trials:
            saved = sum(looped.entries(x) - trial.entries(x) for x in trial.in_slices if x in looped.graph.steps)
            # A recomputed copy is whole for now, but can often be sliced in a later round.
            saved -= sum(trial.entries(x) for x in trial.graph.steps if x not in looped.graph.steps) // 3
            if saved > 0:
                cost = (max(trial.price(repeats) - price, 0) + 0.02 * price) / saved
                yield (max(_floor(trial, seed) - 0.9 * budget, 0), cost), trial
        offered += bool(trials)
        if offered == SEEDS:
            break


def _floor(looped: LoopGraph, member: Tensor) -> int:
    """Return the memory that a loop will always need: its largest step's slices, and the whole tensors in it."""
    steps = [looped.graph.steps[tensor] for tensor in looped.members(looped.loop[member])]
    touched = [{access.tensor for access in (step.result, *step.operands)} for step in steps]
    whole = {
        x
        for tensors in touched
        for x in tensors
        if x in looped.phase and x not in looped.in_slices and not looped.is_kept(x)
    }
    slices = max(sum(looped.entries(x) for x in tensors if x in looped.in_slices) for tensors in touched)
    return slices + sum(map(looped.entries, whole))


def _sliced(looped: LoopGraph, tensor: Tensor, axis: int, recompute: bool, problem: Problem) -> LoopGraph | None:
    attempts = 1 + recompute * len(looped.graph.consumers[tensor])
    problem.effort.slicing.spend(VISITED_STEP * len(looped.graph.steps) * attempts / 2)
    return looped.sliced(tensor, axis, recompute=recompute)


def _grow(
    looped: LoopGraph, seed: Tensor, axis: int, recompute: bool, budget: int, problem: Problem
) -> LoopGraph | None:
    """Slice the seed, then every larger-than-a-slice neighbour that carries the loop's index."""
    length = looped.sizes[seed.spaces[axis]]
    size = looped.entries(seed)
    grown = _sliced(looped, seed, axis, recompute, problem) if length > 1 else None
    if grown is None:
        return None
    threshold = min(max(budget // SLICES_PER_BUDGET, size // length), size // 4)
    tried = {seed}
    while neighbour := next((x for x in _neighbours(grown, seed) if x[0] not in tried), None):
        tensor, its_axis = neighbour
        tried.add(tensor)
        if (
            tensor in looped.graph.steps
            and grown.entries(tensor) > threshold
            and not problem.effort.slicing.is_exhausted(2)
        ):
            large = recompute and 2 * grown.entries(tensor) >= size
            trial = _sliced(grown, tensor, its_axis, large, problem)
            if trial and _accumulated(trial) - _accumulated(grown) <= grown.entries(tensor):
                grown = trial
    loop = grown.loop[seed]
    thinnest = max(grown.with_thickness(loop, 1).entries(x) for x in grown.members(loop) if x in grown.in_slices)
    return grown.with_thickness(loop, max(min(budget // SLICES_PER_BUDGET // max(thinnest, 1), length // 2), 1))


def _accumulated(looped: LoopGraph) -> int:
    """Return the entries that are summed over slices, and so can never be sliced themselves."""
    return sum(looped.entries(tensor) for tensor in looped.loop if looped.graph.steps[tensor].accumulates)


def _neighbours(looped: LoopGraph, member: Tensor) -> Iterator[tuple[Tensor, int]]:
    for tensor in looped.members(looped.loop[member]):
        step = looped.graph.steps[tensor]
        for access in (step.result, *step.operands):
            if step.sliced in access.indices and looped.may_slice(access.tensor):
                yield access.tensor, access.indices.index(step.sliced)


def _thicken(schedule: Schedule, loop: Tensor, budget: int) -> Schedule:
    """Give a loop the thinnest slices that run about as fast as the thickest ones that fit."""
    looped = schedule.looped
    members = looped.members(loop)
    first, last = (choose(schedule.position[x] for x in members) for choose in (min, max))
    length = max(looped.sizes[index.space] for x in members if (index := looped.graph.steps[x].sliced))
    fitting: list[Schedule] = []
    counts = {looped.workers * round(1.4**power) for power in range(30)}
    for thickness in sorted({-(-length // count) for count in counts}):
        trial = Schedule(looped.with_thickness(loop, thickness), schedule.units)
        alive = max(trial.live_entries[first : last + 1])
        if not fitting:
            budget = max(budget, int(1.03 * alive), trial.peak)
        if alive > budget:
            break
        fitting.append(trial)
    prices = [sum(map(trial.looped.price_of, members)) for trial in fitting]
    return next(trial for trial, price in zip(fitting, prices, strict=True) if price <= 1.03 * prices[-1])
