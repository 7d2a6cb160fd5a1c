"""The local energy: MP2's, and what each fragment's own pairs gain over that."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..stages.system import Baseline, System


class LocalEnergy(NamedTuple):
    """The local energy in its parts: MP2's energy, and the gain of each fragment."""

    mp2: float
    gains: list[float]
    opposite_spins: float | None
    """Pairs of opposite spins give this part of the total, if it is known."""

    @property
    def total(self) -> float:
        return self.mp2 + sum(self.gains)


def baseline_of(system: System, environment: Any) -> Baseline:
    """Return the energies of a solution without fragments. Around a domain, the whole molecule's is known already."""
    system.release()
    energies = system.setup.mp2
    if energies is None:
        energies = system.bind("mp2").run(environment.arrays, points=environment.points)[0].map(float)
    return Baseline(energies, _shares(system, environment), environment.singles)


def local_energy(system: System, environment: Any) -> LocalEnergy:
    """Return the local energy at the amplitudes of an `Environment`."""
    baseline = system.baseline
    assert baseline
    gains = {name: shares - baseline.shares[name] for name, shares in _shares(system, environment).items()}
    opposite_spins = None
    if "opposite_spins" in gains:
        opposite_spins = float(baseline.energies["opposite_spins"] + sum(gains["opposite_spins"]))
    return LocalEnergy(baseline.energies["energy"], gains["energy"].tolist(), opposite_spins)


def _shares(system: System, environment: Any) -> dict[str, np.ndarray]:
    """Return each fragment's share in the energy and in its parts."""
    channels = system.bind("local_energy").run(environment.arrays, points=environment.points)
    shares = {}
    for name in channels[0]:
        by_channel = [[block.sum() for block in outputs[name].arrays()] for outputs in channels]
        shares[name] = np.sum(by_channel, axis=0)
    return shares
