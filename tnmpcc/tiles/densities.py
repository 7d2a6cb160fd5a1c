"""The densities of all tiles' pairs, and MP2's energy, from one pass over the doubles, a slice at a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import ceil

import numpy as np

from ..algebra import Space
from ..errors import InputError
from ..factorizations.laplace import SMALLEST_DENOMINATOR, denominator_range
from ..methods.amplitudes import Amplitudes
from ..methods.fragments import Fragments
from ..stages.model import Model
from ..stages.plans.memory import MB, held_bytes, plan_alone
from ..stages.plans.stage import Planned
from ..stages.setup import Setup
from ..stages.standalone import Standalone

SLICE_BYTES, SLICE_SHARE = 60e6, 0.02
"""The most that a slice of the doubles takes, also as a part of the memory. The tiles' pairs take five times more."""


def plan_densities(whole: Model, own_counts: Sequence[Sequence[int]], room: float) -> tuple[Planned, int]:
    """The plan of one slice, and the number of slices. `own_counts` has each tile's own orbitals in each channel."""
    method, sizes = whole.method, whole.sizes
    occupied, virtual = (max(sizes[channel.pairs[n]] for channel in method.channels) for n in (0, 1))
    doubles_bytes = 8 * (occupied * virtual) ** 2 * len(method.channels)
    slices = min(max(ceil(doubles_bytes / min(SLICE_BYTES, SLICE_SHARE * max(room, MB))), 2), max(virtual, 1))
    widths = {channel.virtual.other: ceil(sizes[channel.virtual.whole] / slices) for channel in method.channels}
    tiles = Fragments(method, tuple(tuple(n for count in counts for n in (count, 0)) for counts in own_counts))
    totals = len(tiles) * sum(whole.bytes(space, space) for space in method.sides)
    planned = plan_alone(replace(whole, fragments=tiles).resized(widths), "tile_densities", room - totals)
    return planned, ceil(virtual / max(*widths.values(), 1))


def tile_densities(
    setup: Setup, own: Sequence[Sequence[np.ndarray]], progress: Callable[[float], None]
) -> tuple[float, Mapping[Space, np.ndarray]]:
    """MP2's energy, and for each side a stack of densities in the working orbitals, which are semicanonical.

    `own` has, for each tile and channel, its own orbitals as columns, times the roots of their weights.
    """
    method, orbitals, max_memory = setup.method, setup.orbitals, setup.options.max_memory
    energies = (orbitals.fock(2 * side.key).diagonal() for side in orbitals.sides)
    if not denominator_range(*energies)[0] > SMALLEST_DENOMINATOR:
        raise InputError("tiles need MP2, but the occupied and virtual orbitals have no gap between them")
    counts = [[x.shape[1] for x in tile] for tile in own]
    planned, slices = plan_densities(setup.model("df", 1), counts, max_memory * MB - held_bytes())
    arrays = Standalone(planned, setup.runner, max_memory).hamiltonian(orbitals, setup.integrals, orbitals.coefficients)
    sizes, total = planned.plan.sizes, Amplitudes()
    for channel, in_tiles in zip(method.channels, zip(*own, strict=True), strict=True):
        padded = [np.pad(x.T, [(0, sizes[channel.occupied.member] - x.shape[1]), (0, 0)]) for x in in_tiles]
        arrays[channel.occupied.to_tiles] = np.array(padded)
    stage = setup.runner.bind(planned, arrays)
    try:
        for number in range(slices):
            for side in (channel.virtual for channel in method.channels):
                arrays[side.rotation] = np.eye(sizes[side.other], sizes[side.whole], number * sizes[side.other])
            for key, part in stage.run(arrays)[0].items():
                total[key] = np.add(total[key], part, out=total[key]) if number else part
            progress((number + 1) / slices)
    finally:
        setup.runner.workspace.release()
    return float(total.pop("energy")), total
