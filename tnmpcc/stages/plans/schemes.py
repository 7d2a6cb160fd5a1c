"""How the fragments' problems are solved between two downfoldings, chosen by the cost model."""

from __future__ import annotations

from collections.abc import Mapping
from math import prod
from typing import NamedTuple

from ..model import Model
from .stage import Planned

PLANNING_SECONDS = 0.2
"""Making the baths' three plans takes this long for a closed shell."""


class Scheme(NamedTuple):
    """A way to solve the fragments' problems, with the work that a typical run then takes."""

    downfoldings: float
    """A run takes this many downfoldings at the default tolerances."""
    evaluations: Mapping[str, float]
    """Each stage is evaluated so often for every downfolding."""
    bath: tuple[int, int] | None = None
    """A bath has these multiples of its fragment's occupied and virtual orbitals."""


NO_BATH = Scheme(8.0, {"environment": 2.5, "downfolding": 1, "fragment": 3.75})
SINGLE_STEPS = Scheme(13.0, {"environment": 1.3, "downfolding": 1, "fragment": 0})
"""This scheme takes one step for each downfolding in place of a solve, which suits a fragment that is most of all."""
_IN_BATH = {"environment": 2.5, "downfolding": 1, "bath": 6.0}
BATHS = tuple(Scheme(n, _IN_BATH, x) for n, x in [(4.6, (2, 2)), (3.9, (3, 6)), (3.2, (4, 12)), (2.8, (4, 20))])
"""The first has the resolvent's orbitals alone. The others add natural orbitals."""


def bath_bytes(model: Model) -> int:
    """Return the bytes of the integrals of all baths."""
    blocks = model.method.integrals.values()
    return model.entry_bytes * sum(model.baths.entries(x.spaces, model.sizes) for x in blocks) if model.baths else 0


def needs_densities(model: Model) -> bool:
    """Return whether a bath is more than the resolvent's orbitals, and less than all."""
    assert model.baths
    orbitals = [model.sizes[space] for space in model.method.sides]
    pairs = zip(model.fragments.counts, model.baths.counts, strict=True)
    return any(2 * inner < size < whole for pair in pairs for inner, size, whole in zip(*pair, orbitals, strict=True))


def cheapest_scheme(model: Model, planned: Mapping[str, Planned], max_bytes: float) -> Scheme:
    """Return the scheme with the lowest price.

    A bath's evaluation is priced as the molecule's downfolding and environment, scaled to its size.
    """
    environment, downfolding, fragment = (planned[name] for name in ("environment", "downfolding", "fragment"))
    cycle = downfolding.price + 3 * environment.price
    count = len(model.fragments)
    spins = len(model.method.channels)
    steps = model.prices.step * (len(downfolding.plan.steps) + len(environment.plan.steps))

    def price(scheme: Scheme) -> float:
        if scheme is SINGLE_STEPS:
            return scheme.downfoldings * (downfolding.price + environment.price)
        if not (baths := (with_baths := model.with_baths(scheme.bath)).baths):
            return scheme.downfoldings * (cycle + 4 * fragment.price)
        share = prod(size / model.sizes[side.whole] for side, size in baths.largest.items()) ** (1.6 / spins)
        evaluation = count * steps + max(share * downfolding.price, fragment.price)
        densities = 0.4 * downfolding.price if needs_densities(with_baths) else 0.0
        planning = PLANNING_SECONDS * model.prices.second * spins**2
        return scheme.downfoldings * (cycle + scheme.evaluations["bath"] * evaluation) + densities + planning

    def is_possible(with_baths: Model) -> bool:
        has_stages = "bath_densities" in model.method.stage or not needs_densities(with_baths)
        return has_stages and bath_bytes(with_baths) <= max_bytes

    # Only this scheme runs the fragment's own stage, so it is the one that can run that on factors.
    if not all(model.fragments.largest.values()) or "fragment" in model.factor_stages:
        return NO_BATH
    baths = [scheme for scheme in BATHS if is_possible(model.with_baths(scheme.bath))]
    if model.method.held:
        baths = []  # A bath's unknown is Λ, so its source could not read the doubles.
    without_baths = [NO_BATH, SINGLE_STEPS] if model.has_large_fragment else [NO_BATH]
    return min([*without_baths, *baths], key=price)
