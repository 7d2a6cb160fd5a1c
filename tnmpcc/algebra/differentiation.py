"""The derivative of a scalar, by the chain rule from the scalar back to the tensor."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

from ..errors import NetworkError
from .canonical import is_manifestly_symmetric
from .definitions import Definition, dependencies
from .expressions import ONE, Access, Tensor, Term, delta, joined, ones
from .permutations import permute
from .spaces import Index, fresh_indices


def derivative(scalar: Definition, tensor: Tensor) -> Definition:
    """Return the derivative of a scalar by each entry of a tensor, as a definition over that tensor's spaces.

    It has the tensor's symmetries, so that for any change with those symmetries the scalar changes by the sum of
    derivative times change, over all entries. It is zero if the scalar does not depend on the tensor.

    Args:
        scalar: A definition without indices. It may use other definitions, denominators and functions.
        tensor: An input of it, or one of the definitions that it uses.

    Raises:
        NetworkError: The first is no scalar, the second is no tensor, or a `Function` on the way has no slope.

    Examples:
        >>> from tnmpcc.algebra import Space, define
        >>> N = Space("N", "i j")
        >>> (i, j), A, v = N.indices("i j"), Tensor("A", [N, N]), Tensor("v", [N])
        >>> derivative(define("E", [], v[i] * A[i, j] * v[j]), v).formula
        'dE/dv[i] = A[i,j] v[j] + v[j] A[j,i]'
    """
    if not isinstance(scalar, Definition) or scalar.indices:
        shown = scalar.formula if isinstance(scalar, Definition) else repr(scalar)
        raise NetworkError(f"derivative takes a scalar, not {shown}. Sum over all indices, with define(name, [], ...).")
    if not isinstance(tensor, Tensor):
        raise NetworkError(f"the derivative of {scalar} must be by a tensor, without indices, not by {tensor!r}")
    return ChainRule(scalar, [tensor], prefix=f"d{scalar}/d").slopes[tensor]


class ChainRule:
    """The `slopes` of a scalar by several tensors, which share the slopes by the definitions on the way.

    If it goes `stepwise`, each of those is kept as it is written, so the optimizer retraces the scalar's own steps.
    The slope by one of the `eigenvalues`, a vector in denominators, is that by the matrix which has it as its diagonal.
    """

    def __init__(
        self,
        scalar: Definition,
        tensors: Sequence[Tensor],
        *,
        prefix: str = "d",
        stepwise: bool = False,
        eigenvalues: Collection[Tensor] = (),
    ):
        self._prefix = prefix
        self._keep = stepwise
        self._eigenvalues = eigenvalues
        self._terms: dict[Tensor, list[Term]] = {tensor: [] for tensor in tensors}
        on_the_way = []
        for other in dependencies([scalar]):
            if isinstance(other, Definition) and any(operand in self._terms for operand in other.operands):
                self._terms.setdefault(other, [])
                on_the_way.append(other)
        self._terms.setdefault(scalar, []).append(Term(1.0, (ONE,)))
        for definition in reversed(on_the_way):
            self._pass_on(definition, self._outer(definition))
        self.slopes = {tensor: self._slope(tensor, symmetric=True) for tensor in tensors}

    def _slope(self, tensor: Tensor, *, symmetric: bool) -> Definition:
        """Return the slope by a tensor.

        A symmetric tensor changes only symmetrically, so the symmetric part of its slope is all that counts.
        """
        indices = fresh_indices(tensor.spaces * (1 + (tensor in self._eigenvalues)))
        slope = self._like(tensor, Definition(f"{self._prefix}{tensor}", indices, self._terms[tensor]))
        if not symmetric or len(slope.signs) == len(tensor.signs):
            return slope
        plain = slope.with_terms(slope.terms, f"{slope.name}_plain")
        count = len(tensor.signs)
        images = (Term(sign / count, (plain.at(permute(indices, x)),)) for x, sign in tensor.signs.items())
        return slope.with_terms(images, **tensor.symmetry_arguments)

    def _like(self, tensor: Tensor, new: Definition) -> Definition:
        """Return the new definition with the tensor's symmetries, if its formula shows them all, and else with none."""
        has_them = new.spaces == tensor.spaces and all(
            is_manifestly_symmetric(new, *x) for x in list(tensor.signs.items())[1:]
        )
        return new.with_terms(new.terms, keep=self._keep, **(tensor.symmetry_arguments if has_them else {}))

    def _outer(self, definition: Definition) -> Term:
        """Return the slope by a definition, at its own indices. A multiple of one tensor needs no name of its own."""
        slope = self._slope(definition, symmetric=self._keep)
        indices = definition.indices
        factors = [factor for term in slope.terms for factor in term.factors]
        if len(factors) == 1 and len(factors[0].indices) == len(indices) == len(slope.terms[0].indices):
            return slope.instantiate(slope.terms[0], indices)
        return Term(1.0, (slope.at(indices),))

    def _pass_on(self, definition: Definition, outer: Term) -> None:
        """Give each operand its share of the definition's slope."""
        for side, slope in self._slopes_by_sides(definition, outer):
            for coefficient, factors in side:
                term = Term(coefficient * slope.coefficient, factors + slope.factors)
                for position, factor in enumerate(factors):
                    if factor.tensor in self._eigenvalues:
                        _check_denominator(definition, Term(coefficient, factors), side)
                    elif factor.tensor in self._terms:
                        self._terms[factor.tensor].append(_without(term, position))

    def _slopes_by_sides(self, definition: Definition, outer: Term) -> Iterator[tuple[Sequence[Term], Term]]:
        """Yield the terms above and below the fraction bar, each with the slope of the scalar by their sum."""
        name = definition.name
        indices = definition.indices
        quotient = definition

        def named(name: str, terms: Sequence[Term], **more: object) -> Definition:
            return self._like(definition, Definition(name, indices, terms, **more))  # type: ignore[arg-type]

        def times(term: Term, tensor: Tensor, sign: int = 1) -> list[Term]:
            return [Term(sign * term.coefficient, joined(term.factors, [tensor.at(indices)]))]

        if function := definition.function:
            if not function.slope:
                raise NetworkError(
                    f"the function in {definition.formula} has no slope. Declare it as Function(name, values, slope)."
                )
            inner = named(f"{name}'", definition.terms, denominator=definition.denominator, function=function.slope)
            outer = Term(1.0, (named(f"d/d{name}", times(outer, inner)).whole,))
            quotient = named(f"{name}_argument", spread(definition.terms, indices), denominator=definition.denominator)
        if not definition.denominator:
            yield definition.terms, outer
            return
        top = Term(1.0, (named(f"d/d{name}_top", [outer], denominator=definition.denominator).whole,))
        yield definition.terms, top
        yield definition.denominator, Term(1.0, (named(f"d/d{name}_bottom", times(top, quotient, -1)).whole,))
        for coefficient, (vector, *_) in definition.denominator:
            if vector.tensor in self._eigenvalues and vector.tensor in self._terms:
                # The quotient solves a linear equation, in which the matrix acts on one of its axes.
                (row,) = vector.indices
                column = vector.spaces[0].fresh(indices)
                acted_on = quotient.whole.renamed({row: column})
                self._terms[vector.tensor].append(
                    _on_default_indices(-coefficient, [*top.factors, acted_on], [row, column])
                )


def spread(terms: Sequence[Term], indices: Sequence[Index]) -> list[Term]:
    """Return the terms, with a vector of ones for each of the indices that they lack."""
    return [Term(x.coefficient, joined(x.factors, (ones(i) for i in indices if i not in x.indices))) for x in terms]


def _check_denominator(definition: Definition, term: Term, side: Sequence[Term]) -> None:
    factor, *others = term.factors
    is_plain = not others and factor.spaces == factor.tensor.spaces and {*factor.indices} <= {*definition.indices}
    if side is not definition.denominator or not is_plain or len(factor.indices) != 1:
        raise NetworkError(
            f"eigenvalues must be vectors that stand whole and alone in the terms of denominators, unlike {term} in "
            f"{definition.formula}"
        )


def _without(term: Term, position: int) -> Term:
    """Return the derivative of a term by one of its factors, on the default indices of that factor's tensor."""
    factor = term.factors[position]
    rest = [*term.factors[:position], *term.factors[position + 1 :]]
    free: list[Index] = []
    for space, index in zip(factor.tensor.spaces, factor.indices, strict=True):
        # A block or a diagonal is put in its place by a delta.
        is_plain = index.space is space and index not in free
        free.append(index if is_plain else space.fresh({*term.indices, *free}))
        rest += [] if is_plain else [delta(free[-1], index)]
    rest += [ones(index) for index in free if not any(index in other.indices for other in rest)]
    return _on_default_indices(term.coefficient, rest, free)


def _on_default_indices(coefficient: float, factors: Sequence[Access], free: Sequence[Index]) -> Term:
    own = Definition("", free, [Term(coefficient, joined(factors))])
    return own.instantiate(own.terms[0], fresh_indices(own.spaces))
