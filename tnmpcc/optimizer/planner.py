"""The optimizer's entry point, which runs its passes in order and retries until the plan fits."""

from __future__ import annotations

import gc
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from math import inf
from numbers import Real
from typing import Any

from ..algebra import Access, Definition, Sizes, Space, Tensor
from ..algebra.definitions import dependencies, sizes_for
from ..errors import NetworkError
from .effort import Effort
from .ordering.search import Candidate, Search
from .plan import ENTRY_BYTES, Plan
from .problem import OBJECTIVES, Objective, Problem
from .scheduling.assembly import assemble, named
from .scheduling.division import divide_among_workers
from .scheduling.loops import unsliced
from .scheduling.sequence import Schedule
from .scheduling.slicing import slice_to_fit

Output = Definition | Access
Phases = Sequence[Output | Sequence[Output]]

PROMISING = 2
"""A formulation that starts this many times dearer than another is not searched further."""
RIVAL_TRIALS = 6
"""Any other gets this many trials to take the lead. The large gains come first."""


class DoesNotFit(MemoryError):
    """No plan was found within the cap. `smallest` is the one that came closest."""

    def __init__(self, formulation: int, smallest: Plan, max_bytes: float):
        super().__init__(
            f"the smallest plan found needs {smallest.working_bytes} bytes, but the cap is {max_bytes:.0f}"
        )
        self.formulation, self.smallest = formulation, smallest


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
) -> Plan:
    """Plan the evaluation of definitions, or of blocks of them.

    Each positional argument is one phase. Phases share intermediates, and the inputs that only a later
    phase needs may be computed from the outputs of an earlier one.

    objective: "time", or "scaling" for the lowest exponent of memory and then of time.
    constants: inputs that are the same in all evaluations; work on them alone is done once.
    repeats: how many evaluations to expect, which sets the worth of hoisting and of a longer search.
    max_bytes: a cap on the plan's `working_bytes`, met by slicing.
    blocks: parts of inputs that come as arrays of their own, so that the whole may never be needed.
    streamed: inputs that are not in memory and are read in slices of their first axis.
    never_hoist: shapes that no hoisted intermediate may have.
    """
    if objective not in OBJECTIVES:
        raise NetworkError(f"the objective must be 'time' or 'scaling', not {objective!r}")
    max_bytes = inf if max_bytes is None else max_bytes
    if not isinstance(max_bytes, Real) or max_bytes != max_bytes:
        raise NetworkError(f"max_bytes must be a number of bytes or None, not {max_bytes!r}")
    outputs = [output for phase in _outputs(phases) for output in phase]
    tensors = dependencies(output.tensor for output in outputs)
    problem = Problem(
        sizes=sizes_for([*outputs, *blocks], sizes),
        objective=objective,
        constants=_tensors(constants, tensors),
        repeats=max(repeats, 1),
        blocks=tuple(blocks),
        streamed=_tensors(streamed, tensors),
        never_hoist=tuple(map(tuple, never_hoist)),
    )
    return optimize_best([phases], problem, max_bytes)[1]


def _tensors(given: Any, known: Sequence[Tensor]) -> frozenset[Tensor]:
    """From one or several tensors, or their names."""
    listed = [given] if isinstance(given, Tensor | str) else list(given)
    return frozenset([*(x for x in listed if not isinstance(x, str)), *(x for x in known if x.name in listed)])


@contextmanager
def _collector_paused() -> Iterator[None]:
    """The search makes many small objects that all stay alive, and looking through them would be wasted."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_collector_paused()
def optimize_best(alternatives: Sequence[Phases], problem: Problem, max_bytes: float = inf) -> tuple[int, Plan]:
    """The best plan among formulations of the same result, and which formulation it is for.

    The first one is taken without a look at the others if it costs next to nothing.
    """
    plans: list[tuple[int, Plan]] = []
    problem = replace(problem, effort=Effort())
    for attempt in _attempts(problem, max_bytes):
        searches = [Search(_outputs(phases), attempt) for phases in alternatives]
        starts = [searches[0].start()]
        if plans or searches[0].is_worthwhile(starts[0]):
            starts += [search.start() for search in searches[1:]]
        number, *others = sorted(range(len(starts)), key=lambda number: starts[number].score)
        best = searches[number].improve(starts[number])
        for other in others:
            promising = (starts[other].exponents, starts[other].price / PROMISING) < best.score
            if promising and (rival := searches[other].improve(starts[other], RIVAL_TRIALS)).beats(best):
                number, best = other, searches[other].improve(rival)
        plans.append((number, _fit(searches[number], best, max_bytes)))
        fitting = [(number, plan) for number, plan in plans if plan.working_bytes <= max_bytes]
        # A plan that fits only in slices so thin that they slow it down gets one rival.
        if fitting and (fitting[0][1] is not plans[-1][1] or plans[-1][1].price <= 1.5 * best.price):
            return min(fitting, key=lambda entry: entry[1].price)
        if problem.effort.slicing.is_exhausted() or problem.effort.search.is_exhausted(2):
            break
    if fitting:
        return fitting[0]
    raise DoesNotFit(*min(plans, key=lambda entry: entry[1].working_bytes), max_bytes)


def _outputs(phases: Phases) -> list[list[Access]]:
    groups: list = [list(x) if isinstance(x, Iterable) and not isinstance(x, str) else [x] for x in phases]
    for output in (output for group in groups for output in group):
        if not isinstance(output, Tensor | Access):
            raise NetworkError(f"optimize takes definitions, not {output!r}. Name it with define() first.")
    if not any(groups):
        raise NetworkError("there is nothing to plan: give at least one definition")
    return [[output.whole if isinstance(output, Tensor) else output for output in group] for group in groups]


def _attempts(problem: Problem, max_bytes: float) -> Iterator[Problem]:
    """The problem, then versions of it that trade more and more time for memory."""
    large = max(max_bytes, 0) / ENTRY_BYTES / 2.5
    yield replace(problem, large=large)
    yield replace(problem, large=large / 4)
    yield replace(problem, large=large / 16, hoist_exponent=-1)
    if problem.objective == "time":
        yield replace(problem, large=large / 16, hoist_exponent=-1, objective="scaling")


def _fit(search: Search, candidate: Candidate, max_bytes: float) -> Plan:
    problem = search.problem
    looped = unsliced(named(candidate.graph, candidate.names()), problem)
    outputs = (output for phase in looped.graph.outputs for output in phase)
    held: list[Tensor | Access] = [*(tensor for tensor in looped.graph.steps if looped.is_kept(tensor)), *outputs]
    room = max_bytes / ENTRY_BYTES - sum(problem.sizes.volume(array.spaces) for array in held)
    plans = []
    budget = 0.9 * room
    for _ in range(3):
        schedule = slice_to_fit(looped, int(min(max(budget, 0), sys.maxsize)), problem)
        if problem.workers:
            schedule = Schedule(divide_among_workers(schedule.looped, problem))
        plans.append(assemble(schedule, search, 0.97 * room))
        if plans[-1].working_bytes <= max_bytes or schedule.peak > budget:
            break
        # Copies and gaps in the workspace took more than was left for them.
        budget = 0.85 * schedule.peak * room / (plans[-1].workspace_bytes / ENTRY_BYTES)
    return min(plans, key=lambda plan: plan.working_bytes)
