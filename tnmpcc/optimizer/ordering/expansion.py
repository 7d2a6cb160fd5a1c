"""Expansion: which blocks of which definitions are stored, and their terms once all others are inlined.

A definition is no order to compute a tensor. Whoever reads it with an index of a subspace asks for that block
alone, so restrictions travel down to the inputs. Here only the rows I of P are ever computed:

>>> from tnmpcc.optimizer.samples import *
>>> P = define("P", [i, k], A[i, j] * B[j, k], over=v[k])
>>> show(define("Y", [I, l], P[I, k] * C[k, l]))
x1[I,i] = A[I,j] B[j,i]
P[I,i] = (x1[I,i]) / (v[i])
Y[i,I] = P[I,k] C[k,i]
"""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from ...algebra import Access, Definition, Index, Tensor
from ...algebra.definitions import dependencies, inline
from ...algebra.expressions import Term
from ...algebra.spaces import exponent, fresh_indices
from .rules import simplify

MOST_INLINED_TERMS = 48
"""Inlining multiplies terms. A choice that makes more than this many of one term is abandoned."""
MOST_INLINED_FACTORS = 40
"""Inlining lengthens terms. A choice that gives one more than this many factors is abandoned."""


class Mode(enum.Enum):
    """The ways in which a block of a definition can reach the terms that use it."""

    INLINE = "inlined where it is used"
    STORE = "stored, or taken from a larger stored block"
    WIDEN = "taken from the stored whole tensor"


@dataclass(frozen=True)
class Choices:
    """The mode of every block."""

    level: float
    """Blocks that grow faster than this power of the system size are inlined, unless listed in `modes`."""
    modes: Mapping[Access, Mode] = field(default_factory=dict)

    def mode(self, block: Access) -> Mode:
        if block in self.modes:
            return self.modes[block]
        return Mode.INLINE if can_inline(block) and exponent(block.spaces) > self.level else Mode.STORE

    def changed(self, blocks: Iterable[Access], mode: Mode) -> Choices:
        return Choices(self.level, {**self.modes, **dict.fromkeys(blocks, mode)})


class Assignment(NamedTuple):
    """A stored block, in terms of inputs and earlier stored blocks only."""

    result: Access
    terms: tuple[Term, ...]
    denominator: tuple[Term, ...]
    origins: tuple[Term, ...]
    """Each term, and then each term of the denominator, came from the declared term at its position here."""
    definition: Definition


class Expansion(NamedTuple):
    """The stored blocks that some choices lead to, in an order in which they can be computed."""

    assignments: list[Assignment]
    outputs: list[Access]
    affected: dict[Access, set[str]]
    """Each block that needed a choice maps to the names of the equations that use it."""
    stored: dict[Access, Access]
    """Each stored block maps to the result of its assignment."""


class TooManyTerms(Exception):
    """Inlining has made a term into too many terms, or into too long a one."""


def can_inline(block: Access) -> bool:
    tensor = block.tensor
    return isinstance(tensor, Definition) and not (tensor.denominator or tensor.function or tensor.keep)


class Expander:
    """Expands the same outputs under many choices, redoing only what a choice changes."""

    def __init__(self, outputs: Sequence[Access], input_blocks: Sequence[Access]):
        self._outputs = outputs
        tensors = dependencies(output.tensor for output in outputs)
        self._definitions = [tensor for tensor in tensors if isinstance(tensor, Definition)]
        self._blocks: dict[Access, Access] = {}
        self._tensors: dict[Access, Tensor] = {}
        self._bodies: dict[Access, list[tuple[dict[Access, bool], Assignment]]] = {}
        self.input_blocks = {self._tensor_for(block): block for block in input_blocks}

    def block_of(self, access: Access) -> Access:
        """Return one name for all accesses that cover the same entries, up to symmetry."""
        if access not in self._blocks:
            spaces = max((x.spaces for x in access.equivalents()), key=lambda s: [x.serial for x in s])
            self._blocks[access] = access.tensor.at(fresh_indices(spaces))
        return self._blocks[access]

    def blocks_used_by(self, block: Access) -> list[Access]:
        return self._defined_blocks(self._body(block, Choices(level=float("inf")), {}))

    def expand(self, choices: Choices) -> Expansion:
        bodies, stored, affected = self._stored_blocks(choices)
        resolve = self._resolver(stored)

        def resolve_all(terms: tuple[Term, ...]) -> tuple[Term, ...]:
            return tuple([Term(term.coefficient, tuple(map(resolve, term.factors))) for term in terms])

        assignments = [
            x._replace(
                result=self._tensor_for(x.result).at(x.result.indices),
                terms=resolve_all(x.terms),
                denominator=resolve_all(x.denominator),
            )
            for x in bodies
        ]
        results = {body.result: x.result for body, x in zip(bodies, assignments, strict=True)}
        return Expansion(assignments, [resolve(output) for output in self._outputs], affected, results)

    def _stored_blocks(
        self, choices: Choices
    ) -> tuple[list[Assignment], dict[Tensor, list[Access]], dict[Access, set[str]]]:
        """Expand the blocks that are read of each definition, from the outputs inwards."""
        wanted = dict.fromkeys(self.block_of(output) for output in self._outputs)
        affected: dict[Access, set[str]] = {}
        stored: dict[Tensor, list[Access]] = {}
        for block in self.input_blocks.values():
            stored.setdefault(block.tensor, []).append(block)
        bodies = []
        for definition in reversed(self._definitions):
            blocks = [block for block in wanted if block.tensor is definition]
            if any(choices.mode(block) is Mode.WIDEN for block in blocks):
                blocks = [self.block_of(definition.whole)]
            stored[definition] = [x for x in blocks if not any(y is not x and x.within(y.spaces) for y in blocks)]
            for block in stored[definition]:
                consulted: dict[Access, bool] = {}
                bodies.append(self._body(block, choices, consulted))
                wanted.update(dict.fromkeys(self._defined_blocks(bodies[-1])))
                for used in consulted:
                    affected.setdefault(used, set()).add(definition.name)
        return bodies[::-1], stored, affected

    def _resolver(self, stored: Mapping[Tensor, list[Access]]) -> Callable[[Access], Access]:
        """Return a function from an access to the same entries in the stored block that holds them."""

        @cache
        def resolve(access: Access) -> Access:
            homes = ((block, access.within(block.spaces)) for block in stored.get(access.tensor, ()))
            return next((self._tensor_for(block).at(inside.indices) for block, inside in homes if inside), access)

        return resolve

    def _defined_blocks(self, body: Assignment) -> list[Access]:
        factors = (factor for term in body.terms + body.denominator for factor in term.factors)
        return [self.block_of(factor) for factor in factors if isinstance(factor.tensor, Definition)]

    def _tensor_for(self, block: Access) -> Tensor:
        if block not in self._tensors:
            left = block.tensor.symmetries_over(block.spaces)
            self._tensors[block] = Tensor(block.tensor.name, block.spaces, meaning=block.tensor.meaning, **left)
        return self._tensors[block]

    def _body(self, block: Access, choices: Choices, consulted: dict[Access, bool]) -> Assignment:
        """Return the terms of a block. `consulted` learns which blocks they met, and whether those were inlined."""
        for answers, body in self._bodies.setdefault(block, []):
            if all((choices.mode(used) is Mode.INLINE) == answer for used, answer in answers.items()):
                consulted.update(answers)
                return body
        definition = block.tensor
        assert isinstance(definition, Definition)

        origins: list[Term] = []

        def expanded(declared: tuple[Term, ...]) -> tuple[Term, ...]:
            terms: list[Term] = []
            for term in declared:
                parts = self._flatten(definition.instantiate(term, block.indices), block.indices, choices, consulted)
                terms += parts
                origins.extend([term] * len(parts))
            return tuple(terms)

        body = Assignment(
            block, expanded(definition.terms), expanded(definition.denominator), tuple(origins), definition
        )
        self._bodies[block].append((dict(consulted), body))
        return body

    def _flatten(
        self, term: Term, free: tuple[Index, ...], choices: Choices, consulted: dict[Access, bool]
    ) -> list[Term]:
        term = simplify(term, free)
        for position, factor in enumerate(term.factors):
            if isinstance(factor.tensor, Definition):
                block = self.block_of(factor)
                consulted[block] = choices.mode(block) is Mode.INLINE
                if consulted[block]:
                    parts = inline(term, position, factor.tensor, free)
                    if any(len(part.factors) > max(MOST_INLINED_FACTORS, len(term.factors)) for part in parts):
                        raise TooManyTerms
                    terms = [new for part in parts for new in self._flatten(part, free, choices, consulted)]
                    if len(terms) > MOST_INLINED_TERMS:
                        raise TooManyTerms
                    return terms
        return [term]
