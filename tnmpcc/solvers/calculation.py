"""A whole calculation, from the mean field to the energy."""

from __future__ import annotations

import time
from typing import Any

from ..analysis.advice import advice
from ..errors import Diverged, InputError
from ..stages.options import OF_SOLVERS, Options
from ..stages.setup import Setup
from ..stages.system import System
from .lowlevel import LowLevelSolver
from .macro import MacroSolver
from .records.checkpoint import Checkpoint, open_checkpoint
from .records.history import MACRO, Iteration
from .records.journal import Journal
from .results import Results
from .start import Start


def calculate(mf: Any, options: Options, results: Results, start: Start | None = None) -> None:
    """Orbitals, then the system of plans and arrays, then the iterations. `results` is filled on the way."""
    started, journal = time.perf_counter(), Journal(options)
    if options.chkfile:
        open_checkpoint(options.chkfile)  # refuses a damaged file before the SCF

    setup = Setup.of(mf, options, journal.warn, journal.progress)
    checkpoint = Checkpoint(options.chkfile, setup)
    if setup.mp2 is not None and setup.orbitals.drive_singles:
        with journal.progress("the whole molecule's singles"), setup.runner.timing("mp2"):
            setup.mp2 = environment_alone(mf, options)
    results._take_orbitals(setup)
    journal.settings(setup)
    if fitted := checkpoint.reusable_factors:
        journal.log.note("MPCC takes the fits of %s from %s", ", ".join(fitted), options.chkfile)

    if not setup.orbitals.is_empty:
        if start:
            checkpoint.start_anew(start.amplitudes(setup))
        with journal.progress():
            system = setup.system(
                status=journal.status, fitted=fitted, after_fit=checkpoint.save_fit, allow_single=True
            )
            results._take_system(system)
            results._advice = advice(setup.orbitals, system.plans)
            journal.set_up(results)
            results._take_solution(_iterate(system, setup, options, results, checkpoint, journal), setup)

    results.timings["total"] = time.perf_counter() - started
    journal.outcome(results)


def macro_loop(system: System, options: Options, observer: Any = None) -> MacroSolver:
    settings = {name: getattr(options, name) for name in (*OF_SOLVERS, "track_energy")}
    return MacroSolver(system, observer=observer, **settings)


def environment_alone(mf: Any, options: Options) -> dict[str, float]:
    """The whole molecule without fragments, which a domain counts from. Plain MP2 would lack its singles."""
    whole = Options.copy_of(options)
    vars(whole).update(fragment=[], domain=None, factors="df", client=options.client)
    setup = Setup.of(mf, whole, lambda repeated_warning: None)
    loop = macro_loop(setup.system(allow_single=True), whole)
    try:
        LowLevelSolver(loop.system).solve_baseline(loop.policy)
    except Diverged as error:
        raise InputError(f"a domain needs the whole molecule's environment, but {error}. Leave domain out.") from None
    return dict(loop.system.baseline.energies if loop.system.baseline else {})


def _iterate(
    system: System, setup: Setup, options: Options, results: Results, checkpoint: Checkpoint, journal: Journal
) -> MacroSolver:
    def observe(iteration: Iteration) -> None:
        results.history = loop.history
        journal.iteration(iteration)
        if iteration.level == MACRO:
            results.cycles += 1
            results._take_singles(loop.amplitudes, setup)
            checkpoint.save_amplitudes(loop.amplitudes, loop.history)
            if options.callback:
                options.callback({"mycc": results, "cycle": iteration.cycle, "iteration": iteration, "t1": results.t1})

    stored, precision = checkpoint.contents, system.precision
    loop = macro_loop(system, options, observe)
    if stored.history:
        journal.log.note("MPCC resumes from %s after macro-iteration %d", options.chkfile, stored.history[-1].cycle)
    try:
        with system.runner.timing("iterations"):
            loop.solve_from(stored.amplitudes, stored.history)
    finally:
        system.release()
        loop.observer = system.reload = None  # they refer back to the results, which would delay freeing the integrals
    if system.precision > precision:
        journal.log.note("MPCC made no progress in single precision, and went on in double")
    return loop
