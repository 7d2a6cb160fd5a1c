"""Tensors in other orbitals: how their arrays turn, and whether an equation stays the same when they do."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence

import numpy as np

from ..algebra import Access, Definition, Index, Space
from ..algebra.expressions import Term


def rotated(array: np.ndarray, spaces: Sequence[Space], rotations: Mapping[Space, np.ndarray]) -> np.ndarray:
    """Each rotation has the new orbitals as its columns."""
    for axis, space in enumerate(spaces):
        if space in rotations:
            array = np.moveaxis(np.tensordot(array, rotations[space], (axis, 0)), -1, axis)
    return np.array(array, order="C")


def fixed_indices(definition: Definition, orbitals: Container[Space]) -> list[tuple[Term, Access, Index]]:
    """The orbital indices that tie a formula to one set of orbitals, each with its term and factor.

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
