"""A whole tiled calculation, from the solved mean field to each tile's result."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from datetime import timedelta

from ..executor.dask.cluster import Cluster
from ..solvers.records.journal import Journal
from ..stages.options import Options
from ..stages.plans.memory import MB
from ..stages.setup import Setup
from .checkpoint import Checkpoint
from .domains import Domain, mp2_and_domains
from .groups import named
from .scheduling import solve_here, solve_on_workers
from .settings import Settings
from .tile import Job, TileResult


class Calculation:
    """The set-up is that of the whole molecule without fragments. `results` has the finished tiles by their numbers."""

    def __init__(self, setup: Setup, settings: Settings, checkpoint: Checkpoint, journal: Journal):
        self.setup = setup
        self.settings = settings
        self.journal = journal
        self._checkpoint = checkpoint
        self.e_mp2, self.results = checkpoint.e_mp2 or 0.0, checkpoint.finished(settings.triples)

    def run(self, cluster: Cluster | None, observer: Callable[[dict], None]) -> None:
        groups, thresholds, _ = self.settings
        setup = self.setup
        journal = self.journal
        journal.log.info("\n******** %d tiles: natural = %g, domain = %g ********", len(groups), *thresholds)
        if setup.orbitals.is_empty:
            self.results = {number: TileResult(number, atoms) for number, atoms in enumerate(groups)}
            return
        with journal.progress("MP2"):
            missing = self._missing_domains() if len(self.results) < len(groups) else []
            if self.results:
                journal.log.note("%d of %d tiles are taken from the checkpoint", len(self.results), len(groups))
            for domain in (x for x in missing if not x.work):
                self._keep(TileResult(domain.number, domain.atoms))
            if waiting := [domain for domain in missing if domain.work]:
                with setup.runner.timing("tiles"):
                    self._solve(waiting, cluster, observer)
        earlier = self._checkpoint.with_earlier_weights()
        if 0 < len(earlier) < len(groups):
            journal.warn(
                f"the tiles {earlier} are from a checkpoint of an earlier release, whose weights differ slightly from "
                "those of the other tiles. For a total from one set of weights, start a new checkpoint."
            )

    def _missing_domains(self) -> list[Domain]:
        """Runs MP2's pass, and gives the domains of the tiles that the checkpoint lacks."""
        settings = self.settings
        with self.setup.runner.timing("mp2"):
            e_mp2, domains = mp2_and_domains(self.setup, settings.groups, settings.thresholds, self._show_mp2)
        self._checkpoint.recognize(e_mp2)
        self.results = self._checkpoint.finished(settings.triples)
        self.e_mp2 = self._checkpoint.e_mp2 or e_mp2
        return [domain for domain in domains if domain.number not in self.results]

    def _show_mp2(self, done: float) -> None:
        self.journal.status(f"MP2 and its densities: {done:.0%}")

    def _keep(self, result: TileResult) -> None:
        self.results[result.number] = result
        self._checkpoint.add(result, self.settings.triples, self.e_mp2)

    def _solve(self, domains: Sequence[Domain], cluster: Cluster | None, observer: Callable[[dict], None]) -> None:
        groups, thresholds, triples = self.settings
        orbitals = self.setup.orbitals
        journal = self.journal
        options = Options.copy_of(self.setup.options)
        vars(options).update(domain=thresholds.domain, mo_coeff=None, verbose=0, stdout=None, progress=False)
        options.max_memory = cluster.worker_bytes / MB if cluster else options.max_memory
        job, work = Job(orbitals.mol, orbitals.auxmol, options, triples), {x.number: x.work for x in domains}
        started, all_work = time.perf_counter(), sum(work.values())
        journal.status(f"{len(self.results)} of {len(groups)} tiles done")
        with closing(solve_on_workers(job, domains, cluster) if cluster else solve_here(job, domains)) as finished:
            for result in finished:
                self._keep(result)
                del work[result.number]
                left = (time.perf_counter() - started) * sum(work.values()) / (all_work - sum(work.values()))
                state = {"tile": result, "done": len(self.results), "total": len(groups), "seconds_left": left}
                journal.status(progress_line(state))
                self._log(result, state)
                observer(state)

    def _log(self, result: TileResult, state: dict) -> None:
        sizes = ", ".join(f"{symbol} = {size}" for symbol, size in result.sizes.items())
        outcome = f"gain = {result.gain:.10f}" if result.converged else "not converged"
        title = tile_name(self.setup.orbitals.mol, result)
        self.journal.log.info("%s: %s, %s, %.1f s; %s", title, outcome, sizes, result.seconds, progress_line(state))


def tile_name(mol: object, result: TileResult) -> str:
    return f"tile {result.number} (atoms {named(mol, result.atoms)})"


def progress_line(state: dict) -> str:
    left = f", about {timedelta(seconds=round(state['seconds_left']))} left" if state["done"] < state["total"] else ""
    return f"{state['done']} of {state['total']} tiles done{left}"
