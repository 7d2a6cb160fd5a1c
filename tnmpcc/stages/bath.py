"""Each fragment's bath: the orbitals around it that respond to it most, and the Hamiltonian on them.

A bath never changes the answer, only the number of downfoldings that it takes. So rough orbitals will do.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..algebra import Space, Tensor
from ..chemistry.orbitals.bath import bath_orbitals
from ..factorizations.covariance import rotated
from ..methods.spectrum import SMALLEST_GAP
from ..optimizer.plan import SINGLE
from .system import Bath, System

Columns = Mapping[Space, np.ndarray]


def build_baths(system: System) -> list[Bath]:
    if not system.plans.model.baths:
        return []
    orbitals = [_orbitals(system, number, densities) for number, densities in enumerate(_densities(system))]
    blocks, exact_rows = system.bind("bath_integrals").run(_stacked(system, orbitals))
    system.release()
    return [Bath(x, _arrays(system, number, x, blocks, exact_rows)) for number, x in enumerate(orbitals)]


def _densities(system: System) -> list[Mapping[Space, np.ndarray]]:
    """Return the densities of each fragment's pairs, which are empty if the baths take no natural orbitals."""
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


def _stacked(system: System, orbitals: Sequence[Columns]) -> dict[Tensor, np.ndarray]:
    """Each padded to the largest, so that one pass over the integrals serves all baths."""
    stacks, sizes = {}, system.plans.model.sizes
    for space, side in system.method.sides.items():
        own = [x[space] for x in orbitals]
        stacks[side.to_bath] = np.array([np.pad(x, [(0, 0), (0, sizes[side.bath] - x.shape[1])]) for x in own])
    return stacks


def _arrays(system: System, number: int, orbitals: Columns, blocks: Mapping, exact_rows: Mapping) -> dict:
    method, own = system.method, system.fragments.sizes_of(number)
    arrays = {x: rotated(system.arrays[x], x.spaces, orbitals) for x in (*method.fock_blocks.values(), *method.inputs)}
    for tensor, stack in blocks.items():
        rows, columns = (orbitals[space].shape[1] for space in tensor.spaces[1:])
        block = arrays[tensor] = stack[number, :, :rows, :columns].astype(f"f{system.precision}")
        if tensor in exact_rows:
            exact = exact_rows[tensor][number, :, : own[method.sides[tensor.spaces[1]]], :columns]
            block[:, : exact.shape[1]], block[:, :, : exact.shape[1]] = exact, exact.mT
    return arrays
