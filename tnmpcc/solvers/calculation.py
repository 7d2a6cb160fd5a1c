"""A whole calculation, from the mean field to the energy."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from ..analysis.advice import advice
from ..chemistry.orbitals.working import WorkingOrbitals
from ..chemistry.reference import Reference
from ..errors import Diverged, InputError
from ..stages.budget import Budget
from ..stages.journal import Journal
from ..stages.mean_field import whole_integrals, without_fragments
from ..stages.options import OF_SOLVERS, Options
from ..stages.runner import Runner
from ..stages.setup import Setup, check_input, set_up
from ..stages.system import System, build_system
from .lowlevel import LowLevelSolver
from .macro import MacroSolver
from .records import log
from .records.checkpoint import open_checkpoint
from .records.contents import Contents
from .records.history import MACRO, Iteration
from .records.resumption import Resumption
from .results import Result
from .scf import ensure_solved
from .start import Start

Observer = Callable[[Result, Iteration | None], None]
"""An observer is given the result each time that it has grown, with any macro-iteration that has just ended."""


def calculate(mf: Any, options: Options, start: Start | None, observer: Observer) -> Result:
    """Choose the orbitals, build the system of plans and arrays, and iterate."""
    started = time.perf_counter()
    journal = Journal(options)
    with open_checkpoint(options.chkfile, Contents, journal.warn) as checkpoint:
        setup = prepare(mf, options, journal)
        resumption = Resumption(checkpoint, setup)
        if setup.sizing.solves_whole_singles:
            with journal.progress("the whole molecule's singles"), setup.runner.timing("mp2"):
                energies = environment_alone(setup.reference, options, setup.budget_of_iterations, setup.runner.cluster)
            setup = replace(setup, mp2=energies)
        result = Result.of_setup(setup)
        log.settings(journal, setup)

        if not setup.is_empty:
            if start:
                resumption.start_anew(start.amplitudes(setup))
            if fitted := resumption.reusable_factors:
                journal.log.note("MPCC takes the fits of %s from %s", ", ".join(fitted), options.chkfile)
            with journal.progress():
                system = build_system(setup, journal, allow_single=True, fitted=fitted, after_fit=resumption.save_fit)
                suggestions = advice(setup.orbitals, system.plans)
                result = replace(result.with_system(system), remarks=(*result.remarks, *suggestions))
                observer(result, None)
                log.system(journal, result, suggestions)
                result = _iterate(system, result, resumption, journal, observer)

    result = replace(result, timings=result.timings | {"total": time.perf_counter() - started})
    observer(result, None)
    log.outcome(journal, setup, result)
    return result


def prepare(mf: Any, options: Options, journal: Journal) -> Setup:
    """Refuse bad input, run the mean field if it never was, and choose the orbitals."""
    checked = check_input(mf, options, journal)
    ensure_solved(mf, options, journal)
    return set_up(mf, checked, options, journal)


def macro_solver(system: System) -> MacroSolver:
    """Return the solver that the system's options ask for."""
    options = system.setup.options
    return MacroSolver(system, **{name: getattr(options, name) for name in (*OF_SOLVERS, "track_energy")})


def environment_alone(reference: Reference, options: Options, budget: Budget, cluster: Any = None) -> dict[str, float]:
    """Return the whole molecule's energies without fragments, which a domain counts from. Plain MP2 lacks singles."""
    options = replace(options, fragment=[], domain=None, factors="df")
    partition = without_fragments(reference)
    orbitals = WorkingOrbitals(reference, partition, partition)
    runner = Runner(cluster, budget.backend)
    setup = Setup(options, orbitals, whole_integrals(reference, budget, runner), budget, runner)
    system = build_system(setup, Journal.silent(), allow_single=True)
    try:
        LowLevelSolver(system, level_shift=options.level_shift).solve_baseline(macro_solver(system).policy)
    except Diverged as error:
        raise InputError(f"a domain needs the whole molecule's environment, but {error}. Leave domain out.") from None
    assert system.baseline
    return dict(system.baseline.energies)


def _iterate(system: System, result: Result, resumption: Resumption, journal: Journal, observer: Observer) -> Result:
    """Run the macro-iterations from what the checkpoint holds, and return the result with their outcome."""

    def observe(solver: MacroSolver, iteration: Iteration) -> None:
        log.iteration(journal, iteration)
        if iteration.level == MACRO:
            resumption.save_amplitudes(solver.amplitudes, solver.history)
            observer(result.with_iterations(solver), iteration)

    stored = resumption.contents
    if stored.history:
        path = system.setup.options.chkfile
        journal.log.note("MPCC resumes from %s after macro-iteration %d", path, stored.history[-1].cycle)
    first_precision = system.precision
    solver = macro_solver(system)
    solver.observer = partial(observe, solver)
    try:
        with system.runner.timing("iterations"):
            solver.solve_from(stored.amplitudes, stored.history)
    finally:
        system.release()
        solver.observer = None  # It refers back to the solver, which would delay freeing the integrals.
    if system.precision > first_precision:
        journal.log.note("MPCC made no progress in single precision, and went on in double")
    return result.with_outcome(solver)
