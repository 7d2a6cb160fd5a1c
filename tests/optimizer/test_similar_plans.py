"""A plan that was made for larger sizes gives what plain einsum does."""

import numpy as np
import pytest
from random_networks import random_case

from tnmpcc.algebra import Sizes
from tnmpcc.executor import Executor
from tnmpcc.optimizer import DoesNotFit, similar
from tnmpcc.optimizer.problem import Problem


def uncached(key, make):
    return make()


@pytest.mark.parametrize("seed", range(36))
def test_random_networks_in_slices_and_blocks(seed, monkeypatch):
    case, plans = random_case(seed, lengths=(5, 6, 8), signed=seed % 2), similar.SimilarPlans()
    case.sizes = Sizes(case.sizes.lengths)  # with the subspace in front
    monkeypatch.setattr(similar, "ROOM", 1.4)
    problem = Problem(case.sizes, constants=frozenset(case.constants), repeats=10)
    cap = plans.best("unlimited", uncached, [case.outputs], problem, np.inf)[1].working_bytes * (0.6 if seed % 3 else 1)
    try:
        plan = plans.best("capped", uncached, [case.outputs], problem, cap)[1]
    except DoesNotFit as error:
        plan = error.smallest
    assert plan.sizes.lengths == case.sizes.lengths
    for value, expected in zip(Executor(plan, case.arrays).run(case.arrays), case.expected(), strict=True):
        np.testing.assert_allclose(value, expected, rtol=1e-9, atol=1e-9 * np.abs(expected).max(initial=1))
