"""The densities from which the fragments' natural orbitals are taken."""

from __future__ import annotations

import numpy as np

from ..chemistry.orbitals.fragments import is_natural
from ..chemistry.orbitals.working import WorkingOrbitals
from ..errors import InputError
from ..executor.dask.cluster import Cluster
from ..methods.doubles import SMALLEST_DENOMINATOR, decays, denominator_range, quadrature_for
from ..networks import J_ov
from ..networks import densities as natural
from ..networks.spaces import auxiliary, fragment_occupied, occupied, quadrature, virtual
from ..networks.tensors import e_o, e_v
from .standalone import Once, evaluate, integrals_in

QUADRATURE_ERROR = 1e-7


def pair_densities(
    orbitals: WorkingOrbitals, max_memory: float, cluster: Cluster | None
) -> list[dict[int, np.ndarray]]:
    """As `WorkingOrbitals.finish` takes them."""
    partition, found = orbitals.partition, [dict[int, np.ndarray]() for _ in "ov"]
    own = {n: partition.occupied.fragments[n].vectors for n, x in enumerate(partition.fragments) if is_natural(x)}
    own = {number: vectors for number, vectors in own.items() if vectors.size}
    if orbitals.is_empty or not own:
        return found
    fock, sides = orbitals.fock_and_energy[0], orbitals.sides
    (occ, vir), rotations = zip(*(np.linalg.eigh(x.coefficients.T @ fock @ x.coefficients) for x in sides), strict=True)
    if not denominator_range(occ, vir)[0] > SMALLEST_DENOMINATOR:
        raise InputError("natural orbitals need MP2, but the occupied and virtual orbitals have no gap between them")
    points, middle = quadrature_for(occ, vir, QUADRATURE_ERROR), (occ[-1] + vir[0]) / 2
    arrays = {
        e_o: occ,
        e_v: vir,
        natural.decay_o: decays(middle - occ, points),
        natural.decay_v: decays(vir - middle, points),
    }

    sizes = {occupied: len(occ), virtual: len(vir), auxiliary: int(orbitals.auxmol.nao), quadrature: len(points)}
    formulations = [[natural.densities(natural.own_pairs(doubles))] for doubles in natural.MP2_DOUBLES]
    plans = {
        count: Once("the natural orbitals", formulations, {**sizes, fragment_occupied: count}, [J_ov]).plan_within(
            max_memory, cluster
        )
        for count in {vectors.shape[1] for vectors in own.values()}
    }
    canonical = {key: side.coefficients @ x for key, side, x in zip("ov", sides, rotations, strict=True)}
    arrays |= integrals_in(orbitals, canonical, next(iter(plans.values())), max_memory, cluster)
    for number, vectors in own.items():
        densities = evaluate(plans[vectors.shape[1]], arrays | {natural.to_fragment: vectors.T @ rotations[0]}, cluster)
        for side, rotation, density in zip(found, rotations, densities, strict=True):
            side[number] = rotation @ density @ rotation.T
    return found
