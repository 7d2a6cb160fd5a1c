"""A whole calculation, from the mean field to the energy."""

from __future__ import annotations

import time
from typing import Any

from ..chemistry.orbitals.working import WorkingOrbitals
from ..factorizations.selection import select_factorizations
from ..stages.options import Options
from ..stages.setup import build_system, choose_factors, choose_orbitals, cluster_of
from ..stages.system import System
from .macro import MacroSolver
from .records.checkpoint import Checkpoint, open_checkpoint
from .records.history import MACRO, Iteration
from .records.journal import Journal
from .results import Results
from .start import Start

_SOLVER_OPTIONS = "conv_tol", "conv_tol_normt", "max_cycle", "level_shift", "track_energy"


def calculate(mf: Any, options: Options, results: Results, start: Start | None = None) -> None:
    """Orbitals, then the system of plans and arrays, then the iterations. `results` is filled on the way."""
    started, journal, cluster = time.perf_counter(), Journal(options), cluster_of(options)
    if options.chkfile:
        open_checkpoint(options.chkfile)  # refuses a damaged file before the SCF

    orbitals = choose_orbitals(mf, options, cluster, journal.warn)
    choice = choose_factors(orbitals, options, cluster)
    checkpoint = Checkpoint(options.chkfile, orbitals, select_factorizations(choice.factors))
    results._take_orbitals(orbitals, choice.reason)
    journal.settings(orbitals, choice)

    if reused := checkpoint.reusable_factors:
        journal.log.note("MPCC takes the fits of %s from %s", ", ".join(reused), options.chkfile)

    if not orbitals.is_empty:
        with journal.progress():
            for single_precision in True, False:
                settings: dict[str, Any] = {"fitted": checkpoint.reusable_factors, "after_fit": checkpoint.save_fit}
                settings |= {"status": journal.status, "single_precision": single_precision}
                system = build_system(orbitals, options, cluster, factors=choice.factors, **settings)
                results._take_system(system)
                journal.set_up(results)
                if start and not results.cycles:
                    checkpoint.contents.start_anew(*start.for_solver(orbitals, system))
                solver = _iterate(system, orbitals, options, results, checkpoint, journal)
                if not solver.is_held_up_by_rounding:
                    break
                journal.log.note("MPCC makes no progress in single precision, and goes on in double")
                del system, solver
            results._take_solution(solver, orbitals, options)

    results.timings["total"] = time.perf_counter() - started
    journal.outcome(results)


def _iterate(
    system: System,
    orbitals: WorkingOrbitals,
    options: Options,
    results: Results,
    checkpoint: Checkpoint,
    journal: Journal,
) -> MacroSolver:
    def observe(iteration: Iteration) -> None:
        results.history = solver.history
        journal.iteration(iteration)
        if iteration.level == MACRO:
            results.cycles += 1
            results._take_singles(solver, orbitals)
            checkpoint.save_amplitudes(solver.t1, solver.t2_fragment, solver.history)
            if options.callback:
                options.callback({"mycc": results, "cycle": iteration.cycle, "iteration": iteration, "t1": results.t1})

    started, stored = time.perf_counter(), checkpoint.contents
    solver = MacroSolver(system, observer=observe, **{name: getattr(options, name) for name in _SOLVER_OPTIONS})
    earlier_cycles = results.cycles
    solver.max_cycle -= earlier_cycles
    if stored.history and not earlier_cycles:
        journal.log.note("MPCC resumes from %s after macro-iteration %d", options.chkfile, stored.history[-1].cycle)
    try:
        solver.solve(stored.t1, stored.t2_fragment, stored.history)
    finally:
        system.release()
        solver.observer = None  # it refers back to the solver, which would delay freeing the integrals
    results.timings["iterations"] = time.perf_counter() - started
    return solver
