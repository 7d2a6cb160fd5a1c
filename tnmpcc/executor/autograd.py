"""A plan as a function that PyTorch can differentiate. Its backward pass is the plan's own adjoint.

That is a plan too, so only the inputs are kept from the forward pass, and higher derivatives follow by themselves.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch

from ..algebra import Tensor
from ..algebra.definitions import dependencies
from ..algebra.expressions import indices_of
from ..errors import NetworkError
from ..optimizer import DoesNotFit, Plan, adjoint
from ..optimizer.adjoints import by_phase
from .kinds import is_tensor, is_tracked


class _Adjoint(NamedTuple):
    executor: Any
    weights: list[Tensor]
    """The executor takes the slope by each output of the phase under these tensors."""
    by: list[Tensor]
    """The executor gives the slopes by these inputs, in this order."""


class Adjoints:
    """The adjoints of a plan's phases, each of which is planned when a backward pass first needs it."""

    def __init__(self, plan: Plan, executor_for: Callable[[Plan], Any]):
        self._plan = plan
        self._executor_for = executor_for
        self._planned: dict[tuple, _Adjoint] = {}

    def attach(self, phase: int, arrays: Mapping[Any, Any], outputs: list[Any]) -> list[Any]:
        """Return the outputs of a phase as results that PyTorch can trace back to the arrays of the plan's inputs."""
        read = dependencies(request.tensor for request in self._plan.phases[phase].requests)
        keys = [key for key, array in arrays.items() if is_tensor(array) and getattr(key, "tensor", key) in read]
        by = tuple(key for key in keys if is_tracked(arrays[key]))
        if not by:
            return outputs
        if blocks := [key for key in by if not isinstance(key, Tensor)]:
            raise NetworkError(f"there is no gradient by the block {blocks[0]}. Plan with the whole tensor instead.")
        others = {key: array for key, array in arrays.items() if key not in keys}

        def pull_back(inputs: Sequence[Any], weights: Sequence[Any]) -> list[Any]:
            backward = self._adjoint(phase, by)
            given = others | dict(zip([*keys, *backward.weights], [*inputs, *weights], strict=True))
            slopes = dict(zip(backward.by, backward.executor.run(given), strict=True))
            return [slopes.get(key) for key in keys]

        return list(_Phase.apply(pull_back, outputs, *(arrays[key] for key in keys)))

    def _adjoint(self, phase: int, by: tuple[Tensor, ...]) -> _Adjoint:
        if (phase, by) not in self._planned:
            self._planned[phase, by] = self._plan_adjoint(phase, by)
        return self._planned[phase, by]

    def _plan_adjoint(self, phase: int, by: tuple[Tensor, ...]) -> _Adjoint:
        """Plan the adjoint of one phase within the plan's own cap, or else as small as it can be."""
        plan = self._plan
        weights = [
            Tensor(f"d{request.tensor.name}", [i.space for i in indices_of([request])]) if number == phase else None
            for number, own in enumerate(plan.phases)
            for request in own.requests
        ]
        try:
            backward = adjoint(plan, by, weights=weights, max_bytes=plan.working_bytes + plan.spare_bytes)
        except DoesNotFit as error:
            backward = error.smallest
        order = [tensor for tensors in by_phase(plan, by) for tensor in tensors]
        return _Adjoint(self._executor_for(backward), [weight for weight in weights if weight], order)


class _Phase(torch.autograd.Function):
    """The node that joins a phase's outputs, which are computed already, to its inputs."""

    @staticmethod
    def forward(ctx: Any, pull_back: Callable, outputs: list[Any], *inputs: Any) -> tuple:
        ctx.pull_back = pull_back
        ctx.save_for_backward(*inputs)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *weights: Any) -> tuple:
        return None, None, *ctx.pull_back(ctx.saved_tensors, weights)
