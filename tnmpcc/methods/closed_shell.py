"""The stock method, and the stages whose equations hold for a closed shell alone."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from .. import networks as n
from ..algebra import Definition, Space, Tensor, substitute
from ..networks import densities, triples
from ..networks.channels import CLOSED_SHELL, ONE_CHANNEL, Counterparts
from ..networks.energy import opposite_spin_energy
from ..networks.local import opposite_spin_matrix
from .correction import COULOMB_VECTOR, EXACT_PRODUCTS
from .formulator import Formulator
from .iterations import ITERATIONS
from .local import LOCAL_STAGES
from .method import Doubles, Formulations, Method, Scope, Singles, Stage, When


def natural_orbitals(model: Formulator) -> Formulations:
    """Return the stage that gives the fragments' MP2 densities, and for a domain the whole molecule's MP2 energy."""
    mp2 = {"energy": densities.mp2_energy, "opposite_spins": densities.mp2_opposite_spins} if model.has_domain else {}
    return model.in_each_form("denominators", lambda form: [[_by_side(densities.MP2_DENSITIES[form]) | mp2]])


def _by_side(matrices: Sequence[Definition]) -> dict[Any, Definition]:
    return {matrix.spaces[-1]: matrix for matrix in matrices}


def mp2_share(model: Formulator) -> Formulations:
    return {"explicit": [[{"energy": densities.mp2_share}]]}


def bath_densities(model: Formulator) -> Formulations:
    return {"explicit": [[_by_side(densities.ROUGH_DENSITIES)]]}


def opposite_spins(model: Formulator) -> Formulations:
    """Return the stage for the opposite spins' part of the energy, unless the method does not know that part."""
    part = model.method.opposite_spins.get(model.method.energy)
    return model.on_all_amplitudes(*model.on_factors("energy", {"energy": part})) if part else {}


def triples_energy(model: Formulator) -> Formulations:
    energy = triples.local_triples_energy if model.is_local else triples.triples_energy
    if model.is_short_of_memory:
        (energy,) = substitute([energy], {triples.w: triples.w_apart})
    return {"explicit": [model.on_factors("triples", {"energy": energy})]}


def triples_sizes(channels: Counterparts, sizes: Mapping[Space, int]) -> dict[Space, int]:
    orbitals = {own(triples.orbital): sum(sizes[x] for x in channel.pairs) for channel, own in channels.items()}
    return {**orbitals, triples.pair: 2}


def triples_arrays(channels: Counterparts, sizes: Mapping[Space, int]) -> dict[Tensor, Any]:
    arrays: dict[Tensor, Any] = {triples.first: [1, 0], triples.second: [0, 1]}
    for channel, own in channels.items():
        occ, vir = (sizes[space] for space in channel.pairs)
        arrays[own(triples.P_v)], arrays[own(triples.P_o)] = np.split(np.eye(vir + occ), [vir])
    return arrays


def triples_stage(outputs: Callable[[Formulator], Formulations], channels: Counterparts) -> Stage:
    sizes = partial(triples_sizes, channels)
    arrays = partial(triples_arrays, channels)
    return Stage("triples", outputs, reported_as="triples", own_sizes=sizes, own_arrays=arrays, **_ON_OWN_ORBITALS)


OPPOSITE_SPINS = Stage("opposite_spins", opposite_spins, when=When.REQUEST)
MP2_SHARE = Stage("mp2_share", mp2_share, Scope.OWN_ORBITALS, When.REQUEST)
_ON_OWN_ORBITALS: dict[str, Any] = {"scope": Scope.OWN_ORBITALS, "when": When.REQUEST, "on_workers": True}

STAGES = (
    Stage("natural_orbitals", natural_orbitals, reported_as="natural_orbitals", **_ON_OWN_ORBITALS),
    *ITERATIONS,
    *LOCAL_STAGES,
    Stage("bath_densities", bath_densities, when=When.NATURAL_BATH, on_workers=True, runs_alone=True),
)
"""These stages serve any closed-shell method: for the iterations, the local energy, baths and natural orbitals."""

# fmt: off
CCSD = Method(
    "MPCC",
    channels=[CLOSED_SHELL],
    amplitudes=[
        Singles(n.t1, low_level=n.environment_singles, high_level=n.ccsd_singles),
        Doubles(n.t2, source=n.doubles_source, formula=n.t2_eigen, high_level=n.ccsd_doubles),
    ],
    fock={n.occupied: n.Fh_oo, n.virtual: n.Fh_vv},
    energy=n.correlation_energy,
    energy_matrix=n.energy_matrix,
    opposite_spins={n.correlation_energy: opposite_spin_energy, n.energy_matrix: opposite_spin_matrix},
    dressed={
        n.f_oo: n.Ft_oo, n.f_ov: n.Ft_ov, n.f_vo: n.Ft_vo, n.f_vv: n.Ft_vv,
        n.J_oo: n.Jt_oo, n.J_vo: n.Jt_vo, n.J_vv: n.Jt_vv,
    },
    correction=EXACT_PRODUCTS,
    stages=(
        *STAGES, COULOMB_VECTOR, OPPOSITE_SPINS, MP2_SHARE, triples_stage(triples_energy, ONE_CHANNEL),
    ),
)
"""The default method has CCSD in the fragments, and an environment of relaxed singles and first-order doubles."""
# fmt: on
object.__setattr__(CCSD, "home", (__name__, "CCSD"))
