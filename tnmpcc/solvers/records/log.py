"""What MPCC writes to the log, in the order of a run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from ...chemistry import diagnostics
from ...chemistry.orbitals.fragments import AVAS, Fragment, as_list
from ...chemistry.reference import Reference
from ...stages.journal import Journal
from ...stages.setup import Setup
from .history import MACRO, Iteration

_LOGGED_OPTIONS = (
    "energy",
    "domain",
    "conv_tol",
    "conv_tol_normt",
    "max_cycle",
    "level_shift",
    "objective",
    "max_memory",
)


def settings(journal: Journal, setup: Setup) -> None:
    """Log the sizes, the options and the fragments."""
    log = journal.log
    log.info("\n******** %s ********", setup.method.name)
    log.info("sizes: %s", _listed(setup.sizes))
    if setup.options.domain is not None:
        log.info("around that domain: %s", _listed({x: size for x, size in setup.whole_sizes.items() if not x.parent}))
    log.info("frozen = %s", setup.reference.frozen)
    for name in _LOGGED_OPTIONS:
        log.info("%s = %s", name, getattr(setup.options, name))
    log.info("factors: %s", _listed({name: repr(x) for name, x in setup.factorizations.items()}))
    if setup.choice.reason:
        log.note("%s", setup.choice.reason)
    for line in setup.orbitals.partition.description(setup.reference.mol):
        log.info("%s", line)
    if hasattr(setup.reference.mf, "with_solvent"):
        log.note("MPCC keeps the solvent frozen at its mean-field response")


def system(journal: Journal, result: Any, suggestions: Sequence[str]) -> None:
    """Log the fits and the memory of a `Result`, and the options that would serve better."""
    for name, summary in result.fits.items():
        journal.log.info("fit of %s: %s", name, ", ".join(f"{key} {value:.4g}" for key, value in summary.items()))
    journal.log.info("the iterations will add %.0f MB to the process", result.predicted_memory)
    with journal.line.paused():
        for text in suggestions:
            journal.log.note("%s", text)


def iteration(journal: Journal, done: Iteration) -> None:
    """Log one iteration, and show it in the status line."""
    if done.level == MACRO:
        text = f"cycle = {done.cycle}  E_fragment = {done.fragment_energy:.10f}"
    else:
        text = f"cycle = {done.cycle}  {done.level} {done.number}"
    text += f"  norm(step) = {done.step_norm:.2e}"
    if done.energy is not None:
        text += f"  E_corr = {done.energy:.10f}"
    (journal.log.info if done.level == MACRO else journal.log.debug)("%s", text)
    journal.status(text)


def outcome(journal: Journal, setup: Setup, result: Any) -> None:
    """Log the times and the energies of a `Result`, and warn if its amplitudes speak against a single reference."""
    log = journal.log
    options = setup.options
    log.info("seconds: %s", ", ".join(f"{name} {value:.2f}" for name, value in result.timings.items()))
    for name, fit in result.fits.items():
        if "energy_error" in fit:
            log.note("the factors of %s leave an error of about %.0e Eh", name, fit["energy_error"])
    if result.e_corr is None:
        return
    e_tot = result.e_hf + result.e_corr
    if not result.converged:
        log.note("MPCC not converged. Last E = %.12f  E_corr = %.12f", e_tot, result.e_corr)
        return
    log.info("MPCC converged in %d macro-iterations", result.cycles)
    fragments = " and ".join(map(_in_brief, as_list(options.fragment))) or None
    subject(journal, setup.reference, fragment=fragments, energy=options.energy, domain=options.domain)
    if result.e_mp2 is not None:
        gains = " ".join(f"{gain:.12f}" for gain in result.fragment_gains) or "none"
        log.note("E_corr(MP2) = %.12f  gains of the fragments: %s", result.e_mp2, gains)
    log.note("E(MPCC) = %.12f  E_corr = %.12f", e_tot, result.e_corr)
    if doubt := diagnostics.doubt(result.t1, result.largest_double):
        journal.warn(doubt)


def subject(journal: Journal, reference: Reference, **more: Any) -> None:
    """Log what the energy that follows is of."""
    mol = reference.mol
    is_named = all(isinstance(x, str) for x in (mol.basis.values() if isinstance(mol.basis, dict) else [mol.basis]))
    basis = mol.basis if is_named else "given by its functions"
    journal.log.note(
        "%s", _listed({"basis": basis, "charge": mol.charge, "spin": mol.spin, "frozen": reference.frozen} | more)
    )


def _listed(values: dict[Any, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in values.items())


def _in_brief(fragment: Fragment) -> str:
    """Return a fragment as a user would type it, without the arguments that have their defaults."""
    if not isinstance(fragment, AVAS):
        return repr(fragment)
    values = {field.name: getattr(fragment, field.name) for field in fields(AVAS)}
    return f"AVAS({', '.join(f'{name}={x!r}' for name, x in values.items() if x != getattr(AVAS, name))})"
