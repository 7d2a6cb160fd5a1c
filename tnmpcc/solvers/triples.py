"""(T) on a finished calculation: in which orbitals, and on which amplitudes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..algebra import Space
from ..chemistry.orbitals.fragments import AVAS
from ..chemistry.orbitals.triples import of_fragment, of_molecule
from ..factorizations.covariance import rotated
from ..methods.amplitudes import Amplitudes
from ..optimizer.plan import DOUBLE
from ..sides import has_amplitudes
from ..stages.budget import Budget, NotEnoughMemory
from ..stages.journal import Journal
from ..stages.natural import mp2_pass
from ..stages.setup import Setup
from ..stages.sizing.estimate import TriplesWish
from ..stages.sizing.outline import check_triples, plan_in_orbitals
from ..stages.sizing.refusals import CLOSE_STEP, too_large
from ..stages.standalone import Standalone
from .solution import Solution

LESS_MEMORY = "Natural orbitals for (T), with natural=4e-5 (--triples-natural 4e-5), need less."


class Part(NamedTuple):
    """The orbitals of one evaluation of the triples."""

    columns: dict[Space, np.ndarray]
    """Each side has semicanonical orbitals here, as columns in the working ones."""
    fragment: int | None = None
    """The evaluation is for the fragment with this number, or else for the whole molecule."""
    is_the_fragment: bool = False
    """Whether the orbitals are that fragment's own, so that its amplitudes serve as they are."""

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of orbitals on each side."""
        return tuple(matrix.shape[1] for matrix in self.columns.values())


def triples_correction(solution: Solution, wish: TriplesWish, max_memory: float, journal: Journal) -> float:
    """Return (T) from the amplitudes of a run, within the memory that the process has left of `max_memory`."""
    setup = solution.setup
    model = solution.system.plans.model
    check_triples(model)
    is_bare = all(isinstance(x, AVAS) and x.natural is None for x in setup.orbitals.partition.fragments)
    if is_bare and setup.fragments.counts != (tuple(setup.whole_sizes[space] for space in model.method.sides),):
        journal.warn(
            "(T) is not worth having on a bare valence fragment, or on none: the error of the doubles is larger. "
            "Add natural orbitals, with natural=1e-4 or --natural 1e-4."
        )

    def planned_parts(budget: Budget) -> list[Part]:
        parts = [part for part in parts_of(setup, wish, budget) if has_amplitudes(part.sizes)]
        for part in parts:
            plan_in_orbitals("triples", model, part.sizes, budget)
        return parts

    budget = Budget.read(max_memory, setup.runner.backend, setup.budget.price, setup.runner.cluster)
    total = 0.0
    with journal.progress("(T)"):
        try:
            parts = planned_parts(budget)
        except NotEnoughMemory as error:
            advice = LESS_MEMORY if wish == TriplesWish() and not model.is_local else ""
            raise too_large(error, planned_parts, budget, None, CLOSE_STEP, advice) from None
        progress = partial(_show_progress, journal, set())
        for part in parts:
            sizes = (f"{space} = {size}" for space, size in zip(part.columns, part.sizes, strict=True))
            journal.log.info("(T) in %s", ", ".join(sizes))
            total += energy_in(part, "triples", solution, budget, progress)
    journal.log.note("MPCC(T) correction = %.12f", total)
    return total


def _show_progress(journal: Journal, logged_tenths: set[int], done: float) -> None:
    journal.status(f"(T): {done:.0%}")
    if int(10 * done) not in logged_tenths:
        logged_tenths.add(int(10 * done))
        journal.log.info("(T): %.0f%% of a loop done", 100 * done)


def parts_of(setup: Setup, wish: TriplesWish, budget: Budget) -> list[Part]:
    """Return the orbitals of each evaluation: one for each fragment if the triples are local, or else a single one."""
    orbitals = setup.orbitals
    every = {space: np.eye(setup.sizes[space]) for space in setup.method.sides}

    def densities_of(occupied: Sequence[np.ndarray]) -> list[np.ndarray]:
        options = replace(setup.options, domain=None)
        with setup.runner.timing("natural_orbitals"):
            found = mp2_pass(
                setup.reference, orbitals.partition, setup.integrals, [occupied], options, budget, setup.runner
            )
        return found.densities[0]

    if not (wish.fragment_only or setup.options.energy == "local"):
        spans = of_molecule(orbitals, wish.natural, densities_of) if wish.natural else list(every.values())
        return [Part(_semicanonical(setup, spans))]
    parts = []
    for number in range(len(setup.fragments)):
        if wish.natural is None:
            # A fragment's working orbitals are semicanonical already.
            columns = {space: x[setup.fragments.where(number, [space])].T for space, x in every.items()}
            parts.append(Part(columns, number, is_the_fragment=True))
        else:
            parts.append(Part(_semicanonical(setup, of_fragment(orbitals, number, wish.natural, densities_of)), number))
    return parts


def _semicanonical(setup: Setup, spans: Sequence[np.ndarray]) -> dict[Space, np.ndarray]:
    """Return the orbitals that make f diagonal within the given vectors of each side."""
    columns = {}
    for (space, side), vectors in zip(setup.method.sides.items(), spans, strict=True):
        columns[space] = vectors @ np.linalg.eigh(vectors.T @ setup.orbitals.fock(2 * side.key) @ vectors)[1]
    return columns


def energy_in(
    part: Part, name: str, solution: Solution, budget: Budget, progress: Callable[[float], None] | None = None
) -> float:
    """Return the energy that the stage of this name gives in a part's orbitals."""
    if not has_amplitudes(part.sizes):
        return 0.0
    setup = solution.setup
    orbitals = setup.orbitals
    planned = plan_in_orbitals(name, solution.system.plans.model, part.sizes, budget)
    method = planned.method
    arrays: dict[Any, Any] = {}
    if any(tensor in planned.plan.inputs for tensor in method.tensors.values()):
        arrays |= _amplitudes_in(part, solution, budget).keyed(method.tensors)
    if part.fragment is not None:
        for channel, side in zip(method.channels, orbitals.partition.occupied, strict=True):
            counted = part.columns[channel.occupied.whole].T @ orbitals.counted(side, part.fragment)
            arrays[channel.occupied.projector] = counted @ counted.T
    system = solution.system
    for factor in (x for x in system.plans.model.factors if x in planned.plan.inputs):
        arrays[factor] = rotated(system.arrays[factor], factor.spaces, part.columns)
    coefficients = {x.key: orbitals.coefficients[x.key] @ part.columns[space] for space, x in method.sides.items()}
    stage = Standalone(planned, setup.runner, budget)
    arrays |= stage.hamiltonian(setup.reference, setup.integrals, coefficients)
    return float(stage.run(arrays, progress)["energy"])


def _amplitudes_in(part: Part, solution: Solution, budget: Budget) -> Amplitudes:
    """Return the singles and the doubles in a part's orbitals."""
    system = solution.system
    if part.is_the_fragment:
        assert part.fragment is not None
        return system.fragments.part(solution.amplitudes, part.fragment)
    doubles = solution.doubles({space: x.T for space, x in part.columns.items()}, budget.free_bytes)
    if system.precision != DOUBLE:
        doubles = doubles.map(np.float32)
    singles = system.method.singles.items()
    return doubles | {name: rotated(solution.amplitudes[name], x.tensor.spaces, part.columns) for name, x in singles}
