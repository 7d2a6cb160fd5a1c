"""Stacks of diagonal blocks, against the same equations on masked dense arrays."""

import numpy as np
import pytest

from tnmpcc.algebra import Space, Tensor, define, delta
from tnmpcc.algebra.stacking import Stacker
from tnmpcc.executor import Executor
from tnmpcc.optimizer import optimize

N, M, G = Space("N", "i j k l"), Space("M", "m n"), Space("G", "g h")
F = N.subspace("F", "I J K L")
(i, j, k, l), (I, J, K, L) = N.indices("i j k l"), F.indices("I J K L")
S, A, v = Tensor("S", [G, M, F]), Tensor("A", [N, N], symmetry=[(1, 0)]), Tensor("v", [N])
D = Tensor("D", [F, F], antisymmetry=[(1, 0)])
spread = define("spread", [i, j], A[i, K] * D[K, L] * A[L, j], antisymmetry=[(1, 0)])
ratio = define("ratio", [i, j], A[i, j], over=v[i] + v[j], symmetry=[(1, 0)])
EQUATIONS = {
    "a product": A[i, k] * A[k, j] + A[j, i],
    "a block-diagonal input": spread[i, k] * A[k, j] - spread[j, i],
    "two of them": spread[i, k] * spread[k, j] + A[i, K] * D[K, L] * A[L, I] * D[I, J] * A[J, j],
    "a denominator": ratio[i, j] + ratio[i, k] * A[k, j],
    "shared indices, a delta and a number": A[i, j] * A[i, j] * v[i] + delta(i, j) * v[j] + 2,
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", EQUATIONS)
def test_the_diagonal_blocks_are_those_of_the_dense_result(name, seed):
    random = np.random.default_rng(seed)
    counts = random.integers(1, 5, size=3)
    groups = np.split(np.arange(counts.sum()), np.cumsum(counts)[:-1])
    sizes = {N: counts.sum() + 2, F: counts.sum(), M: counts.max(), G: 3}
    selector, blocks = np.zeros((3, sizes[M], sizes[F])), np.zeros((3, sizes[M], sizes[M]))
    for number, group in enumerate(groups):
        selector[number, range(len(group)), group] = 1
        block = random.normal(size=2 * [len(group)])
        blocks[number, : len(group), : len(group)] = block - block.T
    square = random.normal(size=2 * [sizes[N]])
    arrays = {A: square + square.T, v: random.uniform(1, 2, sizes[N])}
    equation, stacker = define("Y", [i, j], EQUATIONS[name]), Stacker({F: S})
    dense = np.einsum("gmI,gmn,gnJ->IJ", selector, blocks, selector)
    (expected,) = Executor(optimize(equation[I, J], sizes=sizes), check=False).run(arrays | {D: dense})

    stack = stacker.stack_of(D)
    plan = optimize(stacker.diagonal(stacker.on_stacks([equation], {D: stack})[0][I, J]), sizes=sizes)
    (found,) = Executor(plan, check=False).run(arrays | {S: selector, stack: blocks})
    assert D not in plan.inputs
    for block, group in zip(found, groups, strict=True):
        np.testing.assert_allclose(block[: len(group), : len(group)], expected[np.ix_(group, group)], atol=1e-10)


def test_the_blocks_between_groups_are_never_computed():
    blocks = Stacker({F: S}).diagonal(define("Y", [i, j], A[i, k] * v[k] * A[k, j])[I, J])
    plan = optimize(blocks, sizes={N: 4000, F: 1000, M: 10, G: 100}, constants=[A, S], repeats=1000)
    assert plan.flops < 1.2 * 100 * (2 * 10 * 10 * 4000)
