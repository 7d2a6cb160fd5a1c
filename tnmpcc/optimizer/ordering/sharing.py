"""Sharing: from expanded terms to steps, with equal sub-networks computed once across terms and equations.

Each product is known by its canonical form, which ignores index names and declared symmetries. A term's search for a
path is told which of its subsets exist already, and takes them as free. Here Z holds A B under other names:

>>> from tnmpcc.optimizer.samples import *
>>> show(define("Y", [i, k], A[i, j] * B[j, k]), define("Z", [k, j], C[k, i] * B[l, j] * A[i, l]))
Y[i,j] = A[i,k] B[k,j]
Z[j,i] = C[i,k] Y[k,j]
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from math import prod

from ...algebra import Access, Index, Tensor
from ...algebra.canonical import canonical
from ...algebra.expressions import Identity, Ones, Term
from ..prices import Extents
from ..problem import Problem
from ..steps import Product, Step, Sum, Summand
from .expansion import Assignment, Expansion
from .merging import Family, families, pivot_sum
from .paths import PathSearch, Splits


class Network:
    """One product of factors, with what has been learned about it so far."""

    def __init__(self, factors: tuple[Access, ...], free: frozenset[Index], builder: Builder):
        self._factors = factors
        self._intermediates = builder.intermediates
        self._search = PathSearch(factors, free, [builder.is_constant(x.tensor) for x in factors], builder.problem)
        self._accesses = {1 << position: factor for position, factor in enumerate(factors)}
        self.signs = dict.fromkeys(self._accesses, 1)
        """Each product equals its canonical form times this sign."""
        self._orders: dict[tuple[int, ...], Splits] = {}
        self.whole = (1 << len(factors)) - 1
        self._products: dict[tuple, Product] = {}
        fingerprints = self._search.fingerprints.tolist()
        self.fingerprints = dict(zip(self._search.subsets, fingerprints, strict=True))
        self._positions: dict[int, list[int]] = {}
        for position, fingerprint in enumerate(fingerprints):
            if position & position - 1:
                self._positions.setdefault(fingerprint, []).append(position)

    def product(self, left: int, right: int, equation: str = "", term: Term | None = None) -> Product:
        key = left, right, equation, term
        if key not in self._products:
            result, first, second = map(self.access, (left | right, left, right))
            self._products[key] = Product(result=result, left=first, right=second, equation=equation, term=term)
        return self._products[key]

    def access(self, subset: int) -> Access:
        """Return the intermediate that holds the product of these factors."""
        if subset not in self._accesses:
            factors = [factor for position, factor in enumerate(self._factors) if subset >> position & 1]
            form = canonical(factors, set(self._search.open_indices(subset)))
            if form.key not in self._intermediates:
                spaces = [index.space for index in form.indices]
                self._intermediates[form.key] = Tensor(
                    "", spaces, symmetry=form.symmetries[1:], antisymmetry=form.antisymmetries
                )
            self.signs[subset] = form.sign
            self._accesses[subset] = self._intermediates[form.key].at(form.indices)
        return self._accesses[subset]

    def sign(self, subset: int, draft: Draft) -> int:
        """Return what the draft's intermediate for these factors must be multiplied by to give their product."""
        tensor = self.access(subset).tensor
        return self.signs[subset] * draft.signs.get(tensor, 1) if subset & subset - 1 else 1

    def order(self, draft: Draft) -> Splits:
        """Return the best order, given that what the draft computes already is free."""
        candidates = (x for mark in self._positions.keys() & draft.fingerprints for x in self._positions[mark])
        subsets = self._search.subsets
        known = tuple(sorted(x for x in candidates if self.access(subsets[x]).tensor in draft.steps))
        if known not in self._orders:
            self._orders[known] = self._search.order(known)
        return self._orders[known]

    def path(self, position: int, draft: Draft) -> list[Product]:
        """Return the products that one factor takes part in."""
        return [self.product(*halves) for subset, halves in self.order(draft).items() if subset >> position & 1]


@dataclass
class Draft:
    """The steps that have been built so far for one candidate."""

    steps: dict[Tensor, Step] = field(default_factory=dict)
    fingerprints: set[int] = field(default_factory=set)
    signs: dict[Tensor, int] = field(default_factory=dict)
    """Each product, as it is computed, equals its canonical form times this sign. Only antisymmetry gives a minus."""
    kept: set[Tensor] = field(default_factory=set)
    """These tensors must be computed as they were declared."""
    aliases: dict[Tensor, tuple[Access, Access]] = field(default_factory=dict)
    """A stored block that needs no step of its own maps to the access that equals it."""

    def resolve(self, access: Access) -> Access:
        if access.tensor not in self.aliases:
            return access
        block, value = self.aliases[access.tensor]
        return value.renamed(dict(zip(block.indices, access.indices, strict=True)))


class Builder:
    """Turns programs into steps. It remembers networks and their orders from one program to the next."""

    def __init__(self, problem: Problem):
        self.problem = problem
        self.intermediates: dict[tuple, Tensor] = {}
        self._constants = set(problem.constants)
        self._families: dict[tuple[tuple[Term, ...], Access], list[Family]] = {}
        self._networks: dict[tuple[tuple[Access, ...], frozenset[Index]], Network] = {}

    def is_constant(self, tensor: Tensor) -> bool:
        return tensor in self._constants or isinstance(tensor, Identity | Ones)

    def build(self, program: Expansion) -> Draft:
        draft = Draft()
        for assignment in program.assignments:
            self._assign(assignment, draft)
        return draft

    def _add(self, step: Step, draft: Draft) -> None:
        draft.steps[step.result.tensor] = step
        if all(self.is_constant(operand.tensor) for operand in step.operands):
            self._constants.add(step.result.tensor)

    def _assign(self, assignment: Assignment, draft: Draft) -> None:
        result = assignment.result
        terms = self._summands(assignment.terms, assignment.origins, result, draft)
        denominator = self._summands(assignment.denominator, assignment.origins[len(assignment.terms) :], result, draft)
        function = assignment.definition.function
        is_plain = len(terms) == 1 and not denominator
        if is_plain and terms[0][0] == 1 and not function and {*terms[0][1].indices} == {*result.indices}:
            draft.aliases[result.tensor] = result, terms[0][1]
        else:
            name = result.tensor.name
            self._add(Sum(result=result, terms=terms, denominator=denominator, function=function, equation=name), draft)
        if assignment.definition.keep:
            draft.kept.add(draft.resolve(result).tensor)

    def _summands(
        self, terms: Iterable[Term], origins: Iterable[Term], result: Access, draft: Draft
    ) -> tuple[Summand, ...]:
        coefficients: dict[Access, float] = {}
        resolved = tuple([Term(term.coefficient, tuple(map(draft.resolve, term.factors))) for term in terms])
        origin = dict(zip(resolved, origins, strict=False))
        for first, term in self._merged(resolved, result, draft):
            sign, value = self._product(term.factors, result, origin[first], draft)
            flip, value = next((same for same in value.signed_equivalents() if same[1] in coefficients), (1, value))
            coefficients[value] = coefficients.get(value, 0.0) + term.coefficient * sign * flip
        return tuple((coefficient, value) for value, coefficient in coefficients.items())

    def _merged(self, terms: tuple[Term, ...], result: Access, draft: Draft) -> Iterator[tuple[Term, Term]]:
        """Yield the terms, with each family as one term where summing its pivots costs less than contracting them.

        Each comes after the first of the given terms that it stands for.
        """
        if (terms, result) not in self._families:
            self._families[terms, result] = families(terms, result, self.problem.sizes)
        extents = Extents(self.problem.sizes)
        for family in self._families[terms, result]:
            if len(family.terms) > 1:
                total = pivot_sum(family, result.tensor.name, self.intermediates)
                factors = list(family.terms[0].factors)
                path = self._network(tuple(factors), result).path(family.pivot, draft)
                path_price = sum(self.problem.prices.of_step(step, extents) for step in path)
                if self.problem.prices.of_step(total, extents) < (len(family.terms) - 1) * path_price:
                    if total.result.tensor not in draft.steps:
                        self._add(total, draft)
                    factors[family.pivot] = total.result
                    yield family.terms[0], Term(1.0, tuple(factors))
                    continue
            yield from zip(family.terms, family.terms, strict=True)

    def _network(self, factors: tuple[Access, ...], result: Access) -> Network:
        key = factors, frozenset(result.indices)
        if key not in self._networks:
            self._networks[key] = Network(*key, self)
        return self._networks[key]

    def _product(self, factors: tuple[Access, ...], result: Access, origin: Term, draft: Draft) -> tuple[int, Access]:
        """Return a tensor that holds the product, and the sign that it is to be taken with."""
        if len(factors) == 1:
            return 1, factors[0]
        network = self._network(factors, result)
        splits = {} if network.access(network.whole).tensor in draft.steps else network.order(draft)

        def compute(subset: int) -> None:
            if subset & subset - 1 and (tensor := network.access(subset).tensor) not in draft.steps:
                for half in splits[subset]:
                    compute(half)
                self._add(network.product(*splits[subset], result.tensor.name, origin), draft)
                draft.signs[tensor] = network.signs[subset] * prod(network.sign(x, draft) for x in splits[subset])
                draft.fingerprints.add(network.fingerprints.get(subset, 0))

        compute(network.whole)
        return network.sign(network.whole, draft), network.access(network.whole)
