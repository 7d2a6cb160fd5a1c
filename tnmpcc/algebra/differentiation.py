"""The derivative of a scalar, by the chain rule from the scalar back to the tensor."""

from __future__ import annotations

from ..errors import NetworkError
from .definitions import Definition, define, dependencies
from .expressions import ONE, Access, Expression, Tensor, Term, delta, joined, ones
from .permutations import permute
from .spaces import Index, fresh_indices


def derivative(scalar: Definition, tensor: Tensor) -> Definition:
    """The derivative of a scalar by each entry of a tensor, as a definition over that tensor's spaces.

    It has the tensor's symmetries, so that for any change with those symmetries the scalar changes by the sum of
    derivative times change, over all entries. It is zero if the scalar does not depend on the tensor.

    Args:
        scalar: A definition without indices. It may use other definitions, denominators and functions.
        tensor: An input of it, or one of the definitions that it uses.

    Raises:
        NetworkError: The first is no scalar, the second is no tensor, or a `Function` on the way has no slope.

    Examples:
        >>> from tnmpcc.algebra import Space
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
    on_the_way: dict[Tensor, list[Term]] = {tensor: []}
    for other in dependencies([scalar]):
        if isinstance(other, Definition) and any(operand in on_the_way for operand in other.operands):
            on_the_way[other] = []
    on_the_way.setdefault(scalar, []).append(Term(1.0, (ONE,)))

    def slope_of(subject: Tensor) -> Definition:
        return Definition(f"d{scalar}/d{subject}", fresh_indices(subject.spaces), on_the_way[subject])

    for definition in reversed(on_the_way):
        if isinstance(definition, Definition) and definition is not tensor:
            outer = ONE if definition is scalar else slope_of(definition).at(definition.indices)
            for term in _chain_rule(definition, outer):
                for position, factor in enumerate(term.factors[:-1]):
                    if factor.tensor in on_the_way:
                        on_the_way[factor.tensor].append(_without(term, position))
    return _symmetrized(slope_of(tensor), tensor)


def _chain_rule(definition: Definition, outer: Access) -> list[Term]:
    """The terms of both sides of a definition, each with the slope of the scalar by that side as its last factor."""
    name, indices, argument = definition.name, definition.indices, definition
    if function := definition.function:
        if not function.slope:
            raise NetworkError(
                f"the function in {definition.formula} has no slope. Declare it as Function(name, values, slope)."
            )
        inner = Definition(f"{name}'", indices, definition.terms, definition.denominator, function=function.slope)
        outer = define(f"d/d{name}", indices, outer * inner.whole).whole
        spread = [
            Term(x.coefficient, joined(x.factors, (ones(i) for i in indices if i not in x.indices)))
            for x in definition.terms
        ]
        argument = Definition(f"{name}_argument", indices, spread, definition.denominator)
    if not definition.denominator:
        return [Term(x.coefficient, (*x.factors, outer)) for x in definition.terms]
    top = Definition(f"d/d{name}_top", indices, outer.terms, definition.denominator).whole
    bottom = define(f"d/d{name}_bottom", indices, -top * argument.whole).whole
    sides = (definition.terms, top), (definition.denominator, bottom)
    return [Term(x.coefficient, (*x.factors, slope)) for terms, slope in sides for x in terms]


def _without(term: Term, position: int) -> Term:
    """The derivative of a term by one of its factors, on the default indices of that factor's tensor."""
    factor, rest = term.factors[position], [*term.factors[:position], *term.factors[position + 1 :]]
    free: list[Index] = []
    for space, index in zip(factor.tensor.spaces, factor.indices, strict=True):
        # A block or a diagonal is put in its place by a delta.
        is_plain = index.space is space and index not in free
        free.append(index if is_plain else space.fresh({*term.indices, *free}))
        rest += [] if is_plain else [delta(free[-1], index)]
    rest += [ones(index) for index in free if not any(index in other.indices for other in rest)]
    own = Definition("", free, [Term(term.coefficient, joined(rest))])
    return own.instantiate(own.terms[0], fresh_indices(factor.tensor.spaces))


def _symmetrized(slope: Definition, tensor: Tensor) -> Definition:
    if len(tensor.signs) == 1:
        return slope
    plain = slope.with_terms(slope.terms, f"{slope.name}_plain")
    images = (sign / len(tensor.signs) * plain.at(permute(plain.indices, x)) for x, sign in tensor.signs.items())
    return define(slope.name, plain.indices, sum(images, Expression()), **tensor.symmetry_arguments)
