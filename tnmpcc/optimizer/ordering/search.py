"""Search: what to store and what to inline, by the price of the whole resulting graph.

A candidate is one such choice for each block, taken through all the other passes of this package. The search starts
from a few uniform choices, and then changes one at a time while that pays; it tries longer for dearer plans.
Here P is dearer to store than to inline:

>>> from tnmpcc.optimizer.samples import *
>>> P = define("P", [i, k], A[i, j] * B[j, k])
>>> show(define("y", [i], P[i, k] * v[k]))
x1[j] = B[j,k] v[k]
y[i] = A[i,j] x1[j]
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import NamedTuple

from ...algebra import Access, Definition, Tensor
from ...algebra.definitions import dependencies
from ...algebra.spaces import exponent
from ..effort import PRICED_STEP
from ..graph import HOISTED, Graph
from ..pairs import LEAST_STEPS, PACKED_SHARE
from ..prices import Extents
from ..problem import Problem
from ..steps import Product, Step
from .expansion import Choices, Expander, Expansion, Mode, TooManyTerms, can_inline
from .factoring import factor_sums
from .hoisting import phases_of
from .sharing import Builder, Draft

MOST_TRIALS = 50
SECONDS_FOR_A_TRIAL = 0.4
"""A trial is made for every so many seconds that the plan will run, which is about twenty times its own time."""
LEAST_PROMISE = 0.5, 10.0
"""Most trials save nothing. A move must promise a hundredth of the plan's time, within these bounds in seconds."""
OFTEN = 0.4
SELDOM = 0.03
NEGLIGIBLE = 0.02
PROMISING = 2
"""A formulation that starts this many times dearer than another is not searched further."""
RIVAL_TRIALS = 6
"""Any other gets this many trials to take the lead. The large gains come first."""


class Move(NamedTuple):
    """Another mode for some blocks, with the saving that it promises."""

    blocks: list[Access]
    mode: Mode
    promise: float


@dataclass(frozen=True)
class Candidate:
    """One set of choices, with the steps that follow from it and their prices."""

    choices: Choices
    program: Expansion
    draft: Draft
    graph: Graph
    prices: dict[Tensor, float]
    """Each step's result maps to the step's price in one evaluation."""
    exponents: tuple[int, int]
    """These are the exponents of memory and time if those are the objective, and else zeros."""

    @cached_property
    def price(self) -> float:
        return sum(self.prices.values())

    @property
    def score(self) -> tuple[tuple[int, int], float]:
        return self.exponents, self.price

    def beats(self, other: Candidate) -> bool:
        return (self.exponents, self.price * 1.002) < other.score

    def possible_savings(self) -> dict[Access, float]:
        """Return, for each block, roughly the most that another choice for it could save."""
        by_equation: defaultdict[str, float] = defaultdict(float)
        for tensor, price in self.prices.items():
            by_equation[self.graph.steps[tensor].equation] += price
        savings = {}
        for block, users in self.program.affected.items():
            if block in self.program.stored:
                consumers = self.graph.consumers.get(self.draft.resolve(self.program.stored[block]).tensor, [])
                savings[block] = by_equation[block.tensor.name] + sum(self.prices[x] for x in consumers) / 2
            elif self.choices.mode(block) is not Mode.STORE:
                savings[block] = sum(by_equation[name] for name in sorted(users))
        return savings

    def names(self) -> dict[Tensor, str]:
        """Return the intermediates that turned out to be a named definition."""
        return {value.tensor: block.tensor.name for block, value in reversed(self.draft.aliases.values())}


class Search:
    """The search among the choices for one formulation."""

    def __init__(self, phases: Sequence[Sequence[Access]], problem: Problem):
        self.phases = phases
        outputs = [output for phase in phases for output in phase]
        self._expander = Expander(outputs, problem.blocks)
        self.input_blocks = self._expander.input_blocks

        def with_blocks(inputs: frozenset[Tensor]) -> frozenset[Tensor]:
            return inputs.union(tensor for tensor, block in self.input_blocks.items() if block.tensor in inputs)

        self.problem = replace(problem, constants=with_blocks(problem.constants), sharded=with_blocks(problem.sharded))
        self._builder = Builder(self.problem)
        tensors = dependencies(output.tensor for output in outputs)
        self._has_choices = any(can_inline(tensor.whole) for tensor in tensors)
        self._input_exponent = max((exponent(x.spaces) for x in tensors if not isinstance(x, Definition)), default=0)

    def start(self, thorough: bool) -> Candidate:
        """Return the best of a few uniform choices, which single changes could not lead from one to another."""
        lean = max(self._input_exponent, 3)
        best = self._evaluate(Choices(lean))
        if best is None or (self._has_choices and (thorough or self.is_worthwhile(best))):
            levels = [*range(max(self._input_exponent, 2), lean), inf]
            for other in map(self._evaluate, map(Choices, levels)):
                if other and (best is None or other.beats(best)):
                    best = other
        assert best is not None  # storing everything multiplies no terms
        return best

    def improve(self, best: Candidate, most_trials: float = inf) -> Candidate:
        """Change one choice at a time, those that promise most first, while it pays."""
        trials = 0
        tried: set[tuple[Access, Mode, bool]] = set()
        while trials < min(self._trials(best), most_trials) and not self.problem.effort.search.is_exhausted():
            moves = {key: move for key, move in self._promising_moves(best).items() if key not in tried}
            if not moves:
                break
            key = max(moves, key=lambda key: (moves[key].promise, self.problem.sizes.volume(key[0].spaces)))
            tried.add(key)
            trials += 1
            if (other := self._evaluate(best.choices.changed(moves[key].blocks, moves[key].mode))) and other.beats(
                best
            ):
                if other.price < 0.9 * best.price:
                    tried = {key}
                best = other
        return best

    def _promising_moves(self, candidate: Candidate) -> dict[tuple[Access, Mode, bool], Move]:
        """Return the moves that are worth a trial, by block and kind.

        Each has the saving that it promises for one evaluation.
        """
        lowest, highest = (x * self.problem.prices.second / self.problem.repeats for x in LEAST_PROMISE)
        least = min(max(candidate.price / 100, lowest), highest) if self.problem.objective == "time" else 0.0
        moves: dict[tuple[Access, Mode, bool], Move] = {}
        for block, stake in candidate.possible_savings().items():
            if stake >= max(NEGLIGIBLE * candidate.price, least):
                found = (move._replace(promise=move.promise * stake) for move in self._moves(block, candidate))
                moves |= {(block, x.mode, len(x.blocks) > 1): x for x in found if x.promise >= least}
        return moves

    def is_worthwhile(self, candidate: Candidate) -> bool:
        """Return whether a better plan could repay the time of looking for it."""
        return self._trials(candidate) > 3

    def _trials(self, candidate: Candidate) -> int:
        worthwhile = min(int(self._seconds(candidate.price) / SECONDS_FOR_A_TRIAL), MOST_TRIALS)
        return max(worthwhile, 4) if self.problem.objective == "scaling" else worthwhile

    def _seconds(self, price: float) -> float:
        """Return the time of all evaluations, if each has this price."""
        return price * self.problem.repeats / self.problem.prices.second

    def _moves(self, block: Access, candidate: Candidate) -> Iterator[Move]:
        """Yield the changes to try. Each promises the part of the block's stake that such moves tend to save."""
        choices = candidate.choices
        volume = self.problem.sizes.volume
        mode = choices.mode(block)
        if mode is not Mode.STORE:
            yield Move([block], Mode.STORE, SELDOM)
        siblings = [x for x in candidate.program.stored if x.tensor is block.tensor]
        if mode is Mode.STORE and len(siblings) > 1:
            covered = sum(volume(x.spaces) for x in siblings) / max(volume(block.tensor.spaces), 1)
            yield Move([block], Mode.WIDEN, max(OFTEN * min(covered, 1) ** 4, SELDOM / 4))
        if mode is not Mode.INLINE and can_inline(block):
            yield Move([block], Mode.INLINE, self._odds_of_inlining(block))
            # Inlining a block helps little while another one as large is stored just to supply it.
            chain = [block]
            for link in chain:
                used = dict.fromkeys(self._expander.blocks_used_by(link))
                chain += [x for x in used if can_inline(x) and volume(x.spaces) >= volume(block.spaces)]
            if any(choices.mode(link) is not Mode.INLINE for link in chain[1:]):
                yield Move(chain, Mode.INLINE, SELDOM)

    def _odds_of_inlining(self, block: Access) -> float:
        """Return how likely it is that inlining a block pays.

        A constant term can then be hoisted with what it multiplies, and a product can be taken in another order.
        """
        assert isinstance(block.tensor, Definition)
        terms = block.tensor.terms
        is_constant = [all(x.tensor in self.problem.constants for x in term.factors) for term in terms]
        if any(is_constant) and not all(is_constant):
            return 1.0
        return OFTEN if len(terms) == 1 and 1 < len(terms[0].factors) < 4 else SELDOM

    def _evaluate(self, choices: Choices) -> Candidate | None:
        try:
            program = self._expander.expand(choices)
        except TooManyTerms:
            return None
        draft = self._builder.build(program)
        resolved = map(draft.resolve, program.outputs)
        outputs = [[next(resolved) for _ in phase] for phase in self.phases]
        graph = factor_sums(Graph(draft.steps, outputs), self.problem, draft.kept)
        prices = self._prices(graph)
        self.problem.effort.search.spend(PRICED_STEP * len(prices))
        self.problem.effort.allow_for(self._seconds(sum(prices.values()) - self.problem.prices.step * len(prices)))
        return Candidate(choices, program, draft, graph, prices, self._exponents(graph))

    def _prices(self, graph: Graph) -> dict[Tensor, float]:
        extents = Extents(self.problem.sizes)
        prices = {}
        phases = phases_of(graph, self.problem)
        for tensor, phase in phases.items():
            step = graph.steps[tensor]
            price = self.problem.prices.of_step(step, extents)
            if phase != HOISTED and self._is_packed_once(step, price, phases):
                price *= PACKED_SHARE
            price += self.problem.oversize_price(extents.volume(step.result.indices))
            prices[tensor] = price / self.problem.repeats if phase == HOISTED else price
        return prices

    def _is_packed_once(self, step: Step, price: float, phases: Mapping[Tensor, int]) -> bool:
        """Return whether a step will be a packed product, one of whose operands is hoisted in its packed form."""
        if self.problem.workers or price < LEAST_STEPS * self.problem.prices.step or not isinstance(step, Product):
            return False
        return any(phases.get(other.tensor) == HOISTED for _, other in step.packable_orders)

    def _exponents(self, graph: Graph) -> tuple[int, int]:
        if self.problem.objective != "scaling":
            return 0, 0
        memory = max(exponent(tensor.spaces) for tensor in graph.consumers)
        return memory, max((exponent(i.space for i in step.indices) for step in graph.steps.values()), default=0)


def best_formulation(
    alternatives: Sequence[Sequence[Sequence[Access]]], problem: Problem, *, compare_all: bool
) -> tuple[int, Search, Candidate]:
    """Return the best of several formulations of one result.

    Unless `compare_all`, the first is taken if it costs next to nothing.
    """
    searches = [Search(phases, problem) for phases in alternatives]
    starts = [searches[0].start(compare_all)]
    if compare_all or searches[0].is_worthwhile(starts[0]):
        starts += [search.start(compare_all) for search in searches[1:]]
    number, *others = sorted(range(len(starts)), key=lambda number: starts[number].score)
    best = searches[number].improve(starts[number])
    for other in others:
        promising = (starts[other].exponents, starts[other].price / PROMISING) < best.score
        if promising and (rival := searches[other].improve(starts[other], RIVAL_TRIALS)).beats(best):
            number = other
            best = searches[other].improve(rival)
    return number, searches[number], best
