"""Tensors in other orbitals: how their arrays turn, and whether an equation stays the same when they do."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence

import numpy as np
import opt_einsum

from ..algebra import Access, Definition, Index, Space
from ..algebra.definitions import dependencies
from ..algebra.expressions import Term


def rotated(array: np.ndarray, spaces: Sequence[Space], rotations: Mapping[Space, np.ndarray]) -> np.ndarray:
    """Return a new array with every axis rotated whose space has a rotation. That has the new orbitals as columns."""
    old_axes = list(range(len(spaces)))
    new_axes = list(old_axes)
    operands: list = [array, old_axes]
    for axis, space in enumerate(spaces):
        if space in rotations:
            new_axes[axis] = len(spaces) + axis
            operands += [rotations[space], [axis, new_axes[axis]]]
    # The order matters, since a rotation to a fragment makes its axis far shorter.
    return np.array(opt_einsum.contract(*operands, new_axes), order="C")


def fixed_indices(definition: Definition, orbitals: Container[Space]) -> list[tuple[Term, Access, Index]]:
    """Return the orbital indices that tie a formula to one set of orbitals, each with its term and factor.

    The others are summed over two factors, or are free on one; and are outside any denominator or function.
    """
    return [
        (term, factor, index)
        for terms, is_linear in ((definition.terms, not definition.function), (definition.denominator, False))
        for term in terms
        for factor in term.factors
        for index in factor.indices
        if index.space.root in orbitals
        and (
            sum(x.indices.count(index) for x in (definition.whole, *term.factors)) != 2
            or (index in definition.indices and not is_linear)
        )
    ]


def follows_any_orbitals(rule: Definition, orbitals: Container[Space]) -> bool:
    """Return whether a rule still holds when its factors are rotated to other orbitals, which may be fewer."""
    for definition in (x for x in dependencies([rule]) if isinstance(x, Definition)):
        summed = (index for term in definition.terms for index in term.indices if index not in definition.indices)
        if fixed_indices(definition, orbitals) or any(index.space.root in orbitals for index in summed):
            return False
    return True
