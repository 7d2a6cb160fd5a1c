"""The local energy: MP2's, and what each fragment's own pairs gain over that."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..stages.system import System


class LocalEnergy(NamedTuple):
    mp2: float
    gains: list[float]
    opposite_spins: float | None
    """Pairs of opposite spins give this part of the total, if it is known."""

    @property
    def total(self) -> float:
        return self.mp2 + sum(self.gains)

    @classmethod
    def of(cls, mp2: Mapping[str, float], gains: Mapping[str, np.ndarray]) -> LocalEnergy:
        opposite = float(mp2["opposite_spins"] + sum(gains["opposite_spins"])) if "opposite_spins" in gains else None
        return cls(mp2["energy"], gains["energy"].tolist(), opposite)


def take_mp2(system: System, state: Any) -> None:
    """Keep the MP2 energies of a solution without fragments. Around a domain, the molecule's is known already."""
    system.release()
    if system.mp2 is None:
        system.mp2 = system.bind("mp2").run(state.arrays, points=state.points)[0].map(float)
    system.mp2_shares, system.mp2_singles = _shares(system, state), state.amplitudes.only(system.method.singles)


def local_energy(system: System, state: Any) -> LocalEnergy:
    assert system.mp2 and system.mp2_shares
    return LocalEnergy.of(system.mp2, {name: x - system.mp2_shares[name] for name, x in _shares(system, state).items()})


def _shares(system: System, state: Any) -> dict[str, np.ndarray]:
    """Return each fragment's share in the energy and in its parts."""
    channels = system.bind("local_energy").run(state.arrays, points=state.points)
    return {
        name: np.sum([[block.sum() for block in x[name].arrays()] for x in channels], axis=0) for name in channels[0]
    }
