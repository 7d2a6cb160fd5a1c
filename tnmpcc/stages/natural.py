"""The densities from which the fragments' natural orbitals are taken."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..chemistry.auxiliary import Metric
from ..chemistry.orbitals.fragments import is_natural
from ..chemistry.orbitals.working import WorkingOrbitals
from ..errors import InputError
from ..factorizations.laplace import SMALLEST_DENOMINATOR, fit_quadrature
from ..methods.method import Method
from ..methods.spectrum import Spectrum
from .standalone import Standalone

QUADRATURE_ERROR = 1e-7


def growing_fragments(orbitals: WorkingOrbitals) -> list[int]:
    """The numbers of those that natural orbitals are to join, and that have pairs to choose them by."""
    fragments = zip(orbitals.partition.fragments, orbitals.partition.fragment_sizes, strict=True)
    return [n for n, (x, (occupied, _)) in enumerate(fragments) if is_natural(x) and occupied and not orbitals.is_empty]


def pair_densities(
    orbitals: WorkingOrbitals, method: Method, metric: Metric, stage_for: Callable[[int], Standalone]
) -> list[dict[int, np.ndarray]]:
    """As `WorkingOrbitals.finish` takes them. `stage_for` takes the number of quadrature points."""
    fock, sides = orbitals.fock_and_energy[0], dict(zip(method.sides.values(), orbitals.sides, strict=True))
    spectrum = Spectrum(method, {side.whole: x.coefficients.T @ fock @ x.coefficients for side, x in sides.items()})
    if not spectrum.denominator_range[0] > SMALLEST_DENOMINATOR:
        raise InputError("natural orbitals need MP2, but the occupied and virtual orbitals have no gap between them")
    points = fit_quadrature(*spectrum.denominator_range, QUADRATURE_ERROR)
    stage, vectors = stage_for(len(points)), spectrum.vectors
    canonical = {side.key: x.coefficients @ vectors[side.whole] for side, x in sides.items()}
    arrays = stage.hamiltonian(orbitals, metric, canonical) | spectrum.decays(points)
    found: list[dict[int, np.ndarray]] = [{} for _ in sides]
    for number in growing_fragments(orbitals):
        for side in (channel.occupied for channel in method.channels):
            own = sides[side].fragments[number].vectors.T @ vectors[side.whole]
            arrays[side.to_member] = np.pad(own, [(0, stage.planned.plan.sizes[side.member] - len(own)), (0, 0)])
        for by_fragment, (space, density) in zip(found, stage.run(arrays).items(), strict=True):
            by_fragment[number] = vectors[space] @ density @ vectors[space].T
    return found
