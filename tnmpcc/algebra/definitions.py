"""Named equations: tensors that are given by a formula instead of an array."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..errors import NetworkError
from .expressions import Access, Expression, Tensor, Term, format_sum, indices_of
from .spaces import Index, Sizes


class Definition(Tensor):
    """A tensor that is given by a formula. Make one with `define`, and use it like any other tensor.

    Attributes:
        indices (tuple): Those of the left side.
        terms (tuple): The products on the right side, each with its `coefficient` and `factors`.
    """

    def __init__(
        self,
        name: str,
        indices: Iterable[Index],
        terms: Iterable[Term],
        denominator: Iterable[Term] = (),
        symmetry: Iterable[Sequence[int]] = (),
    ):
        self.indices = tuple(indices)
        if not all(isinstance(index, Index) for index in self.indices):
            raise NetworkError(f"the left side of {name} must list indices, not {list(self.indices)}")
        super().__init__(name, [index.space for index in self.indices], symmetry=symmetry)
        self.terms = tuple(terms)
        self.denominator = tuple(denominator)
        if len(set(self.indices)) != len(self.indices):
            raise NetworkError(f"{self.whole} repeats an index on the left side")
        for term in self.terms:
            if missing := [index.name for index in self.indices if index not in term.indices]:
                raise NetworkError(f"{self.whole}: the term {term} lacks the index {', '.join(missing)}")

    @property
    def whole(self) -> Access:
        return self.at(self.indices)

    @property
    def operands(self) -> list[Tensor]:
        """The tensors on the right side."""
        factors = (factor for term in self.terms + self.denominator for factor in term.factors)
        return list(dict.fromkeys(factor.tensor for factor in factors))

    def with_terms(self, terms: Iterable[Term], name: str | None = None) -> Definition:
        """The same left side and denominator, over other terms."""
        return Definition(name or self.name, self.indices, terms, self.denominator, self.symmetries)

    def instantiate(self, term: Term, indices: Sequence[Index], taken: Iterable[Index] = ()) -> Term:
        """One of the terms at the given indices, its summed indices renamed to avoid the taken ones."""
        names = dict(zip(self.indices, indices, strict=True))
        used = {*taken, *indices}
        for index in term.indices:
            if index not in names:
                names[index] = index.space.fresh(used) if index in used else index
                used.add(names[index])
        return term.renamed(names)

    @property
    def formula(self) -> str:
        """The equation as text."""
        right = format_sum(self.terms)
        if self.denominator:
            right = f"({right}) / ({format_sum(self.denominator)})"
        return f"{self.whole} = {right}"


def define(
    name: str,
    indices: Iterable[Index],
    value: Expression,
    *,
    over: Expression | None = None,
    symmetry: Iterable[Sequence[int]] = (),
) -> Definition:
    """Declare `name[indices] = value`.

    Args:
        name: As it is printed.
        indices: The left side. In each term, every other index is summed, however many tensors it sits on.
        value: A sum of products, each of which has all those indices.
        over: Divides the value entry by entry. Its terms may lack some indices, as in `e[a] - e[i]`.
        symmetry: Permutations of the indices that leave the result unchanged. The executor checks them.

    Raises:
        NetworkError: A term lacks an index, or the left side repeats one.

    Examples:
        >>> from tnmpcc.algebra import Space, Tensor
        >>> N = Space("N", "i j")
        >>> (i, j), A, v = N.indices("i j"), Tensor("A", [N, N]), Tensor("v", [N])
        >>> define("y", [i], 2 * A[i, j] * v[j] - v[i]).formula
        'y[i] = 2 A[i,j] v[j] - v[i]'
    """
    for side in (value,) if over is None else (value, over):
        if not isinstance(side, Expression):
            raise NetworkError(f"{name} must be defined by tensors with indices, not by {side!r}")
    return Definition(name, indices, value.terms, () if over is None else over.terms, symmetry)


def inline(term: Term, position: int, definition: Definition, free: Iterable[Index]) -> list[Term]:
    """Replace one factor by the terms of a definition, and multiply out."""
    before, after = term.factors[:position], term.factors[position + 1 :]
    taken = (*free, *indices_of(term.factors))
    parts = (definition.instantiate(part, term.factors[position].indices, taken) for part in definition.terms)
    return [Term(term.coefficient * part.coefficient, before + part.factors + after) for part in parts]


def dependencies(roots: Iterable[Tensor]) -> list[Tensor]:
    """The roots and every tensor that they are defined by, each after those that it needs."""
    ordered: dict[Tensor, None] = {}

    def visit(tensor: Tensor) -> None:
        if tensor not in ordered:
            for operand in tensor.operands if isinstance(tensor, Definition) else ():
                visit(operand)
            ordered[tensor] = None

    for root in roots:
        visit(root)
    return list(ordered)


def sizes_for(roots: Iterable[Tensor | Access], sizes: Any) -> Sizes:
    """`Sizes` from a mapping whose keys are spaces, or the symbols of spaces in these equations."""
    if isinstance(sizes, Sizes):
        return sizes
    if not isinstance(sizes, Mapping):
        raise NetworkError(f"sizes must be a dict from spaces to their sizes, not {sizes!r}")
    accesses = [root.whole if isinstance(root, Tensor) else root for root in roots]
    for tensor in dependencies(access.tensor for access in accesses.copy()):
        terms = tensor.terms + tensor.denominator if isinstance(tensor, Definition) else ()
        accesses += [tensor.whole, *(factor for term in terms for factor in term.factors)]
    spaces = list(dict.fromkeys(space for access in accesses for space in access.spaces))
    for space in spaces:
        spaces += [space.parent] if space.parent and space.parent not in spaces else []
    resolved = {key: size for key, size in sizes.items() if not isinstance(key, str)}
    for symbol in (key for key in sizes if isinstance(key, str)):
        resolved.update({space: sizes[symbol] for space in spaces if space.symbol == symbol and space not in sizes})
    return Sizes(resolved)
