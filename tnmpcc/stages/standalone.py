"""A stage that runs outside the iterations, on integrals in semicanonical orbitals of its own."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..chemistry.auxiliary import Metric
from ..chemistry.direct import DirectIntegrals
from ..chemistry.orbitals.working import WorkingOrbitals
from ..methods.amplitudes import Amplitudes
from .model import Model
from .plans.memory import MB, held_bytes, plan_alone
from .plans.stage import Planned
from .runner import Arrays, Runner


@dataclass
class Standalone:
    planned: Planned
    runner: Runner
    max_memory: float

    @classmethod
    def within(cls, name: str, model: Model, runner: Runner, max_memory: float) -> Standalone:
        """Planned for what is left of that memory."""
        room = model.worker_bytes if model.workers else max_memory * MB - held_bytes()
        return cls(plan_alone(model, name, room), runner, max_memory)

    def hamiltonian(self, orbitals: WorkingOrbitals, metric: Metric, coefficients: Mapping[str, np.ndarray]) -> dict:
        """The orbital energies and the blocks of f and J that the stage reads, with any constants of its own."""
        method, plan, fock = self.planned.method, self.planned.plan, orbitals.fock_and_energy[0]
        arrays: dict[Any, Any] = {}
        for name, tensor in method.fock_blocks.items():
            arrays[tensor] = coefficients[name[0]].T @ fock @ coefficients[name[1]]
        arrays |= {side.energies: arrays[method.bare_fock[x]].diagonal() for x, side in method.sides.items()}
        spare_bytes = max((self.max_memory * MB - held_bytes()) / 2, 6 * MB)
        direct = DirectIntegrals(orbitals.mol, orbitals.auxmol, metric, self.runner.cluster, spare_bytes)
        sides = {
            x: (coefficients[name[0]], coefficients[name[1]])
            for name, x in method.integrals.items()
            if x in plan.inputs
        }
        arrays |= zip(sides, direct.blocks(list(sides.values()), f"f{plan.entry_bytes}"), strict=True)
        own_arrays = self.planned.stage.own_arrays
        return arrays | dict(own_arrays(plan.sizes.lengths) if own_arrays else {})

    def run(self, arrays: Arrays, progress: Callable[[float], None] | None = None) -> Amplitudes:
        try:
            return self.runner.bind(self.planned, arrays).start(progress=progress)(arrays)[0]
        finally:
            self.runner.workspace.release()
