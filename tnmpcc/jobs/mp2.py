"""MP2 without tiles, as the limit needs it in the larger bases."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from ..chemistry.auxiliary import auxiliary_molecule
from ..chemistry.description import basis_in_words
from ..chemistry.orbitals.working import drives_singles
from ..executor.dask.cluster import Cluster
from ..sides import into_sides
from ..solvers.calculation import environment_alone
from ..stages.budget import NotEnoughMemory
from ..stages.journal import Journal
from ..stages.mean_field import budget_of, reference_of, without_fragments
from ..stages.natural import mp2_energy
from ..stages.options import Options
from ..stages.sizing import refusals
from ..stages.sizing.dimensions import Dimensions, Sizing
from ..stages.sizing.estimate import Counts, Lean
from ..tiles.settings import with_usual_tolerances


def options_for(of_tiles: Options, auxbasis: Any = None) -> Options:
    """Return the options of MP2 alone, from those of the tiles."""
    return replace(with_usual_tolerances(of_tiles), domain=0, auxbasis=auxbasis)


def correlation_energy(mf: Any, options: Options, journal: Journal, cluster: Cluster | None) -> float:
    """Return the energy that tiles count their gains from. On ROHF it has singles too."""
    reference = reference_of(mf, auxiliary_molecule(mf.mol, options.auxbasis, journal.warn), options, journal)
    partition = without_fragments(reference)
    budget = budget_of(reference, partition, options, cluster)

    def show(done: float) -> None:
        journal.status(f"MP2 in {basis_in_words(mf.mol)}: {done:.0%}")

    try:
        if not partition.is_empty and drives_singles(reference, partition):
            return environment_alone(reference, options, budget, cluster)["energy"]
        return mp2_energy(reference, options, budget, cluster, show)
    except NotEnoughMemory as error:
        raise refusals.too_large_as_estimated(error, partial(sizing, mf, options), options, budget, mf) from None


def sizing(mf: Any, options: Options, lean: Lean) -> Sizing:
    """Return the sizing of MP2's pass, which is followed by the smallest iterations that there can be."""
    counts = Counts.of(mf, options)
    whole = counts.whole(lean)
    one_pair = into_sides((1, 0) for _ in counts.channels)
    smallest = Dimensions(tuple(min(count, 1) for count in whole.orbitals), auxiliary=1)
    return Sizing(smallest, replace(whole, fragments=(one_pair,)), solves_whole_singles=counts.has_singles)


def refuse_early(mf: Any, options: Options) -> None:
    """Refuse an SCF and an MP2 that cannot fit."""
    refusals.refuse_early(mf, partial(sizing, mf, options), options, f"That is for MP2 in {basis_in_words(mf.mol)}.")
