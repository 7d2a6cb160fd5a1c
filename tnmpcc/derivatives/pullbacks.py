"""A stage's adjoint, planned within the memory that is left and bound to a calculation's arrays."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import Any, NamedTuple

from ..algebra import Tensor
from ..errors import MemoryLimitError
from ..methods.amplitudes import Amplitudes
from ..methods.method import Stage
from ..optimizer import DoesNotFit, adjoint
from ..optimizer.adjoints import by_phase
from ..stages.model import Model
from ..stages.plans.memory import MB, held_bytes
from ..stages.plans.reuse import kept
from ..stages.plans.stage import Planned, plan_stage
from ..stages.runner import Arrays, BoundStage, Runner

ORDERING_SHARE = 0.4
"""A stage is ordered for this part of the memory, since its adjoint holds a slope beside each of its tensors."""


class Adjoint(NamedTuple):
    forward: Planned
    backward: Planned
    weights: list[list[dict[Any, Tensor]]]
    """Each of the stage's outputs has a tensor for its weight here, by phase and group."""


@dataclass
class Differentiator:
    model: Model
    runner: Runner
    max_memory: float

    @property
    def room(self) -> float:
        return self.max_memory * MB - held_bytes() - self.model.solver_bytes

    def planned(self, stage: Stage) -> Planned:
        return self._kept(stage, lambda: plan_stage(self.model, stage, ORDERING_SHARE * self.room), lambda _: True)

    def pullback(self, name: str, stage: Stage, by: Sequence[Tensor], arrays: Arrays, repeats: int = 1) -> Pullback:
        """The slopes are also by whatever the stage reads of a spectrum. The name is for the profile."""
        self.runner.workspace.release()
        make, room = lambda: self._adjoint(name, self.planned(stage), by, repeats), self.room
        found = self._kept((name, stage, *by), make, lambda x: x.backward.plan.working_bytes <= room)
        layout = found.forward.layout
        return Pullback(found, self.runner.bind(found.backward, arrays if layout is None else layout.for_plan(arrays)))

    def _kept(self, what: Hashable, make: Callable[[], Any], fits: Callable[[Any], bool]) -> Any:
        """A plan serves only the method whose tensors it names. Reused plans of the energy bring that method along."""
        model = self.model
        return kept((what, model.method, model.sizes[model.method.quadrature], self.max_memory), model, make, fits)

    def _adjoint(self, name: str, forward: Planned, by: Sequence[Tensor], repeats: int) -> Adjoint:
        method, plan = forward.method, forward.plan
        energies = [side.energies for side in method.sides.values() if side.energies in plan.inputs]
        exponentials = [side.exponentials for side in method.sides.values() if side.exponentials in plan.inputs]
        stacks = method.stacked_multipliers if self.model.fragments.is_stacked else {}
        declared = {stacks.get(x, x): x for x in (*by, *energies, *exponentials)}
        requests = (request for phase in plan.phases for request in phase.requests)
        weights = [Tensor(f"λ_{x.tensor}", x.spaces, **x.tensor.symmetries_over(x.spaces)) for x in requests]
        options: dict[str, Any] = {"eigenvalues": energies, "constants": plan.inputs, "repeats": repeats}
        try:
            backward = adjoint(plan, list(declared), weights=weights, max_bytes=self.room, **options)
        except DoesNotFit as error:
            raise too_little_memory(self.max_memory, error.smallest.working_bytes - self.room) from None
        outputs = [[{declared[x]: declared[x].whole for x in phase}] for phase in by_phase(plan, list(declared))]
        planned = replace(forward, stage=replace(forward.stage, name=name), plan=backward, outputs=outputs)
        left = iter(weights)
        return Adjoint(forward, planned, [[{key: next(left) for key in x} for x in phase] for phase in forward.outputs])


def too_little_memory(max_memory: float, missing_bytes: float) -> MemoryLimitError:
    needed = ceil(max_memory + 1.1 * missing_bytes / MB) + 20
    return MemoryLimitError(
        f"the derivatives need max_memory={needed} MB or more, not {max_memory:g}: they hold the three-index integrals "
        "and their densities in memory. The energy is kept, so raise max_memory and ask again.",
        needed,
    )


class Pullback(NamedTuple):
    adjoint: Adjoint
    bound: BoundStage

    def start(self) -> Callable[[Sequence[Mapping]], Amplitudes]:
        """The function takes the weights of one phase's groups of outputs, the last phase first, and gives slopes."""
        forward, advance = self.adjoint.forward, self.bound.start()
        phases = zip(forward.outputs[::-1], self.adjoint.weights[::-1], strict=True)

        def pull(groups: Sequence[Mapping]) -> Amplitudes:
            arrays = {}
            for outputs, weights, given in zip(*next(phases), groups, strict=True):
                for key, array in given.items():
                    if isinstance(array, Amplitudes) and forward.layout is not None:
                        array = forward.layout.joined(array, outputs[key].spaces)
                    arrays[weights[key]] = array
            return advance(arrays)[0]

        return pull
