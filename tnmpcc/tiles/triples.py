"""A tile's share of (T), extrapolated from two sets of its natural orbitals to its whole domain.

(T) ignores the orbitals that it is not taken in. What that costs it goes as a power of what it costs MP2.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..sides import has_amplitudes
from ..solvers.solution import Solution
from ..solvers.triples import Part, energy_in, parts_of
from ..stages.budget import Budget
from ..stages.sizing.estimate import TriplesWish
from ..stages.sizing.outline import plan_in_orbitals
from ..stages.system import System

COARSER = 10 / 3
"""The second set has so many times the threshold, so its (T) costs far less than that of the first."""
POWER = 0.8
"""What (T) lacks goes as this power of what MP2's share lacks."""
MOST_STEPS = 2
"""The line through the two sets is trusted for so many times their distance."""


class Parts(NamedTuple):
    """The three sets of orbitals that the extrapolation takes."""

    fine: Part
    coarse: Part
    domain: Part


class Triples(NamedTuple):
    """A tile's share of (T)."""

    energy: float
    extrapolated: float
    """This part of the energy lies beyond the larger set."""


def plan_triples(system: System, natural: float, budget: Budget) -> Parts:
    """Return a tile's sets of orbitals, once (T) in the largest is seen to fit. That is known before the iterations."""
    thresholds = natural, COARSER * natural, 0
    parts = Parts(*(parts_of(system.setup, TriplesWish(natural=x), budget)[0] for x in thresholds))
    (fragment,) = parts_of(system.setup, TriplesWish(), budget)
    if fragment.sizes == parts.fine.sizes:
        parts = parts._replace(fine=fragment)  # Its amplitudes serve as they are.
    if has_amplitudes(parts.fine.sizes):
        plan_in_orbitals("triples", system.plans.model, parts.fine.sizes, budget)
    return parts


def tile_triples(solution: Solution, parts: Parts, budget: Budget, progress: Callable[[float], None]) -> Triples:
    """Return a tile's (T) in its fine set of orbitals, with what the line through the two sets adds for the rest."""
    energy = energy_in(parts.fine, "triples", solution, budget, progress)
    if parts.fine.sizes in (parts.coarse.sizes, parts.domain.sizes):
        return Triples(energy, 0.0)
    in_fine, in_coarse, in_domain = (energy_in(part, "mp2_share", solution, budget) for part in parts)
    step = energy - energy_in(parts.coarse, "triples", solution, budget)
    extrapolated = step * further_steps(in_coarse - in_domain, in_fine - in_domain)
    return Triples(energy + extrapolated, extrapolated)


def further_steps(coarse_lack: float, fine_lack: float) -> float:
    """Return how many more steps like that from the coarse set to the fine one lead to where MP2 lacks nothing."""
    if not 0 < fine_lack < coarse_lack:
        return 0.0
    return min(fine_lack**POWER / (coarse_lack**POWER - fine_lack**POWER), MOST_STEPS)
