"""A scalar formula can be written as the trace of a matrix, by leaving one of its sums open."""

from __future__ import annotations

from .definitions import Definition
from .expressions import Term
from .spaces import Index, Space, fresh_indices


def opened(name: str, scalar: Definition, space: Space) -> Definition | None:
    """Return a matrix over a space whose trace is the scalar, or None if some term has no sum to leave open.

    Each term leaves open its first index in that space which joins exactly two of its factors.

    >>> from tnmpcc.optimizer.samples import *
    >>> print(opened("M", define("E", [], v[i] * A[i, j] * v[j]), N).formula)
    M[k,l] = v[k] A[l,j] v[j]
    """
    if scalar.denominator or scalar.function:
        return None
    row, column = fresh_indices([space, space], {index for term in scalar.terms for index in term.indices})
    terms = []
    for term in scalar.terms:
        if (open_term := _opened_term(term, row, column)) is None:
            return None
        terms.append(open_term)
    return Definition(name, (row, column), terms)


def _opened_term(term: Term, row: Index, column: Index) -> Term | None:
    factors = list(term.factors)
    for index in term.indices:
        holders = [place for place, factor in enumerate(factors) for own in factor.indices if own is index]
        if index.space is row.space and len(holders) == len(set(holders)) == 2:
            for place, new in zip(holders, (row, column), strict=True):
                factors[place] = factors[place].renamed({index: new})
            return Term(term.coefficient, tuple(factors))
    # The sum may lie inside a scalar that the term only scales.
    scalars = [place for place, factor in enumerate(factors) if isinstance(factor.tensor, Definition)]
    if term.indices or len(scalars) != 1:
        return None
    inner = factors[scalars[0]].tensor
    assert isinstance(inner, Definition)
    if (matrix := opened(f"{inner.name}_matrix", inner, row.space)) is None:
        return None
    factors[scalars[0]] = matrix.at((row, column))
    return Term(term.coefficient, tuple(factors))
