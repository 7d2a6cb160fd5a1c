"""The size of the bath, by the cost model, and its orbitals.

The bath never changes the answer, only the number of downfoldings that it takes. So rough orbitals will do.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, eigh, solve, svd

from ..algebra import Space
from ..networks.spaces import (
    auxiliary,
    bath_occupied,
    bath_virtual,
    fragment_occupied,
    fragment_virtual,
    occupied,
    virtual,
)
from ..optimizer import Plan
from ..optimizer.prices import STEP
from .model import Model

SHIFT = 1.0
"""How far beyond the spectrum the resolvent is taken, in Eh."""
BATH_EVALUATIONS, FRAGMENT_EVALUATIONS = 6, 4
"""For each downfolding, with a bath and without."""
PLANNING = 1e10
"""What the bath's three plans cost to make, in the unit of all prices."""


class Size(NamedTuple):
    occupied: int
    virtual: int
    """As multiples of the fragment's."""
    downfoldings: float
    """How many a run then takes at the default tolerances."""


NO_BATH = Size(1, 1, 8.0)
SINGLE_STEPS = Size(1, 1, 13.0)
"""Not even a high-level solve: one step for each downfolding. That suits a fragment which is most of the molecule."""
SIZES = Size(2, 2, 4.6), Size(3, 6, 3.9), Size(4, 12, 3.2), Size(4, 20, 2.8)
"""The first is the resolvent's orbitals alone. The others add natural orbitals."""


class Bath(NamedTuple):
    orbitals: Sequence[np.ndarray]
    """The occupied and the virtual ones, as columns in the working orbitals, the fragments first."""
    arrays: Mapping[Any, np.ndarray]
    """The blocks of f and J in those."""


def sizes_of(model: Model, size: Size) -> dict[Space, int]:
    sizes = model.sizes
    return {
        bath_occupied: min(size.occupied * sizes[fragment_occupied], sizes[occupied]),
        bath_virtual: min(size.virtual * sizes[fragment_virtual], sizes[virtual]),
    }


def stored_bytes(model: Model, size: Size) -> int:
    occ, vir = sizes_of(model, size).values()
    return model.stored_bytes(auxiliary) * (occ * occ + occ * vir + vir * vir)


def cheapest_size(model: Model, plans: Mapping[str, Plan], max_bytes: float) -> Size:
    """A bath's evaluation is priced as the molecule's downfolding and environment, scaled to its size."""
    cycle = plans["downfolding"].price + 3 * plans["environment"].price
    steps = STEP * (len(plans["downfolding"].steps) + len(plans["environment"].steps))

    def price(size: Size) -> float:
        if size is SINGLE_STEPS:
            return size.downfoldings * (plans["downfolding"].price + plans["environment"].price)
        if size is NO_BATH:
            return size.downfoldings * (cycle + FRAGMENT_EVALUATIONS * plans["fragment"].price)
        occ, vir = sizes_of(model, size).values()
        share = (occ * vir / (model.sizes[occupied] * model.sizes[virtual])) ** 1.6
        evaluation = steps + max(share * plans["downfolding"].price, plans["fragment"].price)
        densities = 0.4 * plans["downfolding"].price * needs_densities(model.resized(sizes_of(model, size)))
        return size.downfoldings * (cycle + BATH_EVALUATIONS * evaluation) + densities + PLANNING

    if not model.bytes(fragment_occupied, fragment_virtual):
        return NO_BATH
    baths = [size for size in SIZES if stored_bytes(model, size) <= max_bytes]
    return min([NO_BATH, *[SINGLE_STEPS] * model.has_large_fragment, *baths], key=price)


def needs_densities(model: Model) -> bool:
    """Whether the bath is more than the resolvent's orbitals, and less than all."""
    sides = (bath_occupied, fragment_occupied, occupied), (bath_virtual, fragment_virtual, virtual)
    return any(2 * model.sizes[inner] < model.sizes[bath] < model.sizes[whole] for bath, inner, whole in sides)


def bath_orbitals(fock: np.ndarray, fragment: int, size: int, density: np.ndarray | None) -> np.ndarray:
    """The fragment, then what the resolvent reaches from it, then the natural orbitals with most weight.

    `fock` is the virtual block, or minus the occupied one.
    """
    resolvent = fock + (SHIFT - eigh(fock, eigvals_only=True)[0]) * np.eye(len(fock))
    if size == fragment:
        return np.eye(len(fock), size)
    outside = svd(solve(resolvent, np.eye(len(fock), fragment))[fragment:])[0]
    if density is not None and 2 * fragment < size:
        rest = outside[:, fragment:]
        outside[:, fragment:] = rest @ eigh(-rest.T @ density[fragment:, fragment:] @ rest)[1]
    return block_diag(np.eye(fragment), outside[:, : size - fragment])
