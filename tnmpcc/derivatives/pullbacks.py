"""A stage's adjoint, planned within the memory that is left and bound to a calculation's arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..algebra import Tensor
from ..errors import MemoryLimitError
from ..methods.amplitudes import Amplitudes
from ..methods.method import Stage
from ..optimizer import DoesNotFit, adjoint
from ..optimizer.adjoints import by_phase
from ..stages.budget import MARGIN, Budget
from ..stages.model import Model
from ..stages.plans.reuse import kept
from ..stages.plans.stage import Planned, plan_stage
from ..stages.runner import Arrays, BoundStage, Runner

ORDERING_SHARE = 0.4
"""A stage is ordered for this part of the memory, since its adjoint holds a slope beside each of its tensors."""


class Adjoint(NamedTuple):
    """A stage's plan, with the plan that takes slopes by its outputs back to its inputs."""

    forward: Planned
    backward: Planned
    weights: list[list[dict[Any, Tensor]]]
    """Each of the stage's outputs has a tensor for its weight here, by phase and group."""


@dataclass(frozen=True)
class Differentiator:
    """Plans the adjoints of a model's stages within a budget."""

    model: Model
    runner: Runner
    budget: Budget

    @property
    def room(self) -> float:
        """The memory for one adjoint, beside the vectors of a linear solver."""
        return self.budget.free_bytes - self.model.solver_bytes

    def less(self, taken_bytes: float) -> Differentiator:
        """Return a differentiator for the time in which something else holds so many bytes."""
        return replace(self, budget=self.budget.less(taken_bytes))

    def planned(self, stage: Stage) -> Planned:
        """Return the plan of a stage itself. It has the same order whatever is held at the moment."""
        cap = ORDERING_SHARE * (self.room + self.budget.taken_bytes)
        return kept((stage, self.model.method), self.model, cap, lambda: plan_stage(self.model, stage, cap))

    def pullback(self, name: str, stage: Stage, by: Sequence[Tensor], arrays: Arrays, repeats: int = 1) -> Pullback:
        """Return a stage's adjoint by some tensors and by what it reads of a spectrum. The name is for the profile."""
        self.runner.workspace.release()
        what = name, stage, self.model.method, *by
        found = kept(what, self.model, self.room, lambda: self._adjoint(name, self.planned(stage), by, repeats))
        layout = found.forward.layout
        return Pullback(found, self.runner.bind(found.backward, arrays if layout is None else layout.for_plan(arrays)))

    def _adjoint(self, name: str, forward: Planned, by: Sequence[Tensor], repeats: int) -> Adjoint:
        method = forward.method
        plan = forward.plan
        energies = [side.energies for side in method.sides.values() if side.energies in plan.inputs]
        exponentials = [side.exponentials for side in method.sides.values() if side.exponentials in plan.inputs]
        stacks = method.stacked_inputs if self.model.fragments.is_stacked else {}
        declared = {stacks.get(x, x): x for x in (*by, *energies, *exponentials)}
        requests = (request for phase in plan.phases for request in phase.requests)
        weights = [Tensor(f"λ_{x.tensor}", x.spaces, **x.tensor.symmetries_over(x.spaces)) for x in requests]
        options: dict[str, Any] = {"eigenvalues": energies, "constants": plan.inputs, "repeats": repeats}
        try:
            backward = adjoint(plan, list(declared), weights=weights, max_bytes=self.room, **options)
        except DoesNotFit as error:
            raise too_little_memory(self.budget, error.smallest.working_bytes - self.room) from None
        outputs = [[{declared[x]: declared[x].whole for x in phase}] for phase in by_phase(plan, list(declared))]
        planned = replace(forward, stage=replace(forward.stage, name=name), plan=backward, outputs=outputs)
        left = iter(weights)
        return Adjoint(forward, planned, [[{key: next(left) for key in x} for x in phase] for phase in forward.outputs])


def too_little_memory(budget: Budget, missing_bytes: float) -> MemoryLimitError:
    """Return the refusal of a derivative that lacks so many bytes."""
    needed = budget.raised_by(1.1 * missing_bytes + 2 * MARGIN).max_memory
    return MemoryLimitError(
        f"the derivatives need max_memory={needed} MB or more, not {budget.max_memory:g}: they hold the three-index "
        "integrals and their densities in memory. The energy is kept, so raise max_memory and ask again.",
        needed,
    )


class Pullback(NamedTuple):
    """An adjoint that is bound to its arrays."""

    adjoint: Adjoint
    bound: BoundStage

    def start(self) -> Callable[[Sequence[Mapping]], Amplitudes]:
        """Return a function that takes the weights of one phase's outputs, the last phase first, and gives slopes."""
        forward = self.adjoint.forward
        advance = self.bound.start()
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
