"""Several choices of factors side by side, and the size at which one overtakes another."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np

from ..algebra.spaces import exponent
from ..optimizer import Plan
from ..optimizer.plan import flop_polynomial
from .costs import CostReport
from .document import Block, Heading, Paragraph, Report, Table
from .figures import order, scaled
from .legends import legend

SCALES = np.geomspace(1, 1000, 301)
"""The system grows by these factors: O, V, X and the ranks, but not the fragment."""


class Comparison(Report):
    """Several choices of factors side by side. Get one from `compare_factors`.

    Args:
        reports: A cost report for each choice, by name.
        environments: For each choice one or more plans of the environment, of which the cheapest counts at each size.
            The first is the one that would run.

    Attributes:
        reports (dict): As given.
    """

    def __init__(self, reports: Mapping[str, CostReport], environments: Mapping[str, Sequence[Plan]]):
        self.reports = dict(reports)
        self._flops = {
            name: np.min([_grown(x, plans[0]) for x in plans], axis=0) for name, plans in environments.items()
        }
        self._fastest = [plans[0].flops for plans in environments.values()]
        self._sizes = next(iter(environments.values()))[0].sizes.by_symbol()

    def crossover(self, first: str, second: str) -> float | None:
        """Return the factor by which the system must grow for the dearer of two environments to take fewer flops.

        Args:
            first: The name of one choice.
            second: That of another.

        Returns:
            None if that does not happen within a factor of 1000.
        """
        dearer = self._flops[first] > self._flops[second]
        return float(SCALES[np.argmax(dearer != dearer[0])]) if dearer[-1] != dearer[0] else None

    def to_dict(self) -> dict[str, Any]:
        """Return the "choices" with their stages and memory, and the "crossovers" of each pair."""
        crossovers = []
        for pair in itertools.combinations(self.reports, 2):
            cheaper, dearer = sorted(pair, key=lambda name: self._flops[name][0])
            crossovers.append({"cheaper_now": cheaper, "dearer_now": dearer, "growth": self.crossover(*pair)})
        choices = {name: {"peak_bytes": x.peak_bytes, "stages": x.to_dict()} for name, x in self.reports.items()}
        return {"choices": choices, "crossovers": crossovers}

    def blocks(self) -> list[Block]:
        data = self.to_dict()
        choices = [choice["stages"] for choice in data["choices"].values()]
        rows = [
            [f"{stage} {label}", *(f"{scaled(x[stage][amount], unit)} {order(x[stage][power])}" for x in choices)]
            for label, amount, unit, power in (
                ("flops", "flops", "", "time_exponent"),
                ("memory", "peak_bytes", "B", "memory_exponent"),
            )
            for stage in choices[0]
        ]
        rows.insert(1, ["environment flops, fastest order here", *map(scaled, self._fastest)])
        rows.append(["whole run's memory", *(scaled(report.peak_bytes or 0, "B") for report in self.reports.values())])
        sizes = ", ".join(f"{symbol}={size}" for symbol, size in self._sizes.items() if not symbol.startswith("R_"))
        blocks: list[Block] = [Heading(f"One evaluation at {sizes}"), Table(("", *self.reports), rows)]
        blocks.append(Heading("Flops of the environment as the system grows (fits not counted)"))
        for crossing in data["crossovers"]:
            cheaper, dearer, growth = crossing.values()
            if growth is None:
                blocks.append(Paragraph(f"{cheaper} stays below {dearer} up to {SCALES[-1]:.0f} times this size."))
            else:
                at = ", ".join(f"{symbol}={round(self._sizes[symbol] * growth)}" for symbol in "OVX")
                blocks.append(Paragraph(f"{dearer} overtakes {cheaper} at {growth:.3g} times this size ({at})."))
        return [*blocks, *legend(blocks, [stage for choice in choices for stage in choice.values()])]


def _grown(plan: Plan, base: Plan) -> np.ndarray:
    """Return the flops of a plan at each multiple of another plan's sizes."""
    terms = flop_polynomial(plan.steps).terms.items()
    parts = (
        prod(map(float, base.sizes.shape(spaces))) * float(weight) * SCALES ** exponent(spaces)
        for spaces, weight in terms
    )
    return sum(parts, np.zeros(len(SCALES)))
