"""The sizes of a tiled calculation and what it will cost, from the molecule alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import Any

import numpy as np

from ..analysis.report import budget_of_report, report
from ..chemistry import compression
from ..chemistry.orbitals import guesses
from ..chemistry.orbitals.avas import AtomicOrbitals
from ..chemistry.orbitals.fragments import AVAS
from ..errors import InputError
from ..reports import CostReport
from ..sides import has_amplitudes, into_channels, into_sides
from ..stages.budget import Budget
from ..stages.options import Options
from ..stages.plans.stage import Planned
from ..stages.sizing.dimensions import Dimensions, Sizing, bytes_kept
from ..stages.sizing.estimate import Counts, Lean
from ..stages.sizing.outline import Outline, after_orbitals, ample_bytes, outline, plan_in_orbitals
from ..stages.sizing.refusals import budget_for, refuse_early
from .domains import TileInput, input_bytes
from .groups import Group
from .scheduling import Shares, tiles_at_once
from .settings import Settings
from .tile import CommonInput
from .triples import COARSER

LESS_MEMORY = 'Higher thresholds, such as those of accuracy="loose" (--accuracy loose), need less.'
MANY_POINTS = 14
"""A tile's quadrature seldom has more points than this."""

Pick = Callable[[np.ndarray], np.ndarray]
"""Such a function takes the sizes of all tiles, with a row for each, and returns those of one tile."""


def _typical(sizes: np.ndarray) -> np.ndarray:
    """Return the sizes of a tile of the mean cost, which is of the sixth degree in them."""
    return np.mean(sizes.astype(float) ** 6, axis=0) ** (1 / 6)


def _largest(sizes: np.ndarray) -> np.ndarray:
    return sizes.max(axis=0)


def largest_of(tiles: Sequence[TileInput], common: CommonInput) -> Sizing:
    """Return the sizing of a tile that is as large in every way as any of these, whose domains are known."""
    orbitals = tuple(_largest(np.array([tile.partition.sizes for tile in tiles])).tolist())
    fragment = tuple(_largest(np.array([tile.partition.counts[0] for tile in tiles])).tolist())
    fitting = max(int(tile.domain.fitting_molecule(common.reference.auxmol).nao) for tile in tiles)
    dimensions = Dimensions(orbitals, fitting, (fragment,), MANY_POINTS)
    triples = None
    if common.triples is not None:
        triples = fragment if common.triples >= common.thresholds.natural else orbitals
    return Sizing(dimensions, kept_bytes=bytes_kept(dimensions, dimensions), triples=triples)


def ample_for_a_tile(sizing: Sizing, options: Options) -> float:
    """Return a memory in which a tile fits with ease, in the precision that a large one has."""
    return ample_bytes(replace(sizing, densities=None), options.policy.storage(inf, needs_double=False))


@dataclass(frozen=True)
class Estimate:
    """The tiles of a molecule, before any SCF."""

    counts: Counts
    settings: Settings

    def largest(self, lean: Lean) -> Sizing:
        """Return the sizing of MP2's pass and of the largest tile."""
        return self._sizing(_largest, lean)

    def refuse_early(self, client: Any) -> None:
        """Refuse a run that cannot fit in this process, which with a Dask client has only the SCF to do."""
        refuse_early(self.counts.mf, self.largest, replace(self.counts.options, client=client), LESS_MEMORY)

    def report(self, *, may_raise_cap: bool = False) -> CostReport:
        """Return the costs of MP2's pass and of all tiles, each taken to be of the mean cost."""
        options = self.counts.options
        if not has_amplitudes(into_sides(self.counts.channels)):
            raise InputError("there is nothing to correlate: no occupied or no virtual orbital is left")
        sizing = self._sizing(_typical, Lean.LIKELY)
        budget = budget_of_report(self.counts.mf, self.largest, options, budget_for(sizing, options), may_raise_cap)
        planned = outline(sizing, options, budget)
        assert planned.densities
        count = len(self._groups)
        model = planned.iterations.model
        whole = ", ".join(
            f"{x}={planned.densities.plan.sizes[x]}" for x in (*model.method.sides, model.method.auxiliary)
        )
        choice = (
            f"The sizes are those of a tile of the mean cost, and the runs count all {count} tiles. The stage mp2 has "
            f"the molecule's sizes, {whole}"
        )
        remarks = {"estimated": [space.symbol for space in model.sizes], "choice": choice, "tiles": count}
        tile = report(planned._replace(densities=None), remarks)
        plans = tile.plans | {"mp2": planned.densities.plan}
        details = {}
        for name, record in tile.to_dict().items():
            details[name] = record | {key: count * record[key] for key in ("evaluations", "hoisted_flops")}
        for name, (stage, runs) in self._extrapolation(planned, budget).items():
            plans[name] = stage.plan
            details[name] = {"evaluations": count * runs}
        return CostReport(plans, details, self._peak_bytes(budget))

    def _sizing(self, pick: Pick, lean: Lean) -> Sizing:
        counts = self.counts
        thresholds = self.settings.thresholds
        tile = counts.in_domain(
            self._above(thresholds.domain, pick, lean), [self._above(thresholds.natural, pick, lean)], lean
        )
        if thresholds.auxiliary:
            functions = guesses.fitting_size(max(tile.in_channels), tile.auxiliary, thresholds.auxiliary)
            tile = replace(tile, auxiliary=functions)
        paired = (into_sides((min(own, sides.occupied), 0) for sides in counts.channels) for own in self._own_orbitals)
        whole = replace(counts.whole(lean), fragments=tuple(paired))
        inputs = len(self._groups) * input_bytes(counts.mf.mol.nao, tile.orbitals)
        kept_bytes = inputs + bytes_kept(replace(tile, auxiliary=whole.auxiliary), tile)
        triples = (
            None
            if self.settings.triples is None
            else self._above(max(self.settings.triples, thresholds.domain), pick, lean)
        )
        return Sizing(tile, whole, kept_bytes, counts.has_singles, triples)

    def _peak_bytes(self, budget: Budget) -> int:
        """Return the most memory that the run adds. The largest tile runs first, beside the integrals of its batch."""
        options = self.counts.options
        sizing = self.largest(Lean.LIKELY)
        planned = outline(sizing, options, budget)
        alone: float = report(planned._replace(densities=None)).peak_bytes or 0
        alone += budget.free_bytes - after_orbitals(sizing, options, budget).free_bytes
        tables = 0
        for orbitals in self._sizes(self.settings.thresholds.domain).tolist():
            domain = self.counts.in_domain(orbitals, [], Lean.LIKELY)
            tables += compression.held_bytes(domain.auxiliary, domain.in_channels)
        shares = Shares.shared(budget, ample_for_a_tile(sizing, options), tiles_at_once(budget, len(self._groups)))
        in_tiles = min(shares.at_once * alone + min(tables, shares.batch_bytes), budget.free_bytes)
        return int(max(in_tiles, planned.densities.plan.peak_bytes if planned.densities else 0))

    def _extrapolation(self, planned: Outline, budget: Budget) -> dict[str, tuple[Planned, int]]:
        """Return what a tile runs beside its (T), and how often. MP2's share is priced at the middle of its sizes."""
        natural = self.settings.triples
        threshold = self.settings.thresholds.domain
        if natural is None or natural <= threshold:
            return {}
        fine, coarse, domain = (self._above(x, _typical, Lean.LIKELY) for x in (natural, COARSER * natural, threshold))
        if fine in (coarse, domain):
            return {}
        model = planned.iterations.model
        return {
            "coarse_triples": (plan_in_orbitals("triples", model, coarse, budget), 1),
            "mp2_share": (plan_in_orbitals("mp2_share", model, fine, budget), 3),
        }

    @property
    def _groups(self) -> list[Group]:
        """The atoms of each tile that is to be solved."""
        return [self.settings.groups[number] for number in self.settings.wanted]

    @cached_property
    def _own_orbitals(self) -> list[int]:
        """The most occupied orbitals that each tile's weight can reach."""
        return [self.counts.own_orbitals(AtomicOrbitals(self.counts.mf.mol, AVAS(x))) for x in self._groups]

    @cached_property
    def _neighbourhoods(self) -> guesses.Neighbourhoods:
        return guesses.Neighbourhoods(self.counts.mf.mol, self._groups, frozen_core=self.counts.has_frozen_core)

    def _sizes(self, threshold: float) -> np.ndarray:
        """Return the numbers of natural orbitals, with a row for each tile and a column for each side."""
        return np.hstack([self._neighbourhoods.sizes(threshold, (x.occupied, x.virtual)) for x in self.counts.channels])

    def _above(self, threshold: float, pick: Pick, lean: Lean) -> tuple[int, ...]:
        """Return the numbers of one tile's natural orbitals above a threshold, on each side."""
        if not threshold:
            return into_sides(self.counts.channels)
        return into_sides(map(lean.of, into_channels(pick(self._sizes(threshold)).tolist()), self.counts.channels))
