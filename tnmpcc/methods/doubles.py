"""The doubles in closed form, t2 = 𝓛⁻¹(Λ - source), with 𝓛⁻¹ as denominators or as a Laplace sum."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Callable
from functools import reduce

from ..algebra import Definition, Expression, Index, Tensor, define, substitute
from ..algebra.definitions import as_rule
from ..algebra.spaces import fresh_indices
from ..networks.channels import Side
from ..networks.spaces import alpha
from .method import Method

FORMS = "denominators", "laplace"

Matrix = Callable[[Side, Index, Index], Expression]
"""Such a function gives the entry of a side's matrix for a new index and an old one."""


def solved(method: Method, name: str, form: str, *, source: Tensor | None = None, held: bool = True) -> Definition:
    """Return the doubles of this name. Without a `source` only Λ drives them, and unless they are `held`, Λ is zero."""
    tensor = method.tensors[name]
    free = tensor.whole.indices
    right_side = Expression()
    summed = fresh_indices(tensor.spaces, free)
    if held:
        right_side += method.multipliers[name].whole
    if source:
        right_side -= source.at(summed)
    if form == "laplace":
        value = transformed(method, right_side, free, lambda side, new, old: side.exponentials[alpha, new, old])
    else:
        rotated = transformed(method, right_side, free, lambda side, new, old: side.eigenvectors[old, new])
        rules: dict = {method.right_sides[name]: as_rule(define("rotated", free, rotated))}
        (eigen,) = substitute([method.doubles[name].formula], rules)
        inner = eigen.at(fresh_indices(tensor.spaces, free + summed))
        value = transformed(method, inner, free, lambda side, new, old: side.eigenvectors[new, old])
    doubles = define(name, free, value, **tensor.symmetry_arguments)
    doubles.meaning = tensor.meaning
    return doubles


def transformed(method: Method, tensors: Expression, free: tuple[Index, ...], matrix: Matrix) -> Expression:
    """Return a sum of tensors, each taken to the free indices by one matrix on each axis."""
    total = Expression()
    for coefficient, (tensor,) in tensors.terms:
        matrices = (
            matrix(method.sides[old.space.root], new, old) for new, old in zip(free, tensor.indices, strict=True)
        )
        total += coefficient * reduce(operator.mul, matrices) * tensor
    return total


def has_plain_denominators(method: Method) -> bool:
    """Return whether each formula only divides by differences of orbital energies, as a Laplace sum can."""
    signs = {side: sign for channel in method.channels for side, sign in zip(channel.sides, (-1, 1), strict=True)}

    def is_plain(formula: Definition, right_side: Tensor | None) -> bool:
        sides = {index: method.sides[index.space] for index in formula.indices}
        gaps = Counter((signs[side], (side.energies[index],)) for index, side in sides.items())
        is_division = right_side is not None and formula.terms == right_side.at(formula.indices).terms
        return is_division and not formula.function and Counter(formula.denominator) == gaps

    return all(is_plain(block.formula, method.right_sides[name]) for name, block in method.doubles.items())
