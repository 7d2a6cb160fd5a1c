"""(T) on a finished calculation: in which orbitals, and on which amplitudes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..algebra import Space
from ..analysis.report import check_triples
from ..chemistry.orbitals.fragments import AVAS
from ..chemistry.orbitals.partition import has_amplitudes
from ..chemistry.orbitals.triples import of_fragment, of_molecule
from ..factorizations.covariance import rotated
from ..methods.amplitudes import Amplitudes
from ..optimizer.plan import DOUBLE
from ..stages.plans.memory import MB, held_bytes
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

    @property
    def sizes(self) -> dict[Space, int]:
        return {space: matrix.shape[1] for space, matrix in self.columns.items()}


def triples_correction(
    solution: Solution, fragment_only: bool, natural: float | None, max_memory: float, journal: Journal
) -> float:
    setup, system, total = solution.setup, solution.system, 0.0
    orbitals, method = setup.orbitals, system.method
    check_triples(system.plans.model)
    is_bare = all(isinstance(x, AVAS) and x.natural is None for x in orbitals.partition.fragments)
    if is_bare and system.fragments.counts != (tuple(setup.whole_sizes[space] for space in method.sides),):
        journal.warn(
            "(T) is not worth having on a bare valence fragment, or on none: the error of the doubles is larger. "
            "Add natural orbitals, with natural=1e-4 or --natural 1e-4."
        )

    def progress(done: float) -> None:
        journal.status(f"(T): {done:.0%}")
        if (tenths := int(10 * done)) not in told:
            told.add(tenths)
            journal.log.info("(T): %.0f%% of a loop done", 100 * done)

    told: set[int] = set()
    with journal.progress("(T)"):
        for part in parts_of(solution, fragment_only, natural, max_memory):
            journal.log.info("(T) in %s", ", ".join(f"{space} = {size}" for space, size in part.sizes.items()))
            total += energy_in(part, "triples", solution, max_memory, progress)
    journal.log.note("MPCC(T) correction = %.12f", total)
    return total


def energy_in(
    part: Part, name: str, solution: Solution, max_memory: float, progress: Callable[[float], None] | None = None
) -> float:
    """What the stage of that name gives in the part's orbitals."""
    if not has_amplitudes([*part.sizes.values()]):
        return 0.0
    setup, system, columns = solution.setup, solution.system, part.columns
    orbitals, method = setup.orbitals, system.method
    stage = Standalone.within(name, system.plans.model.resized(part.sizes), system.runner, max_memory)
    arrays = part.amplitudes().keyed(method.tensors)
    if part.fragment is not None:
        for number, side in enumerate(channel.occupied for channel in method.channels):
            counted = columns[side.whole].T @ orbitals.counted(number, part.fragment)
            arrays[side.projector] = counted @ counted.T
    coefficients = {x.key: orbitals.coefficients[x.key] @ columns[x.whole] for x in method.sides.values()}
    arrays |= stage.hamiltonian(orbitals, setup.integrals, coefficients)
    return float(stage.run(arrays, progress)["energy"])


def parts_of(solution: Solution, fragment_only: bool, natural: float | None, max_memory: float) -> Iterator[Part]:
    setup, model, fragments = solution.setup, solution.system.plans.model, solution.system.fragments
    sides = model.method.sides
    every = {space: np.eye(model.sizes[space]) for space in sides}

    def densities_of(occupied: Sequence[np.ndarray]) -> list[np.ndarray]:
        return list(map(setup.pair_densities([occupied])[0].__getitem__, sides))

    if not (fragment_only or model.is_local):
        spans = of_molecule(setup.orbitals, natural, densities_of) if natural else list(every.values())
        yield _projected(solution, spans, max_memory)
        return
    for number in range(len(fragments)):
        if natural is None:
            # A fragment's working orbitals are semicanonical already.
            columns = {space: x[fragments.where(number, [space])].T for space, x in every.items()}
            yield Part(columns, partial(fragments.part, solution.amplitudes, number), number)
        else:
            spans = of_fragment(setup.orbitals, number, natural, densities_of)
            yield _projected(solution, spans, max_memory)._replace(fragment=number)


def _projected(solution: Solution, spans: Sequence[np.ndarray], max_memory: float) -> Part:
    """All amplitudes, in the semicanonical orbitals that span the same spaces as the vectors of each side."""
    system, method = solution.system, solution.system.method
    pairs = zip(method.bare_fock.items(), spans, strict=True)
    columns = {space: x @ np.linalg.eigh(x.T @ system.arrays[fock] @ x)[1] for (space, fock), x in pairs}

    def amplitudes() -> Amplitudes:
        doubles = solution.doubles({space: x.T for space, x in columns.items()}, max_memory * MB - held_bytes())
        singles = {x: rotated(solution.amplitudes[x], y.tensor.spaces, columns) for x, y in method.singles.items()}
        return (doubles if system.precision == DOUBLE else doubles.map(np.float32)) | singles

    return Part(columns, amplitudes)
