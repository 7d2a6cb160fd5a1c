"""Each fragment's bath: the orbitals around it that respond to it most, and the Hamiltonian on them.

A bath never changes the answer, only the number of downfoldings that it takes. So rough orbitals will do.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..algebra import Space, Tensor
from ..chemistry.orbitals.bath import bath_orbitals
from ..factorizations.covariance import rotated
from ..optimizer.plan import SINGLE
from .runner import BoundStage
from .system import Bath, System

SMALLEST_GAP = 0.05


def build_baths(system: System) -> list[Bath]:
    if not system.plans.model.baths:
        return []
    orbitals = [_orbitals(system, number, densities) for number, densities in enumerate(_densities(system))]
    integrals = system.bind("bath_integrals")
    baths = [Bath(x, _arrays(system, number, x, integrals)) for number, x in enumerate(orbitals)]
    system.release()
    return baths


def _densities(system: System) -> list[Mapping[Space, np.ndarray]]:
    """Of each fragment's pairs, unless the baths take no natural orbitals."""
    fragments, energies = system.fragments, dict[Tensor, np.ndarray]()
    if "bath_densities" not in system.plans.planned:
        return [{}] * len(fragments)
    for occupied, virtual in (channel.sides for channel in system.method.channels):
        # Counted from the highest occupied one, no denominator is zero, not even for a padded orbital.
        occ, vir = (system.arrays[system.method.bare_fock[x.whole]].diagonal() for x in (occupied, virtual))
        energies |= {occupied.energies: occ - occ.max(), virtual.energies: np.maximum(vir - occ.max(), SMALLEST_GAP)}
    stage, sizes = system.bind("bath_densities"), system.plans.model.sizes
    sides, numbers = system.method.sides.items(), range(len(fragments))
    members = ({side.to_member: fragments.to_member(n, side, sizes[x]) for x, side in sides} for n in numbers)
    return [stage.run(energies | picked, SINGLE)[0] for picked in members]


def _orbitals(system: System, number: int, densities: Mapping[Space, np.ndarray]) -> dict[Space, np.ndarray]:
    baths, orbitals = system.plans.model.baths, {}
    assert baths
    for channel in system.method.channels:
        for side, sign in zip(channel.sides, (-1, 1), strict=True):
            (own,), size = system.fragments.where(number, [side.whole]), baths.sizes_of(number)[side]
            fock = sign * system.arrays[system.method.bare_fock[side.whole]]
            orbitals[side.whole] = bath_orbitals(fock, own, size, densities.get(side.whole))
    return orbitals


def _arrays(system: System, number: int, orbitals: Mapping[Space, np.ndarray], integrals: BoundStage) -> dict:
    method, sizes = system.method, system.plans.model.sizes
    padding = {side: sizes[side.bath] - orbitals[space].shape[1] for space, side in method.sides.items()}
    padded = {side.to_bath: np.pad(orbitals[side.whole], [(0, 0), (0, n)]) for side, n in padding.items()}
    blocks, exact_rows = integrals.run(padded)
    arrays = {x: rotated(system.arrays[x], x.spaces, orbitals) for x in (*method.fock_blocks.values(), *method.inputs)}
    for tensor, block in blocks.items():
        rows, columns = (orbitals[space].shape[1] for space in tensor.spaces[1:])
        block = arrays[tensor] = block[:, :rows, :columns].astype(f"f{system.precision}")
        if tensor in exact_rows:
            exact = exact_rows[tensor][number][:, :, :columns]
            block[:, : exact.shape[1]], block[:, :, : exact.shape[1]] = exact, exact.mT
    return arrays
