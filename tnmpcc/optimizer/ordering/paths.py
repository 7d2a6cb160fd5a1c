"""Paths: the best order of pairwise products for one term.

A term of up to twelve operands gets the exact search of `subsets`. In a larger term, opt_einsum chooses the first
products, until twelve operands are left for the exact search.

With `paths=`, the path is that optimizer's alone. Here the vector goes first, which avoids a product of matrices:

>>> from tnmpcc.optimizer.samples import *
>>> show(define("y", [i], A[i, j] * B[j, k] * v[k]))
x1[j] = B[j,k] v[k]
y[i] = A[i,j] x1[j]
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

from ...algebra import Access, Index
from ...errors import NetworkError
from ..effort import PAIR
from ..problem import Problem
from . import proposals
from .operands import Operands, Splits, joined
from .subsets import Subsets

MOST_OPERANDS = 12
"""The exact search takes no more operands than this, since n operands have 3ⁿ/2 splits."""
MOST_OPERANDS_OF_A_GRAPH = 16
"""Up to this size, opt_einsum's exact search is quick for a network in which no index joins three operands."""
MOST_INDICES = 60
"""The exact search keeps a set of indices in the bits of one integer, so it takes no more indices than this."""


class PathSearch:
    """The search for one term's path, which can be repeated when some of its products become available for free.

    Attributes:
        subsets: The sets of factors that the exact search can form, each as a bit mask.
        fingerprints: A number for each of those sets, which is the same for sets that are equal networks.
    """

    def __init__(self, factors: Sequence[Access], free: Collection[Index], constant: Sequence[bool], problem: Problem):
        self._factors = factors
        self._problem = problem
        self._network = Operands(factors, free, constant, problem)
        self.open_indices = self._network.open_indices
        operands, self._first_products = self._shrunk()
        self._table = Subsets(self._network, operands, factors)
        self.subsets = self._table.factors
        self.fingerprints = self._table.fingerprints

    def order(self, known: Collection[int] = ()) -> Splits:
        """Return the two halves of each product on the best path. The `subsets` at the `known` positions are free."""
        network = self._network
        if len(network.sets) == 1:
            return network.fused
        if len(network.sets) == 2:
            return network.fused | {network.whole: (network.sets[0], network.sets[1])}
        if self._problem.paths is None:
            return network.fused | self._first_products | self._table.best_path(known)
        free = {self.subsets[position] for position in known}
        candidates = [self._asked_for(())]
        if free:
            candidates.append(self._asked_for(free))
        return network.fused | min(candidates, key=lambda path: self._score(path, free))

    def _shrunk(self) -> tuple[list[int], Splits]:
        """Return operands that are few enough for the exact search, and the products that lead to them."""
        operands = self._network.sets
        products = Splits()
        if self._fits_exact_search(operands):
            return operands, products
        self._problem.effort.search.spend(PAIR * len(operands) ** 2)
        for left, right in proposals.proposed(self._network, operands, self._proposer()).values():
            operands = joined(operands, left, right, products)
            if self._fits_exact_search(operands):
                break
        return operands, products

    def _proposer(self) -> str:
        """Return the name of the best search of opt_einsum that is quick for this network."""
        network = self._network
        is_graph = all(holders.bit_count() <= 2 for holders in network.holders.values())
        return "dp" if is_graph and len(network.sets) <= MOST_OPERANDS_OF_A_GRAPH else "greedy"

    def _fits_exact_search(self, operands: Sequence[int]) -> bool:
        if len(operands) == 1:
            return True
        return len(operands) <= MOST_OPERANDS and len(self._network.indices_among(operands)) <= MOST_INDICES

    def _score(self, path: Splits, free: Collection[int]) -> tuple[int, int, float]:
        """Return the exponents of a path's memory and time, if they are the objective, and then its price."""
        network = self._network
        price = network.path_price(path, free)
        if self._problem.objective != "scaling":
            return 0, 0, price
        memory = max(network.result(subset).power for subset in (*path, *network.sets))
        time = max(sum(index.space.grows for index in network.indices_among(halves)) for halves in path.values())
        return memory, time, price

    def _asked_for(self, free: Collection[int]) -> Splits:
        """Return the path of the user's optimizer, which gets the largest of the `free` products as operands."""
        operands = self._network.sets
        inside = Splits()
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
