"""(T) on a finished calculation: in which orbitals, and on which amplitudes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..algebra import Space
from ..chemistry.orbitals.fragments import AVAS
from ..factorizations.covariance import rotated
from ..methods.amplitudes import Amplitudes
from ..stages.plans.memory import MB, held_bytes
from ..stages.plans.report import check_triples
from ..stages.standalone import Standalone
from .records.journal import Journal
from .results import Solution

Part = tuple[dict[Space, np.ndarray], Callable[[], Amplitudes]]
"""Semicanonical orbitals, as columns in the working ones, and how to get the amplitudes in them."""


def triples_correction(solution: Solution, fragment_only: bool, max_memory: float, journal: Journal) -> float:
    setup, system, total = solution.setup, solution.system, 0.0
    orbitals, model, method = setup.orbitals, system.plans.model, system.method
    check_triples(model)
    is_bare = all(isinstance(x, AVAS) and x.natural is None for x in orbitals.partition.fragments)
    if is_bare and system.fragments.counts != (tuple(model.sizes[space] for space in method.sides),):
        journal.warn(
            "(T) is not worth having on a bare valence fragment, or on none: the error of the doubles is larger. "
            "Add natural orbitals, with AVAS(natural=1e-4) or --natural 1e-4."
        )

    def progress(done: float) -> None:
        journal.status(f"(T): {done:.0%}")
        if (tenths := int(10 * done)) not in told:
            told.add(tenths)
            journal.log.info("(T): %.0f%% of a loop done", 100 * done)

    told: set[int] = set()
    with journal.progress():
        for columns, amplitudes in _in_fragments(solution) if fragment_only else _whole(solution, max_memory):
            journal.status("(T)")
            sizes = {space: matrix.shape[1] for space, matrix in columns.items()}
            stage = Standalone.within("triples", model.resized(sizes), system.runner, max_memory)
            arrays = amplitudes().keyed(method.tensors)
            coefficients = {x.key: orbitals.coefficients[x.key] @ columns[x.whole] for x in method.sides.values()}
            total += float(
                stage.run(arrays | stage.hamiltonian(orbitals, setup.metric, coefficients), progress)["energy"]
            )
    journal.log.note("MPCC(T) correction = %.12f", total)
    return total


def _whole(solution: Solution, max_memory: float) -> Iterator[Part]:
    system, method = solution.system, solution.system.method
    columns = {x: np.linalg.eigh(system.arrays[fock])[1] for x, fock in method.bare_fock.items()}

    def amplitudes() -> Amplitudes:
        doubles = solution.doubles(
            {space: matrix.T for space, matrix in columns.items()}, max_memory * MB - held_bytes()
        )
        singles = {
            name: rotated(solution.amplitudes[name], x.tensor.spaces, columns) for name, x in method.singles.items()
        }
        return doubles.map(lambda block: block.astype(f"f{system.precision}", copy=False)) | singles

    yield columns, amplitudes


def _in_fragments(solution: Solution) -> Iterator[Part]:
    """Each fragment's working orbitals are semicanonical already."""
    fragments, sizes = solution.system.fragments, solution.system.plans.model.sizes
    for number in range(len(fragments)):
        columns = {x: np.eye(sizes[x])[fragments.where(number, [x])].T for x in fragments.method.sides}
        yield columns, partial(fragments.part, solution.amplitudes, number)
