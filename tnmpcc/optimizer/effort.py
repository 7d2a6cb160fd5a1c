"""A limit on the time that planning takes. It counts work, not seconds, so that plans stay deterministic."""

from __future__ import annotations

LEAST_SECONDS, MOST_SECONDS = 2.0, 8.0
"""The allowance of a plan that runs in no time, and of one that runs for long."""
SPLIT, PAIR, PRICED_STEP, VISITED_STEP = 1e-7, 2e-5, 1.5e-4, 1.5e-5
"""Roughly the seconds for a split of a subset, a greedy pair, a step of a candidate, and a step of a loop's graph."""


class Allowance:
    """Once it is exhausted, optional work stops, and the best plan so far is finished."""

    def __init__(self) -> None:
        self.spent, self.seconds = 0.0, LEAST_SECONDS

    def spend(self, seconds: float) -> None:
        self.spent += seconds

    def is_exhausted(self, multiple: float = 1.0) -> bool:
        return self.spent > multiple * self.seconds


class Effort:
    """Slicing has an allowance of its own, so that a long search cannot keep a plan from fitting."""

    def __init__(self) -> None:
        self.search = Allowance()
        self.slicing = Allowance()

    def allow_for(self, running_seconds: float) -> None:
        """Planning may take as long as the plan will run."""
        seconds = min(LEAST_SECONDS + running_seconds, MOST_SECONDS)
        self.search.seconds = self.slicing.seconds = max(self.search.seconds, seconds)
