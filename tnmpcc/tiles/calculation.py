"""A whole tiled calculation, from the solved mean field to each tile's result."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import partial
from typing import Any

from ..chemistry.auxiliary import auxiliary_molecule
from ..chemistry.orbitals.working import drives_singles
from ..chemistry.reference import Reference
from ..errors import MemoryLimitError
from ..executor.dask.cluster import Cluster
from ..optimizer.similar import SimilarPlans
from ..solvers.calculation import environment_alone
from ..solvers.records import log
from ..solvers.records.checkpoint import Checkpoint
from ..stages.budget import MB, Budget, NotEnoughMemory, enough_for
from ..stages.journal import Journal
from ..stages.mean_field import budget_of, reference_of, without_fragments
from ..stages.options import Options
from ..stages.runner import Runner, timing
from ..stages.sizing.estimate import Counts
from ..stages.sizing.outline import outline
from ..stages.sizing.refusals import QUICK_STEP, too_large, too_large_as_estimated
from .domains import TileInput, input_bytes, mp2_and_tiles
from .estimate import LESS_MEMORY, Estimate, ample_for_a_tile, largest_of
from .finished import FinishedTiles, StoredTiles
from .groups import named
from .scheduling import Shares, solve_here, solve_on_workers, tiles_at_once
from .settings import Settings, with_usual_tolerances
from .tile import CommonInput, TileResult

WORKER_BYTES = 200 * MB
"""A worker holds about this much before it begins a tile."""


@dataclass(frozen=True)
class TiledResult:
    """The outcome of a run. With its defaults, it stands for no run at all."""

    e_hf: float | None = None
    e_mp2: float | None = None
    tile_results: list[TileResult] = field(default_factory=list)
    reason: str | None = None
    timings: dict[str, float] = field(default_factory=dict)

    @property
    def converged(self) -> bool:
        return self.e_hf is not None and self.reason is None

    @property
    def e_corr(self) -> float | None:
        """The sum of MP2's energy and the gains of all tiles, or None if one of them has diverged."""
        shares = [self.e_mp2, *(result.gain for result in self.tile_results)]
        return None if None in shares else sum(share or 0.0 for share in shares)

    @property
    def e_t(self) -> float:
        return sum(result.e_t or 0.0 for result in self.tile_results)

    @property
    def diagnostics(self) -> dict[str, float] | None:
        """The largest value of each diagnostic in any tile, or None if no tile has amplitudes."""
        figures = [result.diagnostics for result in self.tile_results if result.diagnostics]
        return {name: max(each[name] for each in figures) for name in figures[0]} if figures else None

    @property
    def error(self) -> float | None:
        """The estimated error of the tiles' sum, or None if they have not converged."""
        return sum(result.error for result in self.tile_results) if self.converged else None


class TiledCalculation:
    """One run. Making it builds the Fock matrix of a solved mean field, and refuses a checkpoint of anything else."""

    def __init__(
        self, mf: Any, settings: Settings, options: Options, checkpoint: Checkpoint[StoredTiles], journal: Journal
    ):
        self.settings = settings
        self.options = options
        self.journal = journal
        self.reference = reference_of(mf, auxiliary_molecule(mf.mol, options.auxbasis, journal.warn), options, journal)
        self.partition = without_fragments(self.reference)
        self.finished = FinishedTiles(checkpoint, self.reference, self.partition, settings, options)
        self.budget = budget_of(self.reference, self.partition, options)
        self.timings: dict[str, float] = {}

    def run(self, cluster: Cluster | None, observer: Callable[[dict], None]) -> TiledResult:
        """Solve the tiles that the checkpoint lacks. The `observer` is told of each as it is finished."""
        wanted = self.settings.wanted
        journal = self.journal
        journal.log.info(
            "\n******** %d tiles: natural = %g, domain = %g ********", len(wanted), *self.settings.thresholds
        )
        if self.partition.is_empty:
            return self._result([TileResult(number, self.settings.groups[number]) for number in wanted])
        with journal.progress("MP2"):
            missing = self._missing_tiles(cluster) if self._done < len(wanted) else []
            if self._done:
                journal.log.note("%d of %d tiles are taken from the checkpoint", self._done, len(wanted))
            for tile in missing:
                if not tile.work:
                    self.finished.add(TileResult(tile.number, tile.atoms))
            if waiting := [tile for tile in missing if tile.work]:
                with timing(self.timings, "tiles"):
                    self._solve(waiting, cluster, observer)
        earlier = [number for number in self.finished.of_earlier_release() if number in wanted]
        if 0 < len(earlier) < len(wanted):
            journal.warn(
                f"the tiles {earlier} are from a checkpoint of an earlier release, whose weights and extrapolation of "
                "(T) differ slightly from those of the other tiles. For a total of one kind, start a new checkpoint."
            )
        return self._result([self.finished.results[number] for number in wanted])

    @property
    def _done(self) -> int:
        """The number of wanted tiles that are finished."""
        return len(self.finished.results.keys() & self.settings.wanted)

    def _missing_tiles(self, cluster: Cluster | None) -> list[TileInput]:
        """Run MP2's pass, on the workers if there are any, and return the inputs of the tiles that are not finished."""
        reference = self.reference
        budget = budget_of(reference, self.partition, self.options, cluster) if cluster else self.budget
        runner = Runner(cluster, budget.backend, timings=self.timings)
        numbers = [number for number in self.settings.wanted if number not in self.finished.results]
        exact = with_usual_tolerances(self.options)
        # A stored run of format 1 is known only by its MP2 energy, which must then be as exact as it was.
        options = exact if self.finished.has_unidentified_run else self.options

        def show(done: float) -> None:
            self.journal.status(f"MP2 and its densities: {done:.0%}")

        with runner.timing("mp2"):
            try:
                e_mp2, tiles = mp2_and_tiles(reference, self.settings, numbers, options, budget, runner, show)
            except NotEnoughMemory as error:
                estimate = Estimate(Counts(reference.mf, reference.auxmol, self.options), self.settings)
                raise too_large_as_estimated(
                    error, estimate.largest, self.options, budget, reference.mf, LESS_MEMORY
                ) from None
            if drives_singles(reference, self.partition):
                e_mp2 = environment_alone(reference, exact, _beside(tiles, reference, budget), cluster)["energy"]
        self.finished.take_mp2(e_mp2)
        return [tile for tile in tiles if tile.number not in self.finished.results]

    def _solve(self, tiles: Sequence[TileInput], cluster: Cluster | None, observer: Callable[[dict], None]) -> None:
        """Solve the tiles here or on workers. If one does not fit, refuse the run with a figure that fits them all."""
        options = replace(self.options, mo_coeff=None, verbose=0, stdout=None, progress=False)
        settings = self.settings
        common = CommonInput(
            replace(self.reference, mf=None), options, settings.thresholds, settings.triples, SimilarPlans()
        )
        largest = largest_of(tiles, common)
        budget = _on_a_worker(self.budget, cluster) if cluster else _beside(tiles, self.reference, self.budget)
        images = _images(tiles, options.conv_tol)
        tiles = list(images)
        at_once = 1 if cluster else tiles_at_once(budget, len(tiles))
        memory = Shares.shared(budget, ample_for_a_tile(largest, options), at_once)
        results = solve_on_workers(common, tiles, memory, cluster) if cluster else solve_here(common, tiles, memory)
        try:
            with closing(results):
                self._collect(results, images, observer)
        except NotEnoughMemory as error:
            attempt = partial(outline, largest, options)
            if not cluster:
                raise too_large(error, attempt, budget, self.reference.mf, QUICK_STEP, LESS_MEMORY) from None
            needed = enough_for(attempt, budget, error, QUICK_STEP).max_memory
            raise MemoryLimitError(
                f"{error.subject} {needed} MB on its worker, not {budget.max_memory:.0f}. That is 60% of the worker's "
                f"memory limit. {LESS_MEMORY}",
                needed,
            ) from None

    def _collect(
        self, results: Iterable[TileResult], images: dict[TileInput, list[TileInput]], observer: Callable[[dict], None]
    ) -> None:
        """Keep and report each result as it arrives, and then the same for the images of its tile."""
        started = time.perf_counter()
        total = len(self.settings.wanted)
        to_come = {tile.number: tile for tile in images}
        all_work = sum(tile.work for tile in images)
        self.journal.status(f"{self._done} of {total} tiles done")
        for solved in results:
            tile = to_come.pop(solved.number)
            work_left = sum(other.work for other in to_come.values())
            seconds_left = (time.perf_counter() - started) * work_left / (all_work - work_left)
            copies = (
                replace(solved, number=x.number, atoms=x.atoms, seconds=0.0, image_of=tile.number) for x in images[tile]
            )
            for result in solved, *copies:
                self.finished.add(result)
                state = {
                    "tile": self.finished.results[result.number],
                    "done": self._done,
                    "total": total,
                    "seconds_left": seconds_left,
                }
                self._tell_of_tile(result, progress_line(state))
                observer(state)

    def _tell_of_tile(self, result: TileResult, progress: str) -> None:
        self.journal.status(progress)
        sizes = ", ".join(f"{symbol} = {size}" for symbol, size in result.sizes.items())
        outcome = f"gain = {result.gain:.10f}" if result.converged else "not converged"
        source = f"{result.seconds:.1f} s" if result.image_of is None else f"equal to tile {result.image_of}"
        self.journal.log.info("%s: %s, %s, %s; %s", _name(self.reference, result), outcome, sizes, source, progress)

    def _result(self, results: list[TileResult]) -> TiledResult:
        reasons = [f"{_name(self.reference, result)}: {result.reason}" for result in results if result.reason]
        e_mp2 = self.finished.e_mp2 or 0.0
        return TiledResult(self.reference.energy, e_mp2, results, "; ".join(reasons) or None, self.timings)

    def tell(self, result: TiledResult) -> None:
        """Log the energies of a result, and warn of tiles that are doubtful or have not converged."""
        journal = self.journal
        for tile in result.tile_results:
            if tile.doubt:
                journal.warn(f"{_name(self.reference, tile)}: {tile.doubt}")
        if not result.converged or result.e_corr is None:
            journal.warn(f"the tiles did not all converge: {result.reason}")
            return
        e_tot = self.reference.energy + result.e_corr
        log.subject(journal, self.reference, tiles=len(result.tile_results), **self.settings.thresholds._asdict())
        journal.log.note("E(tiles) = %.12f  E_corr = %.12f", e_tot, result.e_corr)
        if self.settings.triples is not None:
            journal.log.note("E(tiles) with (T) = %.12f  (T) = %.12f", e_tot + result.e_t, result.e_t)
        journal.log.note("estimated error of the tiles' sum = %.1e", result.error)


def _images(tiles: Sequence[TileInput], conv_tol: float) -> dict[TileInput, list[TileInput]]:
    """Return the tiles that have to be solved, each with the others that symmetry makes equal to it."""
    images: dict[TileInput, list[TileInput]] = {}
    for tile in tiles:
        original = next((other for other in images if tile.is_image_of(other, conv_tol)), None)
        if original is None:
            images[tile] = []
        else:
            images[original].append(tile)
    return images


def _beside(tiles: Sequence[TileInput], reference: Reference, budget: Budget) -> Budget:
    """Return the budget that is left beside the inputs of some tiles."""
    return budget.less(sum(input_bytes(reference.mol.nao, tile.partition.sizes) for tile in tiles))


def _on_a_worker(budget: Budget, cluster: Cluster) -> Budget:
    """Return the budget that every tile has on a worker, whatever that has done before."""
    max_memory = cluster.bytes_on(budget.backend) / MB
    return Budget(max_memory, WORKER_BYTES, budget.wish, budget.price, is_numba_loaded=False)


def _name(reference: Reference, result: TileResult) -> str:
    return f"tile {result.number} (atoms {named(reference.mol, result.atoms)})"


def progress_line(state: dict) -> str:
    """Return words on how many tiles are done, and how long the others will take."""
    left = f", about {timedelta(seconds=round(state['seconds_left']))} left" if state["done"] < state["total"] else ""
    return f"{state['done']} of {state['total']} tiles done{left}"
