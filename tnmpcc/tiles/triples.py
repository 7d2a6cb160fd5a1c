"""A tile's share of (T), extrapolated from two sets of its natural orbitals to its whole domain.

(T) has no environment to make up for its cut. But what the cut costs it is nearly in proportion to what it costs MP2.
"""

from __future__ import annotations

from typing import NamedTuple

from ..methods.amplitudes import Amplitudes
from ..solvers.results import Solution
from ..solvers.triples import energy_in, parts_of

COARSER = 10
"""The second set has so many times the threshold. Its (T) then takes about a tenth of the time."""


class Triples(NamedTuple):
    energy: float
    extrapolated: float
    """The part of the energy that lies beyond the larger set."""


def tile_triples(solution: Solution, natural: float, max_memory: float) -> Triples:
    (fine,), (coarse,), (domain,) = (parts_of(solution, False, x, max_memory) for x in (natural, COARSER * natural, 0))
    energy = energy_in(fine, "triples", solution, max_memory)
    if fine.sizes in (coarse.sizes, domain.sizes):
        return Triples(energy, 0.0)
    in_coarse, in_fine, in_domain = (
        energy_in(part._replace(amplitudes=Amplitudes), "mp2_share", solution, max_memory)
        for part in (coarse, fine, domain)
    )
    step = energy - energy_in(coarse, "triples", solution, max_memory)
    extrapolated = step * further_steps(in_coarse - in_fine, in_fine - in_domain)
    return Triples(energy + extrapolated, extrapolated)


def further_steps(gained: float, missing: float) -> float:
    """Return how many more steps like the last would gain what MP2 lacks. The line is trusted for one at most."""
    return min(max(missing, 0.0) / gained, 1.0) if gained > 0 else 0.0
