"""opt_einsum's part in the search for paths, and the plan as a networkx graph."""

import gc
import random
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from operator import mul

import cotengra
import networkx as nx
import numpy as np
import opt_einsum
import pytest
from random_networks import random_case

import tnmpcc
from tnmpcc import NetworkError
from tnmpcc.algebra import Space, Tensor, define
from tnmpcc.executor import Executor
from tnmpcc.optimizer import optimize, prices
from tnmpcc.optimizer.ordering import paths, proposals
from tnmpcc.optimizer.ordering.operands import Operands
from tnmpcc.optimizer.problem import Problem
from tnmpcc.optimizer.samples import A, B, N, i, j, k, v

CHAIN = define("y", [i], A[i, j] * B[j, k] * v[k])


class Given(opt_einsum.paths.PathOptimizer):
    def __init__(self, path):
        self.path = path

    def __call__(self, inputs, output, sizes, memory_limit=None):
        return self.path(len(inputs))


FROM_THE_LEFT = Given(lambda count: [(0, 1)] * (count - 1))
OPTIMIZERS = {
    **{name: lambda name=name: name for name in ("dp", "greedy", "auto-hq", "branch-2")},
    "stateful": lambda: opt_einsum.RandomGreedy(max_repeats=4),
    "one step": lambda: Given(lambda count: [tuple(range(count))]),
    "own": lambda: FROM_THE_LEFT,
    "cotengra": lambda: cotengra.HyperOptimizer(methods=["greedy"], max_repeats=2, optlib="random", parallel=False),
}


@pytest.mark.filterwarnings("ignore:Couldn't import")
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_any_optimizer_gives_the_right_numbers(name):
    for seed in range(12):
        case = random_case(seed, lengths=(1, 2, 3, 4), signed=True)
        plan = optimize(case.outputs, sizes=case.sizes, constants=case.constants, paths=OPTIMIZERS[name]())
        for value, expected in zip(Executor(plan, case.arrays).run(case.arrays), case.expected(), strict=True):
            np.testing.assert_allclose(value, expected, rtol=1e-8, atol=1e-9 * max(abs(expected).max(), 1))


@pytest.mark.parametrize("own_pool", [False, True], ids=["its own processes", "the user's threads"])
def test_an_optimizer_with_a_pool_works_and_is_left_as_it_was(own_pool):
    with ThreadPoolExecutor(1) as pool:
        optimizer = opt_einsum.RandomGreedy(max_repeats=2, parallel=pool if own_pool else 1)
        factors, sizes = sparse_network(0, 6)
        for equation, given in (CHAIN, {N: 50}), (define("E", [], reduce(mul, factors)), sizes):
            serial = optimize(equation, sizes=given, paths=opt_einsum.RandomGreedy(max_repeats=2))
            assert optimize(equation, sizes=given, paths=optimizer).flops == serial.flops
        gc.collect()
        assert optimizer.costs == []
        shapes = (2, 3), (3, 4), (4, 5), (5, 6)
        assert len(opt_einsum.contract_path("ab,bc,cd,de", *shapes, shapes=True, optimize=optimizer)[0]) == 3


def test_the_given_path_is_followed_and_hoisting_applies_around_it():
    assert optimize(CHAIN, sizes={N: 50}, paths="dp").flops == 4 * 50**2
    assert optimize(CHAIN, sizes={N: 50}, paths=FROM_THE_LEFT).flops == 2 * 50**3 + 2 * 50**2
    assert optimize(CHAIN, sizes={N: 50}, paths=FROM_THE_LEFT, constants=[A, B]).hoisted_flops == 2 * 50**3


@pytest.mark.parametrize("given", ["quickest", [(0, 1), (0, 1)], 3, Given(lambda _: [(0, 7), (0, 1)])])
def test_what_is_no_optimizer_is_refused(given):
    with pytest.raises(NetworkError, match=r"paths.*(opt_einsum knows|for the term A\[i,j\])"):
        optimize(CHAIN, sizes={N: 5}, paths=given)


def sparse_network(seed, count):
    rng = random.Random(seed)
    graph = nx.random_regular_graph(3, count, seed)
    sizes = {Space(f"S{n}", f"s{n}"): rng.randint(5, 40) for n in range(graph.number_of_edges())}
    nx.set_edge_attributes(
        graph, {edge: x.index(x.letters[0]) for edge, x in zip(graph.edges, sizes, strict=True)}, "index"
    )
    legs = [tuple(index for *_, index in graph.edges(node, "index")) for node in graph]
    return [Tensor(f"T{n}", [index.space for index in x]).at(x) for n, x in enumerate(legs)], sizes


@pytest.mark.parametrize("seed", range(6))
def test_large_networks_cost_no_more_than_by_opt_einsums_exact_search(seed):
    factors, sizes = sparse_network(seed, 14)
    ours, theirs = (optimize(define("E", [], reduce(mul, factors)), sizes=sizes, paths=x) for x in (None, "dp"))
    assert ours.price <= 1.001 * theirs.price


@pytest.mark.parametrize("seed", range(6))
def test_our_search_and_opt_einsums_find_the_same_price(seed):
    factors, sizes = sparse_network(seed, 6)
    arguments = factors, (), [False] * 6, Problem(tnmpcc.algebra.Sizes(sizes))
    network = Operands(*arguments)
    search = opt_einsum.DynamicProgramming(f"combo-{prices.TRAFFIC:.0f}", cost_cap=False, search_outer=True)
    theirs = proposals.proposed(network, network.sets, search)
    ours = paths.PathSearch(*arguments).order()
    assert network.path_price(ours, ()) == pytest.approx(network.path_price(theirs, ()))


@pytest.mark.parametrize("seed", range(4))
def test_with_constants_to_hoist_our_search_finds_the_cheapest_of_all_paths(seed):
    factors, sizes = sparse_network(seed, 6)
    arguments = factors, (), [True] * 3 + [False] * 3, Problem(tnmpcc.algebra.Sizes(sizes), repeats=10)
    network = Operands(*arguments)

    def cheapest(subset):
        halves = [half for half in range(1, subset) if half & subset == half]
        return min((network.price(x, subset - x) + cheapest(x) + cheapest(subset - x) for x in halves), default=0.0)

    assert network.path_price(paths.PathSearch(*arguments).order(), ()) == pytest.approx(cheapest(network.whole))


def test_the_graph_of_a_plan():
    plan = optimize(CHAIN, sizes={N: 50}, constants=[A, B], repeats=1000)
    graph = plan.graph
    assert [graph.nodes[x]["name"] for x in nx.dag_longest_path(graph)][1:] == ["x1", "y"]
    assert {tensor for tensor, degree in graph.in_degree if not degree} == {A, B, v}
    assert sum(flops for _, flops in graph.nodes("flops")) == plan.flops + plan.hoisted_flops
    assert [node["name"] for node in graph.nodes.values() if node["hoisted"] or node["output"]] == ["x1", "y"]
