"""What a calculation tells while it runs: PySCF's log, warnings, and a status line on a terminal."""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from typing import Any

from pyscf.lib import logger

from ...chemistry import diagnostics
from ...chemistry.orbitals.fragments import AVAS, Fragment, as_list
from ...errors import warn_caller
from ...reports.status import StatusLine
from ...stages.options import Options
from ...stages.setup import Setup
from .history import MACRO, Iteration


class Journal:
    def __init__(self, options: Options):
        self._options = options
        self.log = logger.Logger(options.stdout, options.verbose)
        self._line = StatusLine()
        self.status = self._line.update

    def warn(self, message: str) -> None:
        self.log.info("WARN: %s", message)
        with self._line.paused():
            warn_caller(message)

    def progress(self, text: str = "starting") -> AbstractContextManager[None]:
        """Return a context that shows a line of progress, by default only where it cannot get mixed up with the log."""
        options = self._options
        log_is_busy = options.verbose >= logger.INFO and options.stdout is sys.stdout
        wanted = options.verbose > 0 and not log_is_busy if options.progress is None else options.progress
        return self._line.shown(text) if wanted and sys.stderr.isatty() else nullcontext()

    def settings(self, setup: Setup) -> None:
        log, options, orbitals, choice = self.log, self._options, setup.orbitals, setup.choice
        log.info("\n******** %s ********", setup.method.name)
        log.info("sizes: %s", ", ".join(f"{space} = {size}" for space, size in setup.sizes.items()))
        if options.domain is not None:
            log.info(
                "around that domain: %s", ", ".join(f"{x} = {y}" for x, y in setup.whole_sizes.items() if not x.parent)
            )
        solver_options = "conv_tol", "conv_tol_normt", "max_cycle", "level_shift", "objective", "max_memory"
        for name in ("energy", "domain", "frozen", *solver_options):
            log.info("%s = %s", name, getattr(options, name))
        log.info(
            "factors: %s", ", ".join(f"{name} = {x!r}" for name, x in setup.factorizations(choice.factors).items())
        )
        if choice.reason:
            log.note("%s", choice.reason)
        for line in orbitals.partition.description(orbitals.mol):
            log.info("%s", line)
        if hasattr(orbitals.mf, "with_solvent"):
            log.note("MPCC keeps the solvent frozen at its mean-field response")

    def subject(self, mol: Any, **settings: Any) -> None:
        """Says what the energy that follows is of."""
        is_named = all(isinstance(x, str) for x in (mol.basis.values() if isinstance(mol.basis, dict) else [mol.basis]))
        about = {"basis": mol.basis if is_named else "given by its functions", "charge": mol.charge, "spin": mol.spin}
        about |= {"frozen": self._options.frozen, **settings}
        self.log.note("%s", ", ".join(f"{name} = {value}" for name, value in about.items()))

    def set_up(self, results: Any) -> None:
        for name, summary in results.fits.items():
            self.log.info("fit of %s: %s", name, ", ".join(f"{key} {value:.4g}" for key, value in summary.items()))
        self.log.info("the iterations will add %.0f MB to the process", results.predicted_memory)
        with self._line.paused():
            for text in results._advice:
                self.log.note("%s", text)

    def outcome(self, results: Any) -> None:
        self.log.info("seconds: %s", ", ".join(f"{name} {value:.2f}" for name, value in results.timings.items()))
        for name, fit in results.fits.items():
            if "energy_error" in fit:
                self.log.note("the factors of %s leave an error of about %.0e Eh", name, fit["energy_error"])
        if results.converged:
            self.log.info("MPCC converged in %d macro-iterations", results.cycles)
            options = self._options
            fragments = [_in_brief(fragment) for fragment in as_list(options.fragment)]
            self.subject(
                results.mol, fragment=" and ".join(fragments) or None, energy=options.energy, domain=options.domain
            )
            if results.e_mp2 is not None:
                gains = " ".join(f"{gain:.12f}" for gain in results.fragment_gains) or "none"
                self.log.note("E_corr(MP2) = %.12f  gains of the fragments: %s", results.e_mp2, gains)
            self.log.note("E(MPCC) = %.12f  E_corr = %.12f", results.e_tot, results.e_corr)
            if doubt := diagnostics.doubt(results.t1, results._largest_double):
                self.warn(doubt)
            return
        if results.e_corr is not None:
            self.log.note("MPCC not converged. Last E = %.12f  E_corr = %.12f", results.e_tot, results.e_corr)
        results._tell_of_failure()

    def iteration(self, iteration: Iteration) -> None:
        energy = "" if iteration.energy is None else f"  E_corr = {iteration.energy:.10f}"
        if iteration.level == MACRO:
            text = f"cycle = {iteration.cycle}  E_fragment = {iteration.fragment_energy:.10f}"
        else:
            text = f"cycle = {iteration.cycle}  {iteration.level} {iteration.number}"
        text += f"  norm(step) = {iteration.step_norm:.2e}{energy}"
        (self.log.info if iteration.level == MACRO else self.log.debug)("%s", text)
        self.status(text)


def _in_brief(fragment: Fragment) -> str:
    """Spells a fragment as a user would type it, without the arguments that have their defaults."""
    if not isinstance(fragment, AVAS):
        return repr(fragment)
    values = {field.name: getattr(fragment, field.name) for field in fields(AVAS)}
    return f"AVAS({', '.join(f'{name}={x!r}' for name, x in values.items() if x != getattr(AVAS, name))})"
