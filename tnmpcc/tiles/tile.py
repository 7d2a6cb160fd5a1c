"""One tile: MPCC's own set-up and solvers, on the orbitals and integrals of its domain."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ..algebra import Sizes
from ..chemistry import diagnostics
from ..chemistry.auxiliary import Metric
from ..chemistry.compression import compressed
from ..chemistry.direct import DirectIntegrals
from ..chemistry.orbitals.working import WorkingOrbitals
from ..chemistry.reference import Reference
from ..chemistry.tables import Table
from ..executor.threads import Check
from ..methods.amplitudes import Amplitudes
from ..optimizer.similar import SimilarPlans
from ..solvers.calculation import macro_solver
from ..solvers.solution import Solution
from ..stages.budget import Budget
from ..stages.journal import Journal
from ..stages.options import Options
from ..stages.runner import Runner
from ..stages.setup import Setup
from ..stages.sizing.dimensions import Dimensions
from ..stages.sizing.outline import after_iterations
from ..stages.system import build_system
from .domains import TileInput
from .groups import Group
from .settings import Thresholds
from .triples import plan_triples, tile_triples

NO_MP2 = {"energy": 0.0, "opposite_spins": 0.0}
"""A tile counts from an MP2 energy of zero, so that its correlation energy is its gain."""


@dataclass(frozen=True)
class TileResult:
    """The share of one tile in the energy, with its sizes and its time.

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
        error (float): Its part in the estimated error of the total energy, in Eh.
        image_of (int): If symmetry makes it equal to a tile that was solved in its place, the number of that tile.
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
    error: float = 0.0
    image_of: int | None = None

    @property
    def converged(self) -> bool:
        """Whether its iterations have converged."""
        return self.reason is None


@dataclass(frozen=True)
class CommonInput:
    """The input that all tiles of a run have in common."""

    reference: Reference
    options: Options
    thresholds: Thresholds
    triples: float | None
    """This is the threshold of (T), if that is wanted."""
    similar_plans: SimilarPlans | None


def solve_tile(
    common: CommonInput, tile: TileInput, budget: Budget, tables: Sequence[Table] | None, check: Check
) -> TileResult:
    """Return the result of one tile. Unless it is given the `tables` of its integrals, it makes a pass of its own.

    `check` is called after each iteration and during (T), and may end the work with an error.
    """
    started = time.perf_counter()
    setup = _set_up(common, tile, budget, tables)
    system = build_system(setup, Journal.silent(), allow_single=True)
    budget_of_triples = after_iterations(system.plans, setup.budget_of_iterations)
    parts = None if common.triples is None else plan_triples(system, tile.scale * common.triples, budget_of_triples)

    solver = macro_solver(system)
    solver.observer = lambda iteration: check()
    solver.solve_from(Amplitudes())
    system.release()
    sizes = Sizes(setup.sizes).by_symbol()
    result = TileResult(tile.number, tile.atoms, solver.e_corr, None, solver.reason, solver.cycles, sizes)
    if solver.converged and solver.environment:
        doubt = diagnostics.doubt(solver.t1, solver.largest_double)
        result = replace(result, doubt=doubt, diagnostics=diagnostics.figures(solver.t1, solver.largest_double))
        solution = Solution(solver.environment, {})
        del solver  # (T) needs the memory of its histories.
        if parts:
            triples = tile_triples(solution, parts, budget_of_triples, lambda done: check())
            result = replace(result, e_t=triples.energy, e_t_extrapolated=triples.extrapolated)
    return replace(result, seconds=time.perf_counter() - started)


def _set_up(common: CommonInput, tile: TileInput, budget: Budget, tables: Sequence[Table] | None) -> Setup:
    reference = common.reference
    options = common.options
    fitting = tile.domain.fitting_molecule(reference.auxmol)
    uncompressed = DirectIntegrals(
        reference.mol, fitting, Metric(fitting), None, budget.free_bytes, backend=budget.backend
    )
    integrals = compressed(uncompressed, tile.domain, common.thresholds.scaled(tile.scale).auxiliary, tables)
    orbitals = WorkingOrbitals(reference, tile.partition, tile.partition)
    before_compression = Dimensions(tile.partition.sizes, int(fitting.nao), tile.partition.counts)
    runner = Runner(backend=budget.backend)
    return Setup(options, orbitals, integrals, budget, runner, before_compression, NO_MP2, common.similar_plans)
