"""A stage that runs outside the iterations, on integrals in semicanonical orbitals of its own."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..chemistry.direct import DirectIntegrals, Wanted
from ..chemistry.orbitals.working import WorkingOrbitals
from ..methods.amplitudes import Amplitudes
from .model import Model
from .plans.memory import MB, held_bytes, plan_alone, spare_bytes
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

    def hamiltonian(
        self, orbitals: WorkingOrbitals, direct: DirectIntegrals, coefficients: Mapping[str, np.ndarray]
    ) -> dict:
        """The orbital energies and the blocks of f and J that the stage reads, with any constants of its own."""
        method, plan = self.planned.method, self.planned.plan
        arrays: dict[Any, Any] = {x: orbitals.fock(name, coefficients) for name, x in method.fock_blocks.items()}
        arrays |= {side.energies: arrays[method.bare_fock[x]].diagonal() for x, side in method.sides.items()}
        direct = replace(direct, spare_bytes=spare_bytes(self.max_memory))
        read = {name: tensor for name, tensor in method.integrals.items() if tensor in plan.inputs}
        dtype = f"f{plan.entry_bytes}"
        wanted = [Wanted(coefficients[x[0]], coefficients[x[1]], dtype, y in plan.streamed) for x, y in read.items()]
        arrays |= zip(read.values(), direct.blocks(wanted), strict=True)
        own_arrays = self.planned.stage.own_arrays
        return arrays | dict(own_arrays(plan.sizes.lengths) if own_arrays else {})

    def run(self, arrays: Arrays, progress: Callable[[float], None] | None = None) -> Amplitudes:
        try:
            return self.runner.bind(self.planned, arrays).start(progress=progress)(arrays)[0]
        finally:
            self.runner.workspace.release()
