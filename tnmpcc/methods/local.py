"""The stages of the local energy. Each also gives the part from opposite spins, if the method knows it."""

from __future__ import annotations

from ..algebra import Definition
from ..networks.local import local_share
from .formulator import Formulator
from .method import Formulations, Method, Stage, When


def _with_parts(method: Method, energy: Definition) -> dict[str, Definition]:
    is_known = all(x in method.opposite_spins for x in (method.energy, *method.energy_matrices))
    return {"energy": energy, "opposite_spins": method.opposite_spins[energy]} if is_known else {"energy": energy}


def mp2(model: Formulator) -> Formulations:
    """Return the stage that gives the whole energy when no fragment holds any doubles."""
    energies = _with_parts(model.method, model.method.energy)
    return model.on_all_amplitudes(*model.on_factors("energy", energies), held=False)


def local_energy(model: Formulator) -> Formulations:
    """Return the stage that gives each occupied fragment orbital's share in the energy, by channel."""
    method = model.method
    shares = (
        {name: local_share(f"local_{name}", x, channel.occupied) for name, x in _with_parts(method, matrix).items()}
        for channel, matrix in zip(method.channels, method.energy_matrices, strict=True)
    )
    return model.on_all_amplitudes(*model.on_factors("energy", *shares))


LOCAL_STAGES = (
    Stage("mp2", mp2, when=When.LOCAL_WITHOUT_DOMAIN, on_workers=True, runs_alone=True, reported_as="mp2"),
    Stage("local_energy", local_energy, when=When.LOCAL_ENERGY, on_workers=True, runs_alone=True, reported_as="energy"),
)
