"""Plans that serve many problems of like size: each is made with some room, and then runs in the sizes at hand."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from math import ceil

from ..algebra import Sizes
from .arguments import Phases
from .plan import Plan
from .planner import DoesNotFit, optimize_best
from .problem import Problem

ROOM, LEAST_PART = 1.12, 0.55
"""A plan is made for sizes that are so many times larger, and serves down to this part of each of them."""


class SimilarPlans:
    def __init__(self) -> None:
        self._known: deque[tuple[Hashable, Problem, int, Plan]] = deque(maxlen=96)

    def __reduce__(self) -> tuple:
        return SimilarPlans, ()

    def best(
        self, label: Hashable, alternatives: Sequence[Phases], problem: Problem, max_bytes: float
    ) -> tuple[int, Plan]:
        """Return what `optimize_best` does, from a known plan if one serves.

        Calls with the same label must be for the same equations on the same inputs.

        Each subspace must be the leading part of its parent.
        """
        for known, planned, number, plan in self._known.copy():  # another thread may add to it
            is_same = known == label and planned == replace(problem, sizes=planned.sizes)
            if is_same and plan.working_bytes <= max_bytes and _serves(planned.sizes, problem.sizes):
                return number, _shrunk(replace(plan, spare_bytes=max_bytes - plan.working_bytes), problem.sizes)
        larger = {space: _with_room(size) for space, size in problem.sizes.lengths.items() if size > 1}
        roomy = replace(problem, sizes=problem.sizes.changed(larger))
        with suppress(DoesNotFit):
            if _serves(roomy.sizes, problem.sizes):
                number, plan = optimize_best(alternatives, roomy, max_bytes)
                self._known.append((label, roomy, number, plan))
                return number, _shrunk(plan, problem.sizes)
        return optimize_best(alternatives, problem, max_bytes)


def _with_room(size: int) -> int:
    """Small sizes differ by a few entries, not by a percentage, so they get two more if the plan then still serves."""
    return max(ceil(ROOM * size), min(size + 2, int(size / LEAST_PART)))


def _serves(planned: Sizes, wanted: Sizes) -> bool:
    """A plan may rely on a space being empty or having one entry, and on two spaces being equally large."""
    if planned.lengths.keys() != wanted.lengths.keys():
        return False
    sizes = [(space.root, planned[space], size) for space, size in wanted.lengths.items()]
    is_near = all(old == new if min(old, new) <= 1 else LEAST_PART * old <= new <= old for _, old, new in sizes)
    return is_near and all(x[2] == y[2] for x, y in itertools.combinations(sizes, 2) if x[:2] == y[:2])


def _shrunk(plan: Plan, sizes: Sizes) -> Plan:
    smaller = plan.shrunk(sizes.lengths)
    return replace(smaller, price=plan.price * smaller.flops / max(plan.flops, 1))
