"""Each fragment's bath: the orbitals around it that respond to it most, and the Hamiltonian on them.

A bath never changes the answer, only the number of downfoldings that it takes. So rough orbitals will do.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..algebra import Space, Tensor
from ..chemistry.orbitals.bath import bath_orbitals
from ..factorizations.covariance import rotated
from ..methods.spectrum import SMALLEST_GAP
from ..optimizer.plan import SINGLE
from .model import Model
from .plans.planning import Plans
from .runner import Arrays, Runner

BySide = Mapping[Space, np.ndarray]
"""Each side has a matrix, under its whole space."""


class Bath(NamedTuple):
    """The orbitals of one fragment's bath, and the Hamiltonian in them."""

    orbitals: BySide
    """Each side has the bath's orbitals as columns in the working orbitals, with the bath's own fragment first."""
    arrays: Arrays
    """These are the Fock blocks and the integrals in the bath's orbitals."""


def build_baths(plans: Plans, arrays: Arrays, runner: Runner) -> list[Bath]:
    """Return the bath of each fragment, or none if the plans have no baths. `arrays` are the molecule's constants."""
    model = plans.model
    if not model.baths:
        return []
    orbitals = [_orbitals(model, arrays, n, densities) for n, densities in enumerate(_densities(plans, arrays, runner))]
    blocks, exact_rows = runner.bind(plans.planned["bath_integrals"], arrays).run(_stacked(model, orbitals))
    runner.workspace.release()
    return [Bath(own, _in_bath(model, arrays, n, own, blocks, exact_rows)) for n, own in enumerate(orbitals)]


def _densities(plans: Plans, arrays: Arrays, runner: Runner) -> list[BySide]:
    """Return the densities of each fragment's pairs, which are empty if the baths take no natural orbitals."""
    model = plans.model
    if "bath_densities" not in plans.planned:
        return [{}] * len(model.fragments)
    inputs: dict[Tensor, np.ndarray] = {}
    for occupied, virtual in (channel.sides for channel in model.method.channels):
        # Counted from the highest occupied energy, no denominator is zero, not even for a padded orbital.
        low, high = (arrays[model.method.bare_fock[side.whole]].diagonal() for side in (occupied, virtual))
        inputs[occupied.energies] = low - low.max()
        inputs[virtual.energies] = np.maximum(high - low.max(), SMALLEST_GAP)
        inputs[occupied.to_members] = model.fragments.members(occupied, model.sizes[occupied.whole])
    (stacks,) = runner.bind(plans.planned["bath_densities"], arrays).run(inputs, SINGLE)
    return [{space: stack[number] for space, stack in stacks.items()} for number in range(len(model.fragments))]


def _orbitals(model: Model, arrays: Arrays, number: int, densities: BySide) -> BySide:
    """Return the orbitals of one fragment's bath."""
    assert model.baths
    orbitals = {}
    for channel in model.method.channels:
        for side, sign in (channel.occupied, -1), (channel.virtual, 1):
            (own,) = model.fragments.where(number, [side.whole])
            fock = sign * arrays[model.method.bare_fock[side.whole]]
            size = model.baths.sizes_of(number)[side]
            orbitals[side.whole] = bath_orbitals(fock, own, size, densities.get(side.whole))
    return orbitals


def _stacked(model: Model, orbitals: Sequence[BySide]) -> dict[Tensor, np.ndarray]:
    """Return the baths' orbitals as stacks, padded to the largest, so that one evaluation serves all baths."""
    stacks = {}
    for space, side in model.method.sides.items():
        own = [by_side[space] for by_side in orbitals]
        stacks[side.to_bath] = np.array([np.pad(x, [(0, 0), (0, model.sizes[side.bath] - x.shape[1])]) for x in own])
    return stacks


def _in_bath(
    model: Model, arrays: Arrays, number: int, orbitals: BySide, blocks: Mapping, exact_rows: Mapping
) -> dict[Any, np.ndarray]:
    """Return the constants of one bath, from the stacks of all baths' integrals."""
    method = model.method
    own = model.fragments.sizes_of(number)
    found = {x: rotated(arrays[x], x.spaces, orbitals) for x in (*method.fock_blocks.values(), *method.inputs)}
    for tensor, stack in blocks.items():
        rows, columns = (orbitals[space].shape[1] for space in tensor.spaces[1:])
        block = stack[number, :, :rows, :columns].astype(f"f{model.entry_bytes}")
        if tensor in exact_rows:
            count = own[method.sides[tensor.spaces[1]]]
            exact = exact_rows[tensor][number, :, :count, :columns]
            block[:, :count] = exact
            block[:, :, :count] = exact.mT
        found[tensor] = block
    return found
