"""Equations to first order in small corrections to some of their tensors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from ..errors import NetworkError
from .definitions import Definition, dependencies
from .expressions import Tensor, Term


def linearize(equations: Sequence[Definition], corrections: Mapping[Tensor, Tensor]) -> list[Definition]:
    """Return the equations with each tensor T taken as T + corrections[T], without products of two corrections."""
    changes: dict[Tensor, Tensor] = dict(corrections)

    def first_order(definition: Definition) -> list[Term]:
        return [
            Term(coefficient, (*factors[:n], changes[factor.tensor].at(factor.indices), *factors[n + 1 :]))
            for coefficient, factors in definition.terms
            for n, factor in enumerate(factors)
            if factor.tensor in changes
        ]

    for tensor in dependencies(equations):
        if isinstance(tensor, Definition) and any(operand in changes for operand in tensor.operands):
            if any(factor.tensor in changes for term in tensor.denominator for factor in term.factors):
                raise NetworkError(f"the denominator of {tensor} holds a tensor that has a correction")
            if tensor.function:
                raise NetworkError(f"{tensor.formula} applies a function to a tensor that has a correction")
            changes[tensor] = tensor.with_terms(first_order(tensor), f"δ{tensor.name}")
    return [x.with_terms([*x.terms, *first_order(x)]) if x in changes else x for x in equations]
