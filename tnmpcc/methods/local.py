"""The stages of the local energy. Each also gives the part from opposite spins, if the energy is the stock one."""

from __future__ import annotations

from ..networks.energy import correlation_energy, opposite_spin_energy
from ..networks.local import local_share, opposite_spin_matrix
from .formulator import Formulator
from .method import Formulations, Stage, When


def mp2(model: Formulator) -> Formulations:
    """The whole energy when no fragment holds any doubles."""
    energies = {"energy": model.method.energy}
    if model.method.energy is correlation_energy:
        energies["opposite_spins"] = opposite_spin_energy
    return model.on_all_amplitudes(*model.on_factors("energy", energies), held=False)


def local_energy(model: Formulator) -> Formulations:
    """The share of each occupied orbital in the fragments."""
    assert model.method.energy_matrix
    shares = {"energy": local_share("local_energy", model.method.energy_matrix)}
    if model.method.energy is correlation_energy:
        shares["opposite_spins"] = local_share("local_opposite_spins", opposite_spin_matrix)
    return model.on_all_amplitudes(*model.on_factors("energy", shares))


LOCAL_STAGES = (
    Stage("mp2", mp2, when=When.LOCAL_WITHOUT_DOMAIN, on_workers=True, runs_alone=True, reported_as="mp2"),
    Stage("local_energy", local_energy, when=When.LOCAL_ENERGY, on_workers=True, runs_alone=True, reported_as="energy"),
)
