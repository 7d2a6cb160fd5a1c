"""From expanded terms to steps, with equal sub-networks computed once across terms and equations."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from ..algebra import Access, Index, Tensor
from ..algebra.canonical import canonical
from ..algebra.expressions import Identity, Ones, Term
from .expansion import Assignment, Program
from .ordering import Orderer, Splits
from .problem import Problem
from .steps import Product, Step, Sum, Summand


class Network:
    """One product of factors, with what has been learned about it so far."""

    def __init__(self, factors: tuple[Access, ...], free: frozenset[Index], builder: Builder):
        self._factors = factors
        self._intermediates = builder.intermediates
        self._orderer = Orderer(factors, free, [builder.is_constant(x.tensor) for x in factors], builder.problem)
        self._accesses = {1 << position: factor for position, factor in enumerate(factors)}
        self._orders: dict[tuple[int, ...], Splits] = {}
        self.whole = (1 << len(factors)) - 1
        # Equal sub-networks have equal fingerprints, which spares most canonical forms.
        self._marks = [hash((x.tensor.serial, *sorted(s.serial for s in x.spaces))) for x in factors]
        subsets = self._orderer.subsets
        fingerprints = [0]
        while len(fingerprints) < len(subsets):
            mark = self.fingerprint(subsets[len(fingerprints)])
            fingerprints += [fingerprint + mark for fingerprint in fingerprints]
        self._positions: dict[int, list[int]] = {}
        for position, fingerprint in enumerate(fingerprints):
            if position & position - 1:
                self._positions.setdefault(fingerprint, []).append(position)

    def fingerprint(self, subset: int) -> int:
        return sum(mark for position, mark in enumerate(self._marks) if subset >> position & 1)

    def access(self, subset: int) -> Access:
        """The intermediate that holds the product of these factors."""
        if subset not in self._accesses:
            factors = [factor for position, factor in enumerate(self._factors) if subset >> position & 1]
            form = canonical(factors, set(self._orderer.open_indices(subset)))
            if form.key not in self._intermediates:
                spaces = [index.space for index in form.indices]
                self._intermediates[form.key] = Tensor("", spaces, symmetry=form.symmetries[1:])
            self._accesses[subset] = self._intermediates[form.key].at(form.indices)
        return self._accesses[subset]

    def order(self, draft: Draft) -> Splits:
        """The best order, given that what the draft computes already is free."""
        candidates = (x for mark in self._positions.keys() & draft.fingerprints for x in self._positions[mark])
        subsets = self._orderer.subsets
        known = tuple(sorted(x for x in candidates if self.access(subsets[x]).tensor in draft.steps))
        if known not in self._orders:
            self._orders[known] = self._orderer.order(known)
        return self._orders[known]


@dataclass
class Draft:
    steps: dict[Tensor, Step] = field(default_factory=dict)
    fingerprints: set[int] = field(default_factory=set)
    aliases: dict[Tensor, tuple[Access, Access]] = field(default_factory=dict)
    """Stored blocks that need no step of their own: the block, and the access that equals it."""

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
        self._networks: dict[tuple[tuple[Access, ...], frozenset[Index]], Network] = {}

    def is_constant(self, tensor: Tensor) -> bool:
        return tensor in self._constants or isinstance(tensor, Identity | Ones)

    def build(self, program: Program) -> Draft:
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
        terms = self._summands(assignment.terms, result, draft)
        denominator = self._summands(assignment.denominator, result, draft)
        if len(terms) == 1 and terms[0][0] == 1 and not denominator:
            draft.aliases[result.tensor] = result, terms[0][1]
        else:
            self._add(Sum(result=result, terms=terms, denominator=denominator, equation=result.tensor.name), draft)

    def _summands(self, terms: Iterable[Term], result: Access, draft: Draft) -> tuple[Summand, ...]:
        coefficients: dict[Access, float] = {}
        for term in terms:
            value = self._product(tuple(map(draft.resolve, term.factors)), result, draft)
            value = next((same for same in value.equivalents() if same in coefficients), value)
            coefficients[value] = coefficients.get(value, 0.0) + term.coefficient
        return tuple((coefficient, value) for value, coefficient in coefficients.items())

    def _product(self, factors: tuple[Access, ...], result: Access, draft: Draft) -> Access:
        if len(factors) == 1:
            return factors[0]
        key = factors, frozenset(result.indices)
        if key not in self._networks:
            self._networks[key] = Network(*key, self)
        network = self._networks[key]
        if network.access(network.whole).tensor in draft.steps:
            return network.access(network.whole)
        splits = network.order(draft)

        def compute(subset: int) -> Access:
            access = network.access(subset)
            if subset & subset - 1 and access.tensor not in draft.steps:
                left, right = map(compute, splits[subset])
                self._add(Product(result=access, left=left, right=right, equation=result.tensor.name), draft)
                draft.fingerprints.add(network.fingerprint(subset))
            return access

        return compute(network.whole)
