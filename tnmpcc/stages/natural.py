"""The densities of MP2 pairs, from which natural orbitals are taken."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..chemistry.direct import DirectIntegrals
from ..chemistry.orbitals.working import WorkingOrbitals
from ..errors import InputError
from ..factorizations.laplace import SMALLEST_DENOMINATOR, fit_quadrature
from ..methods.amplitudes import Amplitudes
from ..methods.method import Method
from ..methods.spectrum import Spectrum
from .standalone import Standalone

QUADRATURE_ERROR = 1e-7


class NoGap(InputError):
    """An occupied orbital lies at or above a virtual one, so there is no MP2."""


def pair_densities(
    orbitals: WorkingOrbitals,
    method: Method,
    direct: DirectIntegrals,
    stage_for: Callable[[int], Standalone],
    occupied: Sequence[Sequence[np.ndarray]],
) -> list[Amplitudes]:
    """Return the density on each side, and the stage's other outputs, for the pairs of each set of `occupied` vectors.

    A set has vectors for each channel. They and the densities are in the correlated columns of `mo_coeff`.
    `stage_for` takes the quadrature's length.
    """
    columns = {side.key: side.coefficients for side in orbitals.sides}
    spectrum = Spectrum(method, {space: orbitals.fock(2 * x.key, columns) for space, x in method.sides.items()})
    if not spectrum.denominator_range[0] > SMALLEST_DENOMINATOR:
        raise NoGap(
            "natural orbitals need MP2, but the occupied and virtual orbitals have no gap between them. Check the "
            "state of the mean field, or freeze an orbital that has a hole."
        )
    points = fit_quadrature(*spectrum.denominator_range, QUADRATURE_ERROR)
    stage, vectors, found = stage_for(len(points)), spectrum.vectors, []
    canonical = {side.key: columns[side.key] @ vectors[space] for space, side in method.sides.items()}
    arrays = stage.hamiltonian(orbitals, direct, canonical) | spectrum.decays(points)
    for in_channels in occupied:
        for side, own in zip((channel.occupied for channel in method.channels), in_channels, strict=True):
            padding = stage.planned.plan.sizes[side.member] - own.shape[1]
            arrays[side.to_member] = np.pad(own.T @ vectors[side.whole], [(0, padding), (0, 0)])
        outputs = stage.run(arrays)
        found.append(outputs | {space: x @ outputs[space] @ x.T for space, x in vectors.items()})
    return found
