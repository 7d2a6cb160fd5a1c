"""(T) on a finished calculation: in which orbitals, and on which amplitudes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..algebra import Space
from ..analysis.report import check_triples
from ..chemistry.orbitals.fragments import AVAS
from ..chemistry.orbitals.natural import natural_orbitals, threshold_on
from ..factorizations.covariance import rotated
from ..methods.amplitudes import Amplitudes
from ..optimizer.plan import DOUBLE
from ..stages.plans.memory import MB, held_bytes
from ..stages.setup import Setup
from ..stages.standalone import Standalone
from .records.journal import Journal
from .results import Solution

Columns = dict[Space, np.ndarray]


class Part(NamedTuple):
    """One evaluation of the triples."""

    columns: Columns
    """Semicanonical orbitals, in terms of the working ones."""
    amplitudes: Callable[[], Amplitudes]
    """Gives them in those."""
    fragment: int | None = None
    """The one that it is for, if it is not for the whole molecule."""


def triples_correction(
    solution: Solution, fragment_only: bool, natural: float | None, max_memory: float, journal: Journal
) -> float:
    setup, system, total = solution.setup, solution.system, 0.0
    orbitals, model, method = setup.orbitals, system.plans.model, system.method
    check_triples(model)
    is_bare = all(isinstance(x, AVAS) and x.natural is None for x in orbitals.partition.fragments)
    if is_bare and system.fragments.counts != (tuple(setup.whole_sizes[space] for space in method.sides),):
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
    with journal.progress("(T)"):
        for columns, amplitudes, fragment in _parts(solution, fragment_only, natural, max_memory):
            sizes = {space: matrix.shape[1] for space, matrix in columns.items()}
            journal.log.info("(T) in %s", ", ".join(f"{space} = {size}" for space, size in sizes.items()))
            if not all(sizes.values()):
                continue
            stage = Standalone.within("triples", model.resized(sizes), system.runner, max_memory)
            arrays = amplitudes().keyed(method.tensors)
            if fragment is not None:
                for side in (channel.occupied for channel in method.channels):
                    valence = columns[side.whole].T @ orbitals.valence(0, fragment)
                    arrays[side.projector] = valence @ valence.T
            coefficients = {x.key: orbitals.coefficients[x.key] @ columns[x.whole] for x in method.sides.values()}
            arrays |= stage.hamiltonian(orbitals, setup.integrals, coefficients)
            total += float(stage.run(arrays, progress)["energy"])
    journal.log.note("MPCC(T) correction = %.12f", total)
    return total


def _parts(solution: Solution, fragment_only: bool, natural: float | None, max_memory: float) -> Iterator[Part]:
    setup, model, fragments = solution.setup, solution.system.plans.model, solution.system.fragments
    every = {space: np.eye(model.sizes[space]) for space in model.method.sides}
    if not (fragment_only or model.is_local):
        yield _projected(solution, every | (_natural_virtuals(setup, natural) if natural else {}), max_memory)
        return
    for number in range(len(fragments)):
        if natural is None:
            # A fragment's working orbitals are semicanonical already.
            columns = {space: x[fragments.where(number, [space])].T for space, x in every.items()}
            yield Part(columns, partial(fragments.part, solution.amplitudes, number), number)
        else:
            yield _projected(solution, _around_fragment(setup, number, natural), max_memory)._replace(fragment=number)


def _projected(solution: Solution, spans: Columns, max_memory: float) -> Part:
    """All amplitudes, in the semicanonical orbitals that span the same spaces as some vectors."""
    system, method = solution.system, solution.system.method
    columns = {x: y @ np.linalg.eigh(y.T @ system.arrays[method.bare_fock[x]] @ y)[1] for x, y in spans.items()}

    def amplitudes() -> Amplitudes:
        doubles = solution.doubles({space: x.T for space, x in columns.items()}, max_memory * MB - held_bytes())
        singles = {x: rotated(solution.amplitudes[x], y.tensor.spaces, columns) for x, y in method.singles.items()}
        return (doubles if system.precision == DOUBLE else doubles.map(np.float32)) | singles

    return Part(columns, amplitudes)


def _natural_virtuals(setup: Setup, threshold: float) -> Columns:
    """The fragments' valence ones, and beside them the natural orbitals of all pairs."""
    (occupied, virtual), (_, space) = setup.orbitals.sides, setup.method.sides
    have_all_pairs = sum(x.valence.shape[1] for x in occupied.fragments if x.density is not None) == occupied.size
    density: Any = (
        sum(x.density for x in virtual.fragments)
        if have_all_pairs
        else setup.pair_densities([np.eye(occupied.size)])[0][space]
    )
    valence = np.hstack([np.empty((virtual.size, 0)), *(x.valence for x in virtual.fragments)])
    return {space: setup.rotations[space].T @ np.hstack([valence, natural_orbitals(valence, density, threshold)])}


def _around_fragment(setup: Setup, number: int, threshold: float) -> Columns:
    """Its valence orbitals, and beside them the natural orbitals of its own pairs, as far as any domain reaches."""
    orbitals, columns = setup.orbitals, {}
    own = [side.fragments[number] for side in orbitals.sides]
    densities = [x.density for x in own]
    if densities[0] is None:
        (found,) = setup.pair_densities([own[0].valence])
        densities = [found[space] for space in setup.method.sides]
    for kind, (space, rotation) in enumerate(setup.rotations.items()):
        valence, density = orbitals.valence(kind, number), rotation.T @ densities[kind] @ rotation
        columns[space] = np.hstack([valence, natural_orbitals(valence, density, threshold_on(kind, threshold))])
    return columns
