"""(T) from given amplitudes: its plan, and its arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..algebra import Space
from ..chemistry.orbitals.working import WorkingOrbitals
from ..executor.dask.cluster import Cluster
from ..networks import J_oo, J_ov, J_vv, f_ov, t1, t2, triples
from ..networks.fragment import SUBSPACES
from ..networks.spaces import auxiliary, occupied, virtual
from ..networks.tensors import e_o, e_v
from ..optimizer import Plan
from .plans.planning import Plans
from .standalone import Once, evaluate, integrals_in


def triples_network(sizes: Mapping[Space, int], entry_bytes: int) -> Once:
    sizes = {space: sizes[space] for space in (occupied, virtual, auxiliary)}
    sizes |= {triples.orbital: sizes[occupied] + sizes[virtual], triples.pair: 2}
    return Once("the triples", [[triples.triples_energy]], sizes, [J_oo, J_ov, J_vv, t2], entry_bytes)


def triples_energy(
    plan: Plan,
    orbitals: WorkingOrbitals,
    coefficients: Mapping[str, np.ndarray],
    amplitudes: tuple[np.ndarray, np.ndarray],
    max_memory: float,
    cluster: Cluster | None,
    progress: Callable[[float], None],
) -> float:
    """The amplitudes are in the orbitals with these coefficients, which must be semicanonical."""
    occ, vir, fock = coefficients["o"], coefficients["v"], orbitals.fock_and_energy[0]
    places, count = np.eye(occ.shape[1] + vir.shape[1]), vir.shape[1]
    arrays: dict[Any, Any] = {t1: amplitudes[0], t2: amplitudes[1], f_ov: occ.T @ fock @ vir}
    arrays |= {e_o: (occ.T @ fock @ occ).diagonal(), e_v: (vir.T @ fock @ vir).diagonal()}
    arrays |= {triples.P_v: places[:count], triples.P_o: places[count:], triples.first: [1, 0], triples.second: [0, 1]}
    arrays |= integrals_in(orbitals, coefficients, plan, max_memory, cluster)
    return float(evaluate(plan, arrays, cluster, progress)[0])


def triples_plan(plans: Plans, fragment_only: bool = False) -> Plan:
    """For a cost report. It runs beside the arrays of the iterations."""
    model = plans.model
    sizes = {**model.sizes, **{whole: model.sizes[part] for whole, part in SUBSPACES.items() if fragment_only}}
    room = model.worker_bytes if model.workers else plans.max_bytes - plans.resident_bytes + model.solver_bytes
    return triples_network(sizes, model.entry_bytes).plan(room, model.workers)
