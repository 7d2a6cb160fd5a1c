"""One tile: MPCC's own set-up and solvers, on the orbitals and integrals of its domain."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..algebra import Sizes
from ..chemistry import diagnostics
from ..chemistry.compression import compressed
from ..chemistry.direct import DirectIntegrals
from ..chemistry.orbitals.fragments import AVAS
from ..chemistry.orbitals.partition import Partition, Side, Subspace
from ..chemistry.orbitals.working import WorkingOrbitals
from ..errors import warn_caller
from ..methods.amplitudes import Amplitudes
from ..optimizer.similar import SimilarPlans
from ..solvers.calculation import macro_loop
from ..solvers.results import Solution
from ..stages.model import Model
from ..stages.options import Options
from ..stages.plans.memory import spare_bytes
from ..stages.runner import Runner
from ..stages.setup import Setup
from .domains import Domain
from .groups import Group
from .triples import tile_triples

_PLANS = SimilarPlans()


@dataclass(frozen=True)
class TileResult:
    """What one tile adds to the energy, and what that took.

    Attributes:
        number (int): Its place among the tiles, from zero.
        atoms (tuple): Its atoms.
        gain (float): Its share of the energy beyond MP2's, in Eh. None if it has diverged.
        e_t (float): Its share of (T), or None if that was not computed.
        reason (str): Why it has not converged, or None.
        cycles (int): The number of its macro-iterations.
        sizes (dict): By symbol: its domain's "O", "V" and "X", and its fragment's "O_F" and "V_F". It is empty if the
            tile has nothing to correlate.
        seconds (float): Its time, with its share of a pass over the integrals.
        doubt (str): What its amplitudes say against a single reference, if anything.
        e_t_extrapolated (float): The part of `e_t` that is extrapolated, for the orbitals that (T) leaves out.
        diagnostics (dict): The "t1" and "d1" diagnostics of its domain, and its fragment's "largest_double".
    """

    number: int
    atoms: Group
    gain: float | None = 0.0
    e_t: float | None = 0.0
    reason: str | None = None
    cycles: int = 0
    sizes: dict[str, int] = field(default_factory=dict)
    seconds: float = 0.0
    doubt: str | None = None
    e_t_extrapolated: float = 0.0
    diagnostics: dict[str, float] = field(default_factory=dict)

    @property
    def converged(self) -> bool:
        """Whether its iterations have converged."""
        return self.reason is None


@dataclass(frozen=True)
class Job:
    """What all tiles have in common."""

    mol: Any
    auxmol: Any
    options: Options
    triples: float | None
    """The threshold of (T), if that is wanted."""


class _Orbitals(WorkingOrbitals):
    def __init__(self, domain: Domain, integrals: DirectIntegrals):
        self._counted, sides = domain.counted, []
        for place, (orbitals, count) in enumerate(zip(domain.orbitals, domain.counts, strict=True)):
            size, own = orbitals.shape[1], 0 if place % 2 else domain.own[place // 2]
            fragment = Subspace(np.eye(size, count), np.empty(0), own, count - own, domain.densities[place])
            sides.append(Side(place, "virtual" if place % 2 else "occupied", np.arange(size), orbitals, [fragment]))
        partition = Partition(sides, [AVAS(domain.atoms, natural=0)])
        super().__init__(integrals.mol, integrals.auxmol, domain.channels, partition, warn_caller)
        fock = [x.dual.T @ matrix @ x.dual for x, matrix in zip(integrals.held, domain.fock, strict=True)]
        self.fock_and_energy = np.array(fock), 0.0

    def counted(self, channel: int, number: int) -> np.ndarray:
        return self.rotations[2 * channel].T @ self._counted[channel]


class _Setup(Setup):
    _is_compressed = True
    _refuses_quickly = True  # a refusal may only mean that the batch must be smaller

    def __init__(self, domain: Domain, integrals: DirectIntegrals, options: Options):
        super().__init__(_Orbitals(domain, integrals), options, Runner())
        self.integrals, self.mp2 = integrals, {"energy": 0.0, "opposite_spins": 0.0}  # so that its energy is the gain

    def _model(self, *arguments: Any) -> Model:
        return replace(super()._model(*arguments), similar_plans=_PLANS)


def solve_tile(job: Job, domain: Domain, pairs: list) -> TileResult:
    started = time.perf_counter()
    options = job.options
    room = 2 * spare_bytes(options.max_memory)
    integrals = compressed(job.mol, job.auxmol, domain.of_integrals, options.domain or 0.0, room, tables=pairs)
    setup = _Setup(domain, integrals, options)
    system = setup.system(allow_single=True)
    loop = macro_loop(system, options)
    try:
        loop.solve_from(Amplitudes())
    finally:
        system.release()
        system.reload = None  # it refers back to the system, which would delay freeing the integrals
    sizes = Sizes(setup.sizes).by_symbol()
    result = TileResult(domain.number, domain.atoms, loop.e_corr, None, loop.reason, loop.cycles, sizes)
    if loop.converged and loop.environment:
        singles = setup.method.packed(setup.method.singles_arrays(loop.amplitudes, setup.sizes))
        figures = diagnostics.figures(singles, loop.largest_double)
        result = replace(result, doubt=diagnostics.doubt(singles, loop.largest_double), diagnostics=figures)
        if job.triples is not None:
            triples = tile_triples(Solution(setup, system, loop.environment, {}), job.triples, options.max_memory)
            result = replace(result, e_t=triples.energy, e_t_extrapolated=triples.extrapolated)
    return replace(result, seconds=time.perf_counter() - started)
