"""The kinds of step that plans are made of."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

from ..algebra import Access, Function, Index, Tensor
from ..algebra.expressions import Term, format_sum, indices_of
from .pairs import Packing, has_pair_symmetry

Summand = tuple[float, Access]
Rewrite = Callable[[Access], Access]


class Temporary(Tensor):
    """An intermediate that no equation names."""


@dataclass(frozen=True)
class Matmul:
    """A product as BLAS runs it: for all values of `loops`, (rows × inner) times (inner × columns)."""

    loops: tuple[Index, ...]
    rows: tuple[Index, ...]
    inner: tuple[Index, ...]
    columns: tuple[Index, ...]
    copy_left: bool
    copy_right: bool
    copy_result: bool
    gram: bool
    """The right matrix is the transposed left one, so that syrk does half the work."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Step:
    """The computation of one tensor, with its place in any loop."""

    result: Access
    equation: str
    """The definition of this name was the first to need the step."""
    term: Term | None = None
    """The step is for this term of that definition, as it was declared."""
    sliced: Index | None = None
    """The enclosing loop runs over the slices of this index."""
    blocked: tuple[Index | None, ...] = ()
    """A loop over several indices runs over these of the step's, with None for any that the step lacks."""
    once: bool = False
    """Whether, in a symmetric loop, the step runs for only one of the blocks that are each other's mirror images."""
    share: Fraction = Fraction(1)
    """The loop does this part of the step's whole work: less than all by symmetry, or more by recomputing."""

    @property
    def operands(self) -> tuple[Access, ...]:
        raise NotImplementedError

    def rewritten(self, rewrite: Rewrite, **changes: Any) -> Step:
        """Return this step on other operands, and with any other changes."""
        raise NotImplementedError

    @cached_property
    def indices(self) -> tuple[Index, ...]:
        return indices_of((self.result, *self.operands))

    @property
    def flops(self) -> list[tuple[int, tuple[Index, ...]]]:
        """Return the counts of flops, each for every value of some indices.

        A multiplication and an addition are two.
        """
        return []

    @cached_property
    def cuts(self) -> tuple[Index | None, ...]:
        """The step's index for each of its loop's."""
        return (self.sliced,) if self.sliced else self.blocked

    @cached_property
    def accumulates(self) -> bool:
        """Whether several slices contribute to one entry of the result."""
        return any(index is not None and index not in self.result.indices for index in self.cuts)

    @property
    def over(self) -> str:
        return ", ".join(index.name for index in self.cuts if index)


@dataclass(frozen=True, kw_only=True, eq=False)
class Product(Step):
    """Two tensors multiplied, and summed over the indices that the result lacks."""

    left: Access
    right: Access
    matmul: Matmul | None = None
    packings: tuple[Packing, Packing] | None = None
    """If the two operands are packed, these are their layouts, which take the place of a `matmul`."""

    @property
    def operands(self) -> tuple[Access, ...]:
        return self.left, self.right

    def rewritten(self, rewrite: Rewrite, **changes: Any) -> Product:
        return replace(self, left=rewrite(self.left), right=rewrite(self.right), **changes)

    @property
    def flops(self) -> list[tuple[int, tuple[Index, ...]]]:
        if self.matmul and self.matmul.gram:
            return [(1, self.indices), (1, self.left.indices)]
        return [(2 if self.matmul or self.packings else 1, self.indices)]

    @cached_property
    def summed(self) -> tuple[Index, ...]:
        return tuple([index for index in indices_of([self.left]) if index not in self.result.indices])

    @cached_property
    def packable_orders(self) -> list[tuple[Access, Access]]:
        """The orders of the operands in which the product can be packed. In each, the first has the symmetry."""
        on_both_operands = len(self.left.indices) + len(self.right.indices) - len(self.indices)
        missing_from_result = len(self.indices) - len(self.result.indices)
        shares_only_a_summed_pair = len(self.summed) == on_both_operands == missing_from_result == 2
        if not shares_only_a_summed_pair:
            return []
        orders = self.operands, self.operands[::-1]
        return [(first, second) for first, second in orders if has_pair_symmetry(first, self.summed)]

    @cached_property
    def is_gram(self) -> bool:
        """Whether this is a matrix times its own transpose."""
        left = self.left
        right = self.right
        if (
            left.tensor is not right.tensor
            or left.spaces != right.spaces
            or not {*self.cuts}.isdisjoint(self.result.indices)
        ):
            return False
        summed = self.summed
        if not 0 < len(summed) < len(left.indices) == len(set(left.indices)) == len(set(right.indices)):
            return False
        pairs = zip(left.indices, right.indices, strict=True)
        return all(x is y if x in summed else x not in right.indices for x, y in pairs)

    def __str__(self) -> str:
        return f"{self.result} = {self.left} {self.right}"


@dataclass(frozen=True, kw_only=True, eq=False)
class Sum(Step):
    """A linear combination, divided entry by entry by any denominator, and then put through any function."""

    terms: tuple[Summand, ...]
    denominator: tuple[Summand, ...] = ()
    function: Function | None = None

    @property
    def operands(self) -> tuple[Access, ...]:
        return tuple([access for _, access in self.terms + self.denominator])

    @property
    def flops(self) -> list[tuple[int, tuple[Index, ...]]]:
        return [(len(self.operands) + bool(self.function), self.indices)]

    def rewritten(self, rewrite: Rewrite, **changes: Any) -> Sum:
        terms = tuple((coefficient, rewrite(access)) for coefficient, access in self.terms)
        denominator = tuple((coefficient, rewrite(access)) for coefficient, access in self.denominator)
        return replace(self, terms=terms, denominator=denominator, **changes)

    def __str__(self) -> str:
        top, bottom = (format_sum(Term(c, (x,)) for c, x in side) for side in (self.terms, self.denominator))
        value = f"({top}) / ({bottom})" if self.denominator else top
        return f"{self.result} = {self.function}({value})" if self.function else f"{self.result} = {value}"


@dataclass(frozen=True, kw_only=True, eq=False)
class Pack(Sum):
    """A copy of its one term, in the layout that a packed product reads."""

    packing: Packing
    is_weighted: bool
    """One operand of the product carries the factors that make up for the pairs which are counted more than once."""

    def __str__(self) -> str:
        return f"{super().__str__()}, even and odd in {', '.join(index.name for index in self.packing.summed.indices)}"


@dataclass(frozen=True, kw_only=True, eq=False)
class Load(Step):
    """An input read from outside memory, whole, in slices of its first axis, or in blocks."""

    source: Access

    @property
    def operands(self) -> tuple[Access, ...]:
        return (self.source,)

    def rewritten(self, rewrite: Rewrite, **changes: Any) -> Load:
        return replace(self, **changes)

    def __str__(self) -> str:
        return f"read {self.source}"
