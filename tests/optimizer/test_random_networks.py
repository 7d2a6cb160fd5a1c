"""Whatever the optimizer decides, the executor must give what plain einsum gives."""

import numpy as np
import pytest
from random_networks import random_case

from tnmpcc.executor import DiskArray, Executor
from tnmpcc.optimizer import DoesNotFit, optimize

LONG_RUN = 10**6  # so many evaluations that even tiny networks get the full search


def check(case, plan, arrays=None):
    arrays = arrays or case.arrays
    executor = Executor(plan, arrays)
    assert sum(step.flops for step in executor.profile.values()) == plan.hoisted_flops
    for _ in range(2):
        executor.workspace.reserve(plan.workspace_bytes).fill(np.nan)
        for value, expected in zip(executor.run(arrays), case.expected(), strict=True):
            assert value.shape == expected.shape
            np.testing.assert_allclose(value, expected, rtol=1e-9, atol=1e-10 * abs(expected).max(initial=1))
    assert sum(step.flops for step in executor.profile.values()) == plan.hoisted_flops + 2 * plan.flops


@pytest.mark.parametrize("objective", ["time", "scaling"])
@pytest.mark.parametrize("seed", range(90))
def test_values_and_flops(seed, objective):
    case = random_case(seed)
    repeats = [1, 10, LONG_RUN][seed % 3]
    check(
        case, optimize(*case.outputs, sizes=case.sizes, objective=objective, constants=case.constants, repeats=repeats)
    )


def smallest_plan(case, fraction, **options):
    options |= {"sizes": case.sizes, "constants": case.constants}
    free = optimize(*case.outputs, **options)
    cap = free.working_bytes - (1 - fraction) * free.workspace_bytes
    try:
        plan = optimize(*case.outputs, max_bytes=cap, **options)
    except DoesNotFit as error:
        assert error.smallest.working_bytes > cap
        return error.smallest
    assert plan.working_bytes <= cap
    return plan


@pytest.mark.parametrize("seed", range(50))
def test_sliced_plans(seed):
    case = random_case(seed, lengths=(4, 5, 7))
    check(case, smallest_plan(case, [0.1, 0.5][seed % 2]))


def test_the_caps_above_do_force_loops():
    plans = [smallest_plan(random_case(seed, lengths=(4, 5, 7)), 0.1) for seed in range(10)]
    assert sum(any(step.sliced for step in plan.steps) for plan in plans) >= 4


@pytest.mark.parametrize("seed", range(16))
def test_inputs_streamed_from_disk(seed):
    case = random_case(seed, lengths=(4, 5, 7))
    arrays = dict(case.arrays)
    streamed = [tensor for tensor in arrays if len(tensor.spaces) >= 2]
    for tensor in streamed:
        arrays[tensor] = DiskArray(arrays[tensor].shape)
        arrays[tensor].write(0, case.arrays[tensor])
    check(case, smallest_plan(case, 0.3, streamed=streamed), arrays)
