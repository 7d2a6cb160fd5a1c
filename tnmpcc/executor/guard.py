"""What stands between a user's arrays and a plan that relies on their being as declared."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..algebra import Definition, Sizes, Tensor
from ..algebra.permutations import Permutation
from ..errors import NetworkError
from ..optimizer import DoesNotFit, Plan, optimize
from .backends import Backend
from .validation import ASYMMETRY, check_symmetry, checked_input, fingerprints, symmetry_probe, unproven_symmetries


class Guard:
    """`executor_for` makes an executor without a guard, for the plans that test a formula."""

    def __init__(self, plan: Plan, executor_for: Callable[[Plan], Any]):
        self._plan = plan
        self._executor_for = executor_for
        self._constants: dict[Any, Any] = {}
        self._fingerprints: dict[Any, tuple[np.ndarray, float]] = {}
        self._unproven = unproven_symmetries([request.tensor for phase in plan.phases for request in phase.requests])

    def check_arrays(self, arrays: Mapping[Any, Any], checked: dict[Any, Any], backend: Backend) -> dict[Any, Any]:
        """Check an evaluation's new arrays, and that those which were checked before are unchanged."""
        plan = self._plan
        new = {}
        for tensor, key in plan.inputs.items():
            if key in arrays and key not in checked:
                array = new[key] = checked_input(tensor, arrays[key], plan, backend, lazy=tensor in plan.streamed)
                if key not in self._constants:
                    check_symmetry(tensor, array)
                if tensor in plan.constants:
                    self._check_constant(tensor, key, array)
        return checked | new

    def _check_constant(self, tensor: Tensor, key: Any, array: Any) -> None:
        if array is self._constants.setdefault(key, array) and key in self._fingerprints and hasattr(array, "read"):
            return  # not worth reading a file again
        value, norm = fingerprints(array, tensor.symmetries[:1])
        old_value, old_norm = self._fingerprints.setdefault(key, (value, norm))
        if abs(value - old_value)[0] + abs(norm - old_norm) > 1e-12 * norm:
            raise NetworkError(
                f"{tensor} is a constant of this plan, but now has other values than the executor was made with. "
                f"Make a new Executor, or leave {tensor} out of the plan's constants."
            )

    def check_definitions(self, arrays: Mapping[Any, Any]) -> None:
        """Check the declared symmetries of the definitions.

        One that a formula does not show may still hold for these arrays.
        """
        plan = self._plan
        arrays = {**self._constants, **arrays}
        for definition, permutation in self._unproven:
            sign = definition.signs[permutation]
            check_formula(definition, permutation, sign, arrays, plan.sizes, self._executor_for, like=plan)


def check_formula(
    definition: Definition,
    permutation: Permutation,
    sign: int,
    arrays: Mapping[Any, Any],
    sizes: Sizes,
    executor_for: Callable[[Plan], Any],
    like: Plan | None = None,
) -> None:
    """Test one symmetry of a definition on random vectors, within the memory of the plan that it is `like`."""
    scalars, probes = symmetry_probe(definition, permutation, sizes.shape(definition.spaces))
    limits: dict[str, Any] = {"max_bytes": max(like.working_bytes, 1e7), "streamed": like.streamed} if like else {}
    try:
        plan = optimize(scalars, sizes=sizes, repeats=1, **limits)
    except DoesNotFit as error:
        plan = error.smallest
    arrays = {**arrays, **probes}
    if not all(key in arrays for key in plan.inputs.values()):
        return  # only a block of some input was given
    executor = executor_for(plan)
    signs = np.random.default_rng(0)
    # With mixed signs the scalars show an asymmetry best; without, they give the scale of the rounding errors.
    scale = abs(executor.run(arrays)[0])
    first, second = executor.run(arrays | {x: v * signs.choice([-1, 1], len(v)) for x, v in probes.items()})
    if abs(first - sign * second) > ASYMMETRY * (abs(first) + abs(second)) + 1e-12 * scale:
        kind = "symmetry" if sign > 0 else "antisymmetry"
        raise NetworkError(
            f"{definition.formula} lacks the {kind} {permutation} that it must have. Add the "
            "permuted terms to the formula or, if the symmetry is your own declaration, drop it."
        )
