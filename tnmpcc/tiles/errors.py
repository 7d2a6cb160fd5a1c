"""An estimate of how far a tiled energy is from DF-CCSD(T)'s, from the run's own numbers.

The cuts of like tiles err in the same direction. So their parts add up in a total, and mostly cancel in a difference.
There each is taken to have either sign, so they add in quadrature.
The constants were chosen on half of the cases of `benchmarks/tiles_errors.py`.
"""

from __future__ import annotations

from collections.abc import Iterable
from math import hypot

from .settings import Thresholds
from .tile import TileResult

PER_OCCUPATION = 3.5
"""The cut of a tile's CCSD is taken to cost so many Eh, times its threshold."""
OF_EXTRAPOLATION = 0.25
"""This part of what is extrapolated in its (T) is taken to be in doubt."""


def part_of(result: TileResult, thresholds: Thresholds) -> float:
    """Return a tile's part in the error of the total energy, in Eh."""
    if not result.sizes:
        return 0.0
    return PER_OCCUPATION * thresholds.natural + OF_EXTRAPOLATION * abs(result.e_t_extrapolated)


def of_difference(parts: Iterable[float]) -> float:
    """Return the error of an energy difference, from the parts of the tiles on both of its sides."""
    return hypot(*parts)
