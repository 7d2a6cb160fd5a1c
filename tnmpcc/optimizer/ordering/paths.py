"""Paths: the best order of pairwise products for one term. opt_einsum proposes, and our price decides.

    up to 5 operands    its dynamic programme, for flops and memory traffic
    6 to 11             the same search in array operations, from `subsets`; also where the price is more than those two
    more                that search on a greedily shrunk network, against opt_einsum's greedy one and a `bounded` one

With `paths=`, the path is that optimizer's alone. Here the vector goes first, which avoids a product of matrices:

>>> from tnmpcc.optimizer.samples import *
>>> show(define("y", [i], A[i, j] * B[j, k] * v[k]))
x1[j] = B[j,k] v[k]
y[i] = A[i,j] x1[j]
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence
from functools import cached_property

from ...algebra import Access, Index
from ...errors import NetworkError
from ..effort import PAIR, PROPOSED_SPLIT
from ..prices import FLOPS_PER_SECOND
from ..problem import Problem
from . import proposals
from .bounded import cheaper_path
from .operands import Operands, Splits, joined
from .subsets import Subsets

FEW_OPERANDS, MOST_OPERANDS = 5, 11
"""An exact search takes 3ⁿ/2 splits."""
MOST_INDICES = 60
SHORT_SEARCH = 0.03
"""In seconds, for each of the many large networks that inlining makes, and for ten of them at most."""


class PathSearch:
    def __init__(self, factors: Sequence[Access], free: Collection[Index], constant: Sequence[bool], problem: Problem):
        self._factors, self._problem = factors, problem
        self._network = network = Operands(factors, free, constant, problem)
        self.open_indices = network.open_indices
        self._is_first, problem.effort.networks = problem.effort.networks < 3, problem.effort.networks + 1
        self._shrunk: Splits = {}
        operands = network.sets
        while len(operands) > MOST_OPERANDS or (operands[1:] and len(network.indices_among(operands)) > MOST_INDICES):
            problem.effort.search.spend(PAIR * len(operands) ** 2 / 2)
            operands = joined(
                operands, *min(itertools.combinations(operands, 2), key=network.greedy_rank), self._shrunk
            )
        self._table = Subsets(network, operands, factors)
        self.subsets, self.fingerprints = self._table.factors, self._table.fingerprints

    def order(self, known: Collection[int] = ()) -> Splits:
        """The two halves of each product on the best path. `known` are positions in `subsets` that cost nothing."""
        network, problem = self._network, self._problem
        free = {self.subsets[position] for position in known}
        if len(network.sets) < 3:
            paths = [{network.whole: (network.sets[0], network.sets[1])} if network.sets[1:] else {}]
        elif problem.paths is not None:
            paths = [self._asked_for(()), self._asked_for(free)] if free else [self._asked_for(())]
        elif not free and (path := self._plain_path):
            paths = [path]
        else:
            paths = [self._shrunk | self._table.best_path(known), *(self._rivals if self._shrunk else ())]
        return network.fused | (min(paths, key=lambda path: self._score(path, free)) if paths[1:] else paths[0])

    def _score(self, path: Splits, free: Collection[int]) -> tuple[int, int, float]:
        network, memory, time = self._network, 0, 0
        if self._problem.objective == "scaling":
            memory = max(network.result(subset).power for subset in (*path, *network.sets))
            time = max(sum(index.space.grows for index in network.indices_among(halves)) for halves in path.values())
        return memory, time, network.path_price(path, free)

    def _asked_for(self, free: Collection[int]) -> Splits:
        """The user's path, with the largest products that exist already as operands."""
        operands, inside = self._network.sets, Splits()
        for subset in sorted(free, key=int.bit_count, reverse=True):
            if all(
                operand & subset in (0, operand) and (operand in self._network.sets or not operand & subset)
                for operand in operands
            ):
                while len(parts := [operand for operand in operands if operand & subset]) > 1:
                    operands = joined(operands, parts[0], parts[1], inside)
        try:
            return inside | proposals.proposed(self._network, operands, self._problem.paths)
        except (ArithmeticError, LookupError, RuntimeError, TypeError, ValueError) as error:
            term = " ".join(map(str, self._factors))
            raise NetworkError(
                f"paths={self._problem.paths!r} gave no valid path for the term {term} ({error}). It must return "
                "positions of operands as opt_einsum's own searches do; or leave paths out."
            ) from error

    @cached_property
    def _plain_path(self) -> Splits | None:
        """opt_einsum's, for a small term whose price is flops and traffic alone."""
        network = self._network
        is_small = len(network.sets) <= FEW_OPERANDS and all(map(self.open_indices, network.sets))
        if not is_small or self._problem.objective != "time" or network.has_discounts:
            return None
        return None if network.has_surcharges(path := proposals.cheapest(network)) else path

    @cached_property
    def _rivals(self) -> list[Splits]:
        """Other paths for a network that is too large for the exact search, if it runs long enough to matter."""
        network, allowance = self._network, self._problem.effort.proposals
        ours = self._shrunk | self._table.best_path(())
        running_seconds = network.path_price(ours, ()) * self._problem.repeats / FLOPS_PER_SECOND
        if not self._is_first and running_seconds < 10 * SHORT_SEARCH:
            return []
        rivals = [proposals.proposed(network, network.sets, "greedy")]
        for outer_products in (False, True) if all(map(self.open_indices, network.sets)) else ():
            most_splits = self._splits_allowed()
            # With outer products, the search has to look at a good part of all splits.
            if most_splits > (3 ** len(network.sets) / 4 if outer_products else 0):
                bound = min(network.path_price(path, ()) for path in (ours, *rivals))
                path, count = cheaper_path(network, bound, most_splits, outer_products=outer_products)
                allowance.spend(count * PROPOSED_SPLIT)
                rivals += [path] if path else []
        return rivals

    def _splits_allowed(self) -> int:
        """A term on its own gets half of what is left of the allowance. One of many gets a short search."""
        allowance = self._problem.effort.proposals
        if self._is_first:
            return int((allowance.seconds - allowance.spent) / 2 / PROPOSED_SPLIT)
        return int(SHORT_SEARCH / PROPOSED_SPLIT) if allowance.spent < 10 * SHORT_SEARCH else 0
