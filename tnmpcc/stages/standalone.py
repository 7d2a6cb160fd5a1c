"""A stage that runs outside the iterations, on integrals in semicanonical orbitals of its own."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..chemistry.direct import DirectIntegrals, Wanted
from ..chemistry.reference import Reference
from ..methods.amplitudes import Amplitudes
from .budget import Budget
from .plans.stage import Planned
from .runner import Arrays, Runner


@dataclass(frozen=True)
class Standalone:
    """A planned stage, with the budget that it was planned in."""

    planned: Planned
    runner: Runner
    budget: Budget

    def hamiltonian(
        self, reference: Reference, integrals: DirectIntegrals, coefficients: Mapping[str, np.ndarray]
    ) -> dict[Any, Any]:
        """Return the orbital energies and the blocks of f and J that the stage reads, with any constants of its own."""
        method = self.planned.method
        plan = self.planned.plan
        arrays: dict[Any, Any] = {x: reference.fock_block(name, coefficients) for name, x in method.fock_blocks.items()}
        for space, side in method.sides.items():
            arrays[side.energies] = arrays[method.bare_fock[space]].diagonal()

        wanted = {}
        for name, tensor in method.integrals.items():
            if tensor in plan.inputs:
                left, right = (coefficients[key] for key in name)
                wanted[tensor] = Wanted(left, right, f"f{plan.entry_bytes}", on_disk=tensor in plan.streamed)
        metric_bytes = integrals.metric.inverse_root.nbytes
        spare_bytes = self.budget.free_bytes - plan.input_bytes - metric_bytes
        arrays |= zip(wanted, integrals.within(spare_bytes).blocks(list(wanted.values())), strict=True)

        own_arrays = self.planned.stage.own_arrays
        return arrays | dict(own_arrays(plan.sizes.lengths) if own_arrays else {})

    def run(self, arrays: Arrays, progress: Callable[[float], None] | None = None) -> Amplitudes:
        """Return the stage's outputs. `progress` is told which part of a loop is done."""
        try:
            return self.runner.bind(self.planned, arrays).start(progress=progress)(arrays)[0]
        finally:
            self.runner.workspace.release()
