"""The species of a job in turn, under one checkpoint. One that fails does not stop the others."""

from __future__ import annotations

import traceback
from collections.abc import Generator, Sequence

from ..errors import InputError, warn_caller
from ..solvers.records.checkpoint import open_checkpoint
from .balance import Term
from .calculation import SpeciesCalculation, SpeciesJournal
from .request import Request
from .results import Difference, Energy
from .species import Species, naming
from .stored import StoredBasis


def outcomes(species: Sequence[Species], request: Request) -> Generator[Energy | InputError, None, None]:
    """Yield the energy of each species as soon as it is known, or else the error that has stopped it."""
    with open_checkpoint(request.chkfile, StoredBasis, warn_caller):  # This refuses a damaged file before any SCF.
        for number, one in enumerate(species, 1):
            journal = SpeciesJournal(one, {"number": number, "total": len(species)}, request.callback)
            outcome: Energy | InputError
            try:
                with naming(one.name), journal.progress():
                    outcome = SpeciesCalculation(one, request.chkfile, journal).run()
            except InputError as error:
                traceback.clear_frames(error.__traceback__)  # Its frames would keep the integrals in memory.
                outcome = error
            yield outcome


def all_energies(species: Sequence[Species], request: Request) -> list[Energy]:
    """Return the energies of all species. If any fails, its error is raised last, with the others as `finished`."""
    for one in species:
        one.refuse_early()
    found = list(outcomes(species, request))
    finished = [outcome for outcome in found if isinstance(outcome, Energy)]
    failures = [outcome for outcome in found if isinstance(outcome, InputError)]
    if failures:
        error = failures[0]
        error.args = ("; ".join(map(str, failures)),)
        error.finished = finished
        raise error
    return finished


def difference(kind: str, terms: Sequence[Term], request: Request) -> Difference:
    """Return the energy of a "reaction" or an "interaction"."""
    energies = all_energies([term.species for term in terms], request)
    return Difference(kind, [(term.coefficient, found) for term, found in zip(terms, energies, strict=True)])
