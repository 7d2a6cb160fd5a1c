"""Steps that take less time than finding their arrays does. The way to those is worked out once, and kept."""

from __future__ import annotations

import time
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from ..algebra import Access, Sizes, Tensor
from ..optimizer.plan import DOUBLE, Loop, Plan
from ..optimizer.scheduling.matmuls import Group
from ..optimizer.steps import Load, Product, Step, Sum
from .entrywise import LEAST_COMPILED, combine_piece
from .products import LEAST_COMPILED_FLOPS
from .stepper import Stepper, shaped, within


class _View(NamedTuple):
    """How a tensor's array becomes the one that NumPy is given."""

    tensor: Tensor
    cuts: tuple
    axes: tuple[int, ...]
    shape: tuple[int, ...]

    def of(self, stepper: Stepper) -> np.ndarray:
        return stepper.array(self.tensor)[self.cuts].transpose(self.axes).reshape(self.shape)


def _view(access: Access, groups: Sequence[Group], sizes: Sizes) -> _View:
    """With one axis for each group of indices, of length one where the access lacks them."""
    groups = [tuple(index for index in group if index in access.indices) for group in groups]
    cuts = (within(sizes.span(x), sizes.span(y)) for x, y in zip(access.spaces, access.tensor.spaces, strict=True))
    axes = tuple(access.indices.index(index) for group in groups for index in group)
    return _View(access.tensor, (*cuts, ...), axes, tuple(sizes.volume(x.space for x in group) for group in groups))


def _each(indices: Group) -> list[Group]:
    return [(index,) for index in indices]


class SmallStep:
    """In double precision, and outside any loop."""

    def __init__(self, step: Step, plan: Plan):
        sizes, self._step, self._storage = plan.sizes, step, plan.storage[step.result.tensor]
        self._shape = sizes.shape(step.result.tensor.spaces)
        self._flops = _flops(step, sizes)
        self._bytes = DOUBLE * sum(sizes.volume(x.spaces) for x in (step.result, *step.operands))
        kept = step.result.indices
        operands = [_each(kept)] * len(step.operands)
        if isinstance(step, Product) and (matmul := step.matmul):
            kept, loops = matmul.loops + matmul.rows + matmul.columns, _each(matmul.loops)
            operands = [[*loops, matmul.rows, matmul.inner], [*loops, matmul.inner, matmul.columns]]
        self._operands = [_view(x, groups, sizes) for x, groups in zip(step.operands, operands, strict=True)]
        self._result = _view(step.result, _each(kept), sizes)

    def run(self, stepper: Stepper) -> None:
        started, step, storage = time.perf_counter(), self._step, self._storage
        memory = stepper.memory(storage.offset, prod(self._shape))
        stepper.values[step.result.tensor] = shaped(memory, self._shape, storage.order)
        self._compute([view.of(stepper) for view in self._operands], self._result.of(stepper))
        profile = stepper.profile[step]
        profile.flops += self._flops
        profile.bytes += self._bytes
        profile.seconds += time.perf_counter() - started

    def _compute(self, arrays: list[np.ndarray], out: np.ndarray) -> None:
        if isinstance(step := self._step, Sum):
            summands = [(factor, x) for (factor, _), x in zip(step.terms + step.denominator, arrays, strict=True)]
            combine_piece(summands[: len(step.terms)], summands[len(step.terms) :], out)
            return
        assert isinstance(step, Product)
        left, right = arrays
        if step.matmul is None:
            np.multiply(left, right, out=out)
            return
        if step.matmul.copy_left or step.matmul.copy_right:  # BLAS needs a stride of one
            left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
        out[...] = (left @ right).reshape(out.shape)


class SmallSteps:
    """Those of one plan, in each of the sizes that it is shrunk to."""

    def __init__(self) -> None:
        self._by_sizes: dict[tuple[int, ...], dict[Step, SmallStep] | None] = {}

    def of(self, plan: Plan) -> dict[Step, SmallStep]:
        """The first evaluation gets none, since they would not pay in a plan that runs once."""
        if (key := tuple(plan.sizes.lengths.values())) not in self._by_sizes:
            self._by_sizes[key] = None
        elif self._by_sizes[key] is None:
            loops = (loop for phase in plan.phases for loop in phase.loops if _is_small(loop, plan.sizes))
            self._by_sizes[key] = {loop.steps[0]: SmallStep(loop.steps[0], plan) for loop in loops}
        return self._by_sizes[key] or {}


def _is_small(loop: Loop, sizes: Sizes) -> bool:
    """Scalars, diagonals and functions are rare, and are left to the stepper."""
    step = loop.steps[0]
    if loop.blocks or isinstance(step, Load) or not step.result.indices or (isinstance(step, Sum) and step.function):
        return False
    accesses = step.result, *step.operands
    is_plain = all(len({*x.indices}) == len(x.indices) and sizes.volume(x.spaces) < LEAST_COMPILED for x in accesses)
    return is_plain and _flops(step, sizes) < LEAST_COMPILED_FLOPS


def _flops(step: Step, sizes: Sizes) -> int:
    return sum(count * sizes.volume(index.space for index in indices) for count, indices in step.flops)
