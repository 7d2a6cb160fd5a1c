"""What a tiled calculation will cost, from the molecule alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra import Space
from ..analysis.report import report
from ..chemistry import meanfield
from ..chemistry.auxiliary import auxiliary_molecule
from ..chemistry.orbitals import guesses
from ..chemistry.orbitals.avas import AtomicOrbitals
from ..chemistry.orbitals.fragments import AVAS
from ..chemistry.orbitals.frozen import correlated_masks
from ..chemistry.orbitals.partition import has_amplitudes
from ..errors import InputError, MemoryLimitError
from ..factorizations import DF
from ..factorizations.laplace import quadrature_for
from ..methods.equations import working_method
from ..methods.fragments import Fragments
from ..reports import CostReport
from ..stages.model import Model, sizes_of
from ..stages.options import Options
from ..stages.plans.memory import MB, held_bytes, plan_alone, plan_within
from ..stages.plans.stage import Planned
from ..stages.policy import Policy
from ..stages.setup import in_storage_precision
from .densities import plan_densities
from .scheduling import BATCH_SHARE, too_little_memory
from .settings import Settings
from .triples import COARSER

Choice = Callable[[np.ndarray], np.ndarray]
"""A choice takes the sizes of all tiles, and returns those of one."""


def _typical(sizes: np.ndarray) -> np.ndarray:
    """A tile of the mean cost, which is of the sixth degree in its sizes."""
    return np.mean(sizes.astype(float) ** 6, axis=0) ** (1 / 6)


def _largest(sizes: np.ndarray) -> np.ndarray:
    return sizes.max(axis=0)


class Estimate:
    def __init__(self, mf: Any, settings: Settings, options: Options):
        mol, is_open = mf.mol, meanfield.is_open(mf)
        self._mol, self._settings, self._options = mol, settings, options
        self._method = working_method(None, None, is_open=is_open)
        self._auxiliary = int(auxiliary_molecule(mol, options.auxbasis, lambda told_by_the_run: None).nao)
        is_filled = np.arange(mol.nao) < np.array(mol.nelec[: 1 + is_open])[:, None]
        masks = zip(correlated_masks(options.frozen, is_filled), is_filled, strict=True)
        self._orbitals = [int((mask & side).sum()) for mask, filled in masks for side in (filled, ~filled)]
        self._own = [len(AtomicOrbitals(mol, AVAS(group)).functions) for group in settings.groups]
        self._policy = Policy(options.conv_tol, options.conv_tol_normt)

    @cached_property
    def _points(self) -> int:
        """The number of points in the Laplace quadrature, which is the same for the molecule and for every tile."""
        energies = guesses.orbital_energy_limits(self._mol, bool(self._options.frozen))
        return len(quadrature_for(energies, self._policy.quadrature_tolerance))

    def _model(self, counts: Sequence[int], orbitals: Sequence[int], auxiliary: int) -> Model:
        method = self._method
        fragments = Fragments(method, (tuple(counts),))
        sizes = sizes_of(fragments, orbitals, auxiliary)
        sizes[method.quadrature] = self._points
        return Model.of(fragments, sizes, dict.fromkeys(method.integrals, DF()), is_local=True, has_domain=True)

    def densities(self) -> tuple[Planned, int] | None:
        """The plan of MP2's pass, and the number of its slices. It is refused if it cannot fit."""
        if not has_amplitudes(self._orbitals):
            return None
        whole = self._model([0] * len(self._orbitals), self._orbitals, self._auxiliary)
        own = [[min(count, occupied) for occupied in self._orbitals[::2]] for count in self._own]
        return plan_densities(whole, own, self._options.max_memory * MB - held_bytes())

    def report(self) -> CostReport:
        if not (found := self.densities()):
            raise InputError("there is nothing to correlate: no occupied or no virtual orbital is left")
        (densities, slices), count = found, len(self._own)
        peak_bytes = max(self._peak_of_tiles(), densities.plan.peak_bytes + densities.plan.output_bytes)
        whole = ", ".join(f"{x}={densities.plan.sizes[x]}" for x in (*self._method.sides, self._method.auxiliary))
        choice = (
            f"The sizes are those of a tile of the mean cost, and the runs count all {count} tiles. The stage mp2 has "
            f"the molecule's sizes, {whole}, and runs for each slice of its doubles"
        )
        model, natural = self._tile(_typical), self._settings.triples
        tile = self._report(_typical, {"estimated": [x.symbol for x in model.sizes], "choice": choice, "tiles": count})
        details = {
            name: record | {key: count * record[key] for key in ("evaluations", "hoisted_flops")}
            for name, record in tile.to_dict().items()
        }
        plans, details = tile.plans | {"mp2": densities.plan}, details | {"mp2": {"evaluations": slices}}
        if natural is not None:
            for title, (planned, runs) in self._extrapolation(model, natural).items():
                plans[title], details[title] = planned.plan, {"evaluations": count * runs}
        return CostReport(plans, details, peak_bytes)

    def _tile(self, choose: Choice) -> Model:
        fragment, domain = (list(self._above(x, choose).values()) for x in self._settings.thresholds)
        model = self._model(fragment, domain, self._fitting_size(sum(domain[:2])))
        return in_storage_precision(model, self._policy)

    def _report(self, choose: Choice, remarks: dict[str, Any] | None = None) -> CostReport:
        natural, max_memory = self._settings.triples, self._options.max_memory
        own = None if natural is None else self._above(natural, choose)
        try:
            plans = plan_within(self._tile(choose), max_memory, refuse_quickly=True)
            return report(plans, remarks, triples=natural is not None, triples_sizes=own)
        except MemoryLimitError as error:
            raise too_little_memory("a tile of the estimated size", error.needed, max_memory) from None

    def _peak_of_tiles(self) -> int:
        """The largest one runs first, beside the integrals of its whole batch."""
        room, alone = self._options.max_memory * MB - held_bytes(), self._report(_largest).peak_bytes or 0
        orbitals = self._sizes(self._settings.thresholds.domain).reshape(len(self._own), -1, 2).sum(axis=2)
        waiting = sum(8 * self._fitting_size(n) * n * (n + 1) // 2 for n in orbitals.ravel().tolist())
        return alone + int(max(min(waiting, BATCH_SHARE * room, room - alone), 0))

    def _fitting_size(self, orbitals: int) -> int:
        return guesses.fitting_size(orbitals, self._auxiliary) if self._settings.thresholds.domain else self._auxiliary

    @cached_property
    def _neighbourhoods(self) -> guesses.Neighbourhoods:
        return guesses.Neighbourhoods(self._mol, self._settings.groups)

    def _sizes(self, threshold: float) -> np.ndarray:
        """The numbers of natural orbitals, with a row for each tile and a column for each side."""
        channels = zip(self._orbitals[::2], self._orbitals[1::2], strict=True)
        return np.hstack([self._neighbourhoods.sizes(threshold, whole) for whole in channels])

    def _above(self, threshold: float, choose: Choice = _typical) -> dict[Space, int]:
        return dict(zip(self._method.sides, map(round, choose(self._sizes(threshold)).tolist()), strict=True))

    def _extrapolation(self, model: Model, natural: float) -> dict[str, tuple[Planned, int]]:
        """What a tile runs beside its (T), and how often. MP2's share is priced at the middle of its three sizes."""
        fine, coarse, domain = map(self._above, (natural, COARSER * natural, self._settings.thresholds.domain))
        if natural <= self._settings.thresholds.domain or fine in (coarse, domain):
            return {}
        room = self._options.max_memory * MB
        return {
            "coarse_triples": (plan_alone(model.resized(coarse), "triples", room), 1),
            "mp2_share": (plan_alone(model.resized(fine), "mp2_share", room), 3),
        }
