"""The three operations that a back end is asked to do, each on views. Every step is lowered to some of these."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from .views import View


class Contract(NamedTuple):
    """The product of two stacks of matrices. An operand with length one along an axis of the stack serves for all."""

    left: View
    right: View
    out: View
    adds_with: float | None = None
    """With this weight the product is added to what `out` holds. Without one it replaces that."""
    is_precise: bool = False
    """A precise product into a small result is taken in double precision."""

    @property
    def views(self) -> tuple[View, ...]:
        return self.left, self.right, self.out

    @property
    def is_gram(self) -> bool:
        """Whether this is one matrix times its own transpose."""
        left, right, _ = self.views
        starts_alike = (left.owner, left.offset, left.moves) == (right.owner, right.offset, right.moves)
        return starts_alike and left.shape == right.shape[::-1] and left.strides == right.strides[::-1]


class Combine(NamedTuple):
    """A weighted sum, which may be divided or multiplied entry by entry by a second one. An empty sum is zero.

    All views have the same axes, with length one where a term lacks an index. The first term may be `out` itself.
    """

    terms: tuple[View, ...]
    weights: tuple[float, ...]
    first_count: int
    """So many of the terms belong to the first sum. The others belong to the second."""
    out: View
    divides: bool = True

    @property
    def views(self) -> tuple[View, ...]:
        return *self.terms, self.out


class Apply(NamedTuple):
    """The replacement of each entry by a function of it."""

    function: Callable[[Any], Any]
    out: View

    @property
    def views(self) -> tuple[View, ...]:
        return (self.out,)


Operation = Contract | Combine | Apply
