"""The pass of MP2 that gives the densities of fragments and tiles, from which their natural orbitals are taken."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..chemistry.direct import DirectIntegrals
from ..chemistry.orbitals.partition import Partition
from ..chemistry.reference import Reference
from ..errors import InputError
from ..factorizations.laplace import SMALLEST_DENOMINATOR, fit_quadrature
from ..methods.spectrum import Spectrum
from ..sides import into_sides
from .budget import Budget
from .mean_field import whole_integrals, without_fragments
from .options import Options
from .runner import Runner
from .sizing.dimensions import Dimensions
from .sizing.outline import plan_densities
from .standalone import Standalone

QUADRATURE_ERROR = 1e-7
"""The densities may have this relative error from the Laplace quadrature."""


class NoGap(InputError):
    """An occupied orbital lies at or above a virtual one, so there is no MP2."""


class PassOfMP2(NamedTuple):
    """The outcome of MP2's pass."""

    densities: list[list[np.ndarray]]
    """Each set of occupied vectors has its density on each side, in the correlated columns of `mo_coeff`."""
    energies: dict[str, float]
    """A calculation with a domain has here the whole molecule's energy and its parts."""
    dimensions: Dimensions


def mp2_pass(
    reference: Reference,
    partition: Partition,
    integrals: DirectIntegrals,
    paired: Sequence[Sequence[np.ndarray]],
    options: Options,
    budget: Budget,
    runner: Runner,
    progress: Callable[[float], None] | None = None,
) -> PassOfMP2:
    """Run MP2 in all correlated orbitals, and return the densities of the pairs of several sets of occupied vectors.

    Each set in `paired` has its vectors for each channel, in the correlated columns of `mo_coeff`.
    """
    method = options.method_for(len(partition.channels))
    columns = {side.key: side.coefficients for side in partition.sides}
    spectrum = Spectrum(method, {space: reference.fock_block(2 * x.key, columns) for space, x in method.sides.items()})
    if not spectrum.denominator_range[0] > SMALLEST_DENOMINATOR:
        raise NoGap(
            "natural orbitals and tiles need MP2, but the occupied and virtual orbitals have no gap between them. "
            "Check the state of the mean field, or freeze an orbital that has a hole."
        )
    points = fit_quadrature(*spectrum.denominator_range, QUADRATURE_ERROR)

    # The stage needs one set at least, even if only its energies are wanted.
    sets = paired or [[np.zeros((len(side.columns), 1)) for side in partition.occupied]]
    dimensions = Dimensions(
        orbitals=tuple(len(side.columns) for side in partition.sides),
        auxiliary=integrals.metric.size,
        fragments=tuple(into_sides((vectors.shape[1], 0) for vectors in by_channel) for by_channel in sets),
        points=len(points),
    )
    stage = Standalone(plan_densities(dimensions, options, budget), runner, budget)

    canonical = {side.key: columns[side.key] @ spectrum.vectors[space] for space, side in method.sides.items()}
    arrays = stage.hamiltonian(reference, integrals, canonical) | spectrum.decays(points)
    for number, channel in enumerate(method.channels):
        rows = [by_channel[number].T @ spectrum.vectors[channel.occupied.whole] for by_channel in sets]
        arrays[channel.occupied.to_members] = _padded_stack(rows)
    outputs = stage.run(arrays, progress)

    densities: list[list[np.ndarray]] = [[] for _ in paired]
    for space, vectors in spectrum.vectors.items():
        for by_side, density in zip(densities, outputs.pop(space), strict=False):
            by_side.append(vectors @ density @ vectors.T)
    return PassOfMP2(densities, {name: float(energy) for name, energy in outputs.items()}, dimensions)


def mp2_energy(
    reference: Reference,
    options: Options,
    budget: Budget,
    cluster: Any = None,
    progress: Callable[[float], None] | None = None,
) -> float:
    """Return the whole molecule's MP2 correlation energy, without any singles."""
    partition = without_fragments(reference)
    if partition.is_empty:
        return 0.0
    runner = Runner(cluster, budget.backend)
    integrals = whole_integrals(reference, budget, runner)
    with_energy = replace(options, domain=0)  # Only the pass of a calculation with a domain gives the energy.
    return mp2_pass(reference, partition, integrals, [], with_energy, budget, runner, progress).energies["energy"]


def _padded_stack(matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Return matrices as one array, in which those with fewer rows are padded with zeros."""
    most = max(map(len, matrices))
    return np.array([np.pad(matrix, [(0, most - len(matrix)), (0, 0)]) for matrix in matrices])
