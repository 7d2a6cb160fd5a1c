"""(T) on a finished calculation: in which orbitals, and on which amplitudes."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..chemistry.orbitals.fragments import AVAS
from ..networks import f_oo, f_vv
from ..networks.spaces import occupied, virtual
from ..stages.plans.memory import MB, held_bytes
from ..stages.triples import triples_energy, triples_network
from .records.journal import Journal
from .results import Solution

Part = tuple[list[np.ndarray], Callable[[], tuple[np.ndarray, np.ndarray]]]
"""Semicanonical occupied and virtual orbitals, as columns in the working ones, and how to get t1 and t2 in them."""


def triples_correction(solution: Solution, fragment_only: bool, max_memory: float, journal: Journal) -> float:
    orbitals, system, total = solution.orbitals, solution.state[0], 0.0
    model, fragments = system.plans.model, orbitals.partition.fragments
    is_bare = all(isinstance(x, AVAS) and x.natural is None for x in fragments)
    if is_bare and system.environment_singles.any():
        journal.warn(
            "(T) is not worth having on a bare valence fragment, or on none: the error of the doubles is larger. "
            "Add natural orbitals, with AVAS(natural=1e-4) or --natural 1e-4."
        )

    def progress(done: float) -> None:
        journal.status(f"(T): {done:.0%}")
        if (tenths := int(10 * done)) not in told:
            told.add(tenths)
            journal.log.info("(T): %.0f%% of a loop done", 100 * done)

    told: set[int] = set()
    with journal.progress():
        for (occ, vir), amplitudes in _in_fragments(solution) if fragment_only else _whole(solution, max_memory):
            journal.status("(T)")
            network = triples_network({**model.sizes, occupied: occ.shape[1], virtual: vir.shape[1]}, model.entry_bytes)
            plan = network.plan_within(max_memory, system.cluster)
            coefficients = {"o": orbitals.coefficients["o"] @ occ, "v": orbitals.coefficients["v"] @ vir}
            total += triples_energy(plan, orbitals, coefficients, amplitudes(), max_memory, system.cluster, progress)
    journal.log.note("MPCC(T) correction = %.12f", total)
    return total


def _whole(solution: Solution, max_memory: float) -> Iterator[Part]:
    system, environment = solution.state
    occ, vir = (np.linalg.eigh(system.arrays[fock])[1] for fock in (f_oo, f_vv))

    def amplitudes() -> tuple[np.ndarray, np.ndarray]:
        doubles = solution.doubles([occ.T, vir.T], max_memory * MB - held_bytes())
        return occ.T @ environment.t1 @ vir, doubles.astype(f"f{system.plans.model.entry_bytes}", copy=False)

    yield [occ, vir], amplitudes


def _in_fragments(solution: Solution) -> Iterator[Part]:
    """Each fragment's working orbitals are semicanonical already."""
    environment = solution.state[1]
    ends = np.cumsum([(0, 0), *solution.orbitals.partition.fragment_sizes], axis=0)
    for start, stop in itertools.pairwise(ends):
        occ, vir = map(slice, start, stop)

        def amplitudes(occ: Any = occ, vir: Any = vir) -> tuple[np.ndarray, np.ndarray]:
            return environment.t1[occ, vir], environment.t2_fragment[occ, occ, vir, vir]

        yield [np.eye(size)[:, part] for size, part in zip(environment.t1.shape, (occ, vir), strict=True)], amplitudes
