"""The optimizer's entry point, and its passes in the order in which they run.

    ordering, for each candidate that `search` tries:
        expansion   which definitions are stored, and which inlined
        rules       deltas and diagonals leave the terms
        merging     terms that differ in one factor become one
        paths       the order of each term's products, from opt_einsum's `proposals` or our own search
        sharing     equal products are computed once
        factoring   common factors leave sums
        hoisting    work on constants alone is done once
    scheduling, for the best candidate:
        blocking      the largest tensors are computed a block at a time, by their `symmetry`
        slicing     other large ones a slice at a time, in `loops`
        sequence    the order of the steps
        packing     a product over a symmetric pair of indices takes each pair once
        halving     a product with a symmetric result computes half of it
        division    on a cluster, which index the workers share out
        layouts     each tensor's order in memory, with each product's `matmuls`
        memory      each tensor's place in the workspace
        assembly    the finished plan

If the result does not fit in memory, both halves run again on a problem that values memory more.
"""

from __future__ import annotations

import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from math import inf
from typing import Any, NamedTuple

from ..algebra import Access, Sizes, Space, Tensor
from ..algebra.definitions import dependencies, sizes_for
from ..errors import NetworkError
from .arguments import Output, Phases, checked_cap, outputs_by_phase, tensors_among
from .effort import Effort
from .ordering.proposals import check_paths
from .ordering.search import Candidate, Search, best_formulation
from .plan import Ordering, Plan
from .prices import Prices
from .problem import OBJECTIVES, Objective, Problem
from .scheduling.assembly import assemble, named
from .scheduling.division import divide_among_workers
from .scheduling.halving import halved
from .scheduling.layouts import Layouts
from .scheduling.loops import unsliced
from .scheduling.memory import Allocation
from .scheduling.packing import packed
from .scheduling.sequence import Schedule
from .scheduling.slicing import slice_to_fit

DESCENT = 0.3, 0.97
"""In the search for the smallest plan, the cap falls by these factors, the long steps first."""
OUT_OF_REACH = 1.15
"""If the closest plan needs so many times its cap, the search for the smallest plan is not expected to meet it."""
THIN_SLICES = 1.5
"""A plan that slicing has made this many times dearer gets one rival, which is ordered with less memory in mind."""


class DoesNotFit(MemoryError):
    """No plan was found within `max_bytes`.

    Attributes:
        smallest (Plan): The one that came closest. Its `working_bytes` is a cap that can be met.
    """

    def __init__(self, formulation: int, smallest: Plan, max_bytes: float):
        super().__init__(
            f"the smallest plan found needs {smallest.working_bytes} bytes, but the cap is {max_bytes:.0f}"
        )
        self.formulation = formulation
        self.smallest = smallest


def optimize(
    *phases: Output | Sequence[Output],
    sizes: Sizes | Mapping[Any, int | range],
    objective: Objective = "time",
    constants: Collection[Tensor] = (),
    repeats: int = 10,
    max_bytes: float | None = inf,
    blocks: Sequence[Access] = (),
    streamed: Collection[Tensor] = (),
    never_hoist: Sequence[Sequence[Space]] = (),
    paths: Any = None,
    prices: Prices | None = None,
) -> Plan:
    """Plan the evaluation of definitions, or of blocks of them. This needs sizes, but no arrays.

    Args:
        *phases: Each is a definition, a block of one, or a list of those. Phases share intermediates, and an input
            that only a later phase needs may be computed from the outputs of an earlier one.
        sizes: From each space, or its symbol, to its size. A subspace may be given a `range` in its parent.
        objective: "time", or "scaling" for the lowest exponent of memory and then of time.
        constants: Inputs that are the same in all evaluations. Work on them alone is done once.
        repeats: How many evaluations to expect, which sets the worth of hoisting and of a longer search.
        max_bytes: A cap on the plan's `working_bytes`, met by slicing. None is no cap.
        blocks: Parts of inputs that come as arrays of their own, with the access as the key, so that the whole
            may never be needed.
        streamed: Inputs that are not in memory, and are read in slices of their first axis.
        never_hoist: Lists of spaces that no hoisted intermediate may have.
        paths: What orders each term's products: any name or `PathOptimizer` that opt_einsum takes, such as "dp" or one
            of cotengra's. By default, the order with the lowest estimated time is taken.
        prices: The model of time to choose by. The default suits a processor, and `GpuPrices()` a GPU.

    Returns:
        A plan for `Executor`.

    Raises:
        NetworkError: An argument is of the wrong kind, or a size is missing.
        DoesNotFit: No plan was found within `max_bytes`.

    Examples:
        >>> from tnmpcc.optimizer.samples import *
        >>> plan = optimize(define("y", [i], A[i, j] * B[j, k] * v[k]), sizes={N: 100})
        >>> plan.flops, plan.time_exponent
        (40000, 2)
    """
    if objective not in OBJECTIVES:
        raise NetworkError(f"the objective must be 'time' or 'scaling', not {objective!r}")
    check_paths(paths)
    max_bytes = checked_cap(max_bytes)
    outputs = [output for phase in outputs_by_phase(phases) for output in phase]
    tensors = dependencies(output.tensor for output in outputs)
    problem = Problem(
        sizes=sizes_for([*outputs, *blocks], sizes),
        objective=objective,
        constants=tensors_among(constants, tensors),
        repeats=max(repeats, 1),
        blocks=tuple(blocks),
        streamed=tensors_among(streamed, tensors),
        never_hoist=tuple(map(tuple, never_hoist)),
        paths=paths,
        prices=prices or Prices(),
    )
    return optimize_best([phases], problem, max_bytes, finds_smallest=True)[1]


def optimize_best(
    alternatives: Sequence[Phases], problem: Problem, max_bytes: float = inf, *, finds_smallest: bool = False
) -> tuple[int, Plan]:
    """Return the best plan among formulations of the same result, and which formulation it is for.

    The first one is taken without a look at the others if it costs next to nothing. If the cap is out of reach, the
    error has a plan that is only nearly the smallest, unless the slow search for that is asked for.
    """
    outputs = [outputs_by_phase(phases) for phases in alternatives]
    found = _closest(outputs, problem, max_bytes)
    if found.bytes > OUT_OF_REACH * max_bytes and not finds_smallest:
        raise DoesNotFit(*found, max_bytes)
    if found.bytes > max_bytes and (found := _smallest(outputs, problem, max_bytes)).bytes > max_bytes:
        raise DoesNotFit(*found, max_bytes)
    return found.formulation, replace(found.plan, spare_bytes=max_bytes - found.bytes)


class _Found(NamedTuple):
    formulation: int
    plan: Plan

    @property
    def bytes(self) -> int:
        return self.plan.working_bytes


def _closest(outputs: Sequence[Any], problem: Problem, max_bytes: float) -> _Found:
    """Return the fastest of some attempts that fits, or else the smallest of them."""
    found: list[_Found] = []
    problem = replace(problem, effort=Effort())
    for attempt in _attempts(problem, max_bytes, found):
        number, search, candidate = best_formulation(outputs, attempt, compare_all=bool(found))
        plan = _scheduled(search, candidate, max_bytes)
        had_one = any(earlier.bytes <= max_bytes for earlier in found)
        found.append(_Found(number, plan))
        is_good = plan.working_bytes <= max_bytes and plan.price <= THIN_SLICES * candidate.price
        if had_one or is_good or problem.effort.slicing.is_exhausted() or problem.effort.search.is_exhausted(2):
            break
    if had_one and not is_good:
        # A formulation is chosen before it is sliced. If its slices came out thin, another may slice better.
        for number in set(range(len(outputs))) - {earlier.formulation for earlier in found}:
            _, search, candidate = best_formulation([outputs[number]], attempt, compare_all=False)
            found.append(_Found(number, _scheduled(search, candidate, max_bytes)))
    return min(found, key=lambda x: (max(x.bytes, max_bytes), x.plan.price))


def _smallest(outputs: Sequence[Any], problem: Problem, enough: float) -> _Found:
    """Under caps of its own, so that it does not depend on the one that was missed, and cannot grow as that falls.

    Each cap is a part of the last plan, since the passes do best when they are asked for something within reach.
    The descent ends early at a plan within `enough` bytes.
    """
    best = _closest(outputs, problem, inf)
    for part in DESCENT:
        while best.bytes > enough:
            cap = part * best.bytes
            best = min(best, _closest(outputs, problem, cap), key=lambda x: x.bytes)
            if not 0 < best.bytes <= cap:
                break
    return best


def _scheduled(search: Search, candidate: Candidate, max_bytes: float) -> Plan:
    """Run the passes of `scheduling`, and again with a smaller budget if copies and gaps took too much."""
    problem = search.problem
    plans = []
    graph = named(candidate.graph, candidate.names(), problem.sizes)
    looped = unsliced(graph, problem)
    ordering = Ordering(tuple(graph.steps.values()), tuple(map(tuple, graph.outputs)))
    room = max_bytes / problem.entry_bytes - looped.lasting_entries(problem)
    budget = 0.9 * room
    for _ in range(3):
        schedule = slice_to_fit(looped, int(min(max(budget, 0), sys.maxsize)), problem)
        if problem.workers:
            schedule = Schedule(divide_among_workers(schedule.looped, problem))
        else:
            schedule = packed(schedule, budget, problem)
            schedule = Schedule(halved(schedule.looped), schedule.units)
        layouts = Layouts(schedule, problem.repeats, 0.97 * room)
        allocation = Allocation(schedule, layouts)
        plans.append(assemble(schedule, layouts, allocation, search))
        if plans[-1].working_bytes <= max_bytes or schedule.peak > budget:
            break
        budget = 0.85 * schedule.peak * room / (plans[-1].workspace_bytes / problem.entry_bytes)
    return replace(min(plans, key=lambda plan: plan.working_bytes), ordering=ordering)


def _attempts(problem: Problem, max_bytes: float, found: Sequence[_Found]) -> Iterator[Problem]:
    """Yield the problem, then versions of it that trade more and more time for memory.

    The caller adds each attempt's plan to those that are `found`.
    """
    large = max(max_bytes, 0) / problem.entry_bytes / 2.5 * (problem.workers if problem.bulky < inf else 1)
    yield replace(problem, large=large)
    # A mild change helps only if the first plan would have come close without what it hoists.
    if found[0].bytes - found[0].plan.hoisted_bytes <= OUT_OF_REACH * max_bytes:
        yield replace(problem, large=large / 4)
    yield replace(problem, large=large / 16, hoist_exponent=-1)
    if problem.objective == "time":
        yield replace(problem, large=large / 16, hoist_exponent=-1, objective="scaling")
