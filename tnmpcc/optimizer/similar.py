"""Plans that serve many problems of like size: each is made with some room, and then runs in the sizes at hand."""

from __future__ import annotations

import itertools
import threading
import uuid
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from math import ceil
from typing import Any

from ..algebra import Sizes
from .arguments import Phases
from .plan import Plan
from .planner import DoesNotFit, optimize_best
from .problem import Problem

ROOM = 1.12
"""A plan is made for sizes that are so many times larger than those at hand."""
LEAST_PART = 0.55
"""A plan serves down to this part of each of its sizes."""

Cache = Callable[[Any, Callable[[], Any]], Any]
"""A cache takes a key and a function, and returns what the function does, or did for an equal key."""


class SimilarPlans:
    """The plans that the problems of one run share. Each process that it is sent to collects its own for that run."""

    def __init__(self, run: str = ""):
        self._run = run or uuid.uuid4().hex
        self._known: deque[tuple[Hashable, Problem, int, Plan]] = deque(maxlen=96)
        self._planning = threading.Lock()
        """A thread waits while another plans, since it may well be served by that plan."""

    def __reduce__(self) -> tuple:
        return _in_this_process, (self._run,)

    def best(
        self, label: Hashable, cache: Cache, alternatives: Sequence[Phases], problem: Problem, max_bytes: float
    ) -> tuple[int, Plan]:
        """Return what `optimize_best` does, from a known plan if one serves.

        Calls with the same label must be for the same equations on the same inputs. Each subspace must be the leading
        part of its parent.
        """
        with self._planning:
            return self._best(label, cache, alternatives, problem, max_bytes)

    def _best(
        self, label: Hashable, cache: Cache, alternatives: Sequence[Phases], problem: Problem, max_bytes: float
    ) -> tuple[int, Plan]:
        for known, planned, number, plan in self._known:
            is_same = known == label and planned == replace(problem, sizes=planned.sizes)
            if is_same and plan.working_bytes <= max_bytes and _serves(planned.sizes, problem.sizes):
                return number, _shrunk(replace(plan, spare_bytes=max_bytes - plan.working_bytes), problem.sizes)

        def plan_for(planned: Problem) -> tuple[int, Plan]:
            key = label, planned.sizes.lengths, replace(planned, sizes=None), max_bytes  # type: ignore[arg-type]
            number, plan = cache(key, partial(optimize_best, alternatives, planned, max_bytes))
            self._known.append((label, planned, number, plan))
            return number, _shrunk(plan, problem.sizes)

        larger = {space: _with_room(size) for space, size in problem.sizes.lengths.items() if size > 1}
        roomy = replace(problem, sizes=problem.sizes.changed(larger))
        with suppress(DoesNotFit):
            if _serves(roomy.sizes, problem.sizes):
                return plan_for(roomy)
        return plan_for(problem)


@lru_cache(maxsize=2)
def _in_this_process(run: str) -> SimilarPlans:
    return SimilarPlans(run)


def _with_room(size: int) -> int:
    """Return a size to plan for. Small sizes differ by a few entries, so they get two more if that still serves."""
    return max(ceil(ROOM * size), min(size + 2, int(size / LEAST_PART)))


def _serves(planned: Sizes, wanted: Sizes) -> bool:
    """Return whether a plan serves other sizes. It may rely on a size of zero or one, and on two being equal."""
    if planned.lengths.keys() != wanted.lengths.keys():
        return False
    sizes = [(space.root, planned[space], size) for space, size in wanted.lengths.items()]
    is_near = all(old == new if min(old, new) <= 1 else LEAST_PART * old <= new <= old for _, old, new in sizes)
    return is_near and all(x[2] == y[2] for x, y in itertools.combinations(sizes, 2) if x[:2] == y[:2])


def _shrunk(plan: Plan, sizes: Sizes) -> Plan:
    smaller = plan.shrunk(sizes.lengths)
    return replace(smaller, price=plan.price * smaller.flops / max(plan.flops, 1))
