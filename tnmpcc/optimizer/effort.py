"""A limit on the time that planning takes. It counts work, not seconds, so that plans stay deterministic."""

from __future__ import annotations

LEAST_SECONDS = 2.0
"""A plan that runs in no time has this allowance."""
MOST_SECONDS = 8.0
"""A plan that runs for long has this allowance."""
SPLIT = 1e-7
"""Pricing one split of a subset takes roughly so many seconds."""
PAIR = 2e-5
"""Pricing one pair in a greedy search takes roughly so many seconds."""
PRICED_STEP = 1.5e-4
"""Pricing one step of a candidate takes roughly so many seconds."""
VISITED_STEP = 1.5e-5
"""Visiting one step of a loop's graph takes roughly so many seconds."""


class Allowance:
    """Once it is exhausted, optional work stops, and the best plan so far is finished."""

    def __init__(self) -> None:
        self.spent = 0.0
        self.seconds = LEAST_SECONDS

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
