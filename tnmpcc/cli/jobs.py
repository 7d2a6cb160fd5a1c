"""The commands `energy`, `reaction` and `interaction`."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

from ..chemistry.xyz import Geometry, read_frames, read_geometry
from ..errors import InputError
from ..jobs import Difference, Energy, qcschema
from ..jobs.balance import Term
from ..jobs.calculation import step_line
from ..jobs.forecast import Forecast
from ..jobs.functions import checked_request, terms_of_reaction
from ..jobs.parts import terms_of_interaction
from ..jobs.request import Request
from ..jobs.results import KCAL_PER_MOL
from ..jobs.running import outcomes
from ..jobs.species import Species, naming
from ..reports.document import Block, Heading, Report, Table
from . import inputs, printing
from .printing import tell
from .status import CONVERGED, status_of

Outcome = Energy | Difference | InputError


@dataclass
class _Item:
    """One number that the command is to give, and how far it has come."""

    name: str
    terms: Sequence[Term] = ()
    outcome: Outcome | None = None
    warnings: Sequence[str] = ()
    """These warnings were given while its files were read."""


def run(arguments: argparse.Namespace, cleanup: ExitStack) -> int:
    """Run a job or print its forecast, and return the exit status."""
    request = _request(arguments, cleanup)
    items = [_reaction(arguments, request)] if arguments.command == "reaction" else list(_each(arguments, request))
    if not arguments.is_forecast:
        for item in items:
            _check(item)
    for item in items:
        if isinstance(item.outcome, InputError):
            tell(f"error: {item.outcome}")
    waiting = [item for item in items if item.outcome is None]
    species = [term.species for item in waiting for term in item.terms]
    if waiting and arguments.is_forecast:
        printing.print_report(Forecast.of(species, may_raise_cap=arguments.max_memory is None), arguments)
    elif waiting:
        try:
            with closing(outcomes(species, request)) as found:
                for item in waiting:
                    _finish(item, list(islice(found, len(item.terms))), arguments)
        finally:  # Whatever has been computed is printed, even after an interruption.
            _print_all(items, arguments)
    return max((status_of(x.outcome) for x in items if isinstance(x.outcome, InputError)), default=CONVERGED)


def _request(arguments: argparse.Namespace, cleanup: ExitStack) -> Request:
    inputs.check_files(arguments, [*arguments.files, *getattr(arguments, "to", [])])
    if arguments.command != "reaction" and len(arguments.site or ()) > 1:
        raise InputError("--site is given twice. List all its atoms in one, as in 0-2,7.")
    options = inputs.options(arguments, cleanup)
    options |= inputs.given(arguments, "accuracy", "limit", "bonds", "allow_no_diffuse")
    if not sys.stderr.isatty():  # A terminal has a status line instead.
        options["callback"] = lambda state: tell(step_line(state))
    request = checked_request(arguments.command, arguments.site, **options)
    auxiliary_basis = partial(inputs.auxiliary_basis, arguments=arguments)
    return replace(request, mean_field=partial(inputs.mean_field, arguments=arguments), auxiliary_basis=auxiliary_basis)


def _reaction(arguments: argparse.Namespace, request: Request) -> _Item:
    paths = [*arguments.files, *arguments.to]
    molecules = []
    with arguments.warnings.collected() as told:
        for path in paths:
            geometry = read_geometry(path, arguments.frame, arguments.unit, arguments.input_format)
            with naming(path):
                molecules.append(inputs.molecule(geometry, arguments))
    site = arguments.site[0] if len(arguments.site or ()) == 1 else arguments.site
    count = len(arguments.files)
    terms = terms_of_reaction(molecules[:count], molecules[count:], request, site, paths)
    return _Item("the reaction", terms, warnings=told)


def _each(arguments: argparse.Namespace, request: Request) -> Iterator[_Item]:
    """Yield an item for each frame of each file. One that cannot be used has its error as its outcome."""
    for path in arguments.files:
        try:
            with arguments.warnings.collected() as of_file:
                frames = _frames(path, arguments)
        except InputError as error:
            yield _Item(path, outcome=error)
            continue
        for name, geometry in frames.items():
            try:
                with arguments.warnings.collected() as of_frame:
                    terms = _terms(name, geometry, arguments, request)
            except InputError as error:
                yield _Item(name, outcome=error)
            else:
                yield _Item(name, terms, warnings=[*of_file, *of_frame])


def _frames(path: str, arguments: argparse.Namespace) -> dict[str, Geometry]:
    """Return the frames of a file that are asked for, by their names."""
    if arguments.frame is not None:
        geometry = read_geometry(path, arguments.frame, arguments.unit, arguments.input_format)
        return {f"{path}, frame {arguments.frame}": geometry}
    frames = read_frames(path, arguments.unit, arguments.input_format)
    return {path if len(frames) == 1 else f"{path}, frame {number}": x for number, x in enumerate(frames)}


def _terms(name: str, geometry: Geometry, arguments: argparse.Namespace, request: Request) -> list[Term]:
    site = arguments.site and arguments.site[0]
    with naming(name):
        mol = inputs.molecule(geometry, arguments)
        if arguments.command == "interaction":
            terms = terms_of_interaction(mol, arguments.part, request, site, arguments.part_charge, arguments.part_spin)
            return [Term(count, replace(one, name=f"{one.name} of {name}")) for count, one in terms]
    return [Term(1, Species.of(mol, request, site, name))]


def _check(item: _Item) -> None:
    """Give an item that cannot fit its refusal as its outcome."""
    try:
        for term in item.terms:
            term.species.refuse_early()
    except InputError as error:
        item.outcome = error


def _finish(item: _Item, found: list[Energy | InputError], arguments: argparse.Namespace) -> None:
    """Give an item its outcome from those of its species, and print it."""
    energies = [outcome for outcome in found if isinstance(outcome, Energy)]
    failures = [outcome for outcome in found if isinstance(outcome, InputError)]
    for energy in energies:
        energy.warnings[:0] = dict.fromkeys(item.warnings)
    for error in failures:
        tell(f"error: {error}")
    reports: Sequence[Report] = energies
    if failures:
        item.outcome = failures[0]
        item.outcome.finished = energies
    elif arguments.command == "energy":
        item.outcome = energies[0]
    else:
        coefficients = (term.coefficient for term in item.terms)
        item.outcome = Difference(arguments.command, list(zip(coefficients, energies, strict=True)))
        reports = [item.outcome]
    if printing.format_of(arguments) != "json":
        for report in reports:
            printing.print_report(report, arguments)
            print()


def _print_all(items: list[_Item], arguments: argparse.Namespace) -> None:
    """Print the JSON, or else a summary of several results."""
    ended = [item for item in items if item.outcome is not None]
    if ended and printing.format_of(arguments) == "json":
        records = list(map(_record, ended))
        print(json.dumps(records if len(items) > 1 else records[0], indent=2))
    elif len(ended) > 1:
        printing.print_report(_Summary(ended, arguments.command), arguments)


def _record(item: _Item) -> dict[str, Any]:
    if isinstance(item.outcome, InputError):
        finished = [energy.to_dict() for energy in item.outcome.finished]
        return qcschema.failed_operation(item.outcome) | {"extras": {"finished": finished}}
    assert item.outcome
    return item.outcome.to_dict()


@dataclass(frozen=True)
class _Summary(Report):
    """A row for each of several results."""

    items: list[_Item]
    command: str

    def to_dict(self) -> dict[str, Any]:
        return {item.name: _record(item) for item in self.items}

    def blocks(self) -> list[Block]:
        rows = []
        for item in self.items:
            found = item.outcome
            if isinstance(found, Energy):
                rows.append([item.name, f"{found.e_tot:.6f}", f"{found.error:.6f}"])
            elif isinstance(found, Difference):
                rows.append([item.name, f"{found.kcal_per_mol:.2f}", f"{KCAL_PER_MOL * found.error:.2f}"])
            else:
                rows.append([item.name, "failed", ""])
        unit = "Eh" if self.command == "energy" else "kcal/mol"
        return [Heading("All results"), Table([unit, "CCSD(T)", "tiles' error"], rows)]
