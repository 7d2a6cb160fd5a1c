"""Named equations: tensors that are given by a formula instead of an array."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from ..errors import NetworkError
from .expressions import Access, Expression, Tensor, Term, format_sum, indices_of, joined, ones
from .functions import Function, as_function
from .spaces import Index, Sizes, Space, placeholders


class Definition(Tensor):
    """A tensor that is given by a formula. Make one with `define`, and use it like any other tensor.

    Attributes:
        indices (tuple): Those of the left side.
        terms (tuple): The products on the right side, each with its `coefficient` and `factors`.
    """

    function: Function | None = None
    keep = False

    def __init__(
        self,
        name: str,
        indices: Iterable[Index],
        terms: Iterable[Term],
        denominator: Iterable[Term] = (),
        symmetry: Iterable[Sequence[int]] = (),
        antisymmetry: Iterable[Sequence[int]] = (),
        function: Function | None = None,
        keep: bool = False,
    ):
        self.function = function
        self.keep = keep
        self.indices = tuple(indices)
        if not all(isinstance(index, Index) for index in self.indices):
            raise NetworkError(f"the left side of {name} must list indices, not {list(self.indices)}")
        super().__init__(name, [index.space for index in self.indices], symmetry=symmetry, antisymmetry=antisymmetry)
        self.terms = tuple(terms)
        self.denominator = tuple(denominator)
        if len(set(self.indices)) != len(self.indices):
            raise NetworkError(f"{self.whole} repeats an index on the left side")
        whole_sum = Term(1.0, tuple(factor for term in self.terms + self.denominator for factor in term.factors))
        for term in [whole_sum] if function else (term for term in self.terms if not term.is_number):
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

    def with_terms(self, terms: Iterable[Term], name: str | None = None, **changes: Any) -> Definition:
        """Return a copy of this definition that has other terms, and any other changes to its arguments."""
        same: dict[str, Any] = {x: getattr(self, x) for x in ("indices", "denominator", "function", "keep")}
        changed = Definition(name or self.name, terms=terms, **(same | self.symmetry_arguments | changes))
        changed.meaning = self.meaning
        return changed

    def instantiate(self, term: Term, indices: Sequence[Index], taken: Iterable[Index] = ()) -> Term:
        """Return one of the terms at the given indices, its summed indices renamed to avoid the taken ones."""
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
        return f"{self.whole} = {self.function}({right})" if self.function else f"{self.whole} = {right}"


def define(
    name: str,
    indices: Iterable[Index],
    value: Expression,
    *,
    over: Expression | None = None,
    symmetry: Iterable[Sequence[int]] = (),
    antisymmetry: Iterable[Sequence[int]] = (),
    apply: Any = None,
    keep: bool = False,
) -> Definition:
    """Declare `name[indices] = value`.

    Args:
        name: As it is printed.
        indices: The left side. In each term, every other index is summed, however many tensors it sits on.
        value: A sum of products, each of which has all those indices or is a plain number.
        over: Divides the value entry by entry. Its terms may lack some indices, as in `e[a] - e[i]`.
        symmetry: Permutations of the indices that leave the result unchanged. The executor checks them.
        antisymmetry: Those that change its sign.
        apply: A function of each entry, applied last: "exp", "expm1", "log", "sqrt", "reciprocal", "sin", "cos",
            "tanh", "abs", a callable on arrays, or a `Function`. The terms of `value` may then lack indices too.
        keep: Compute this tensor as it is written. The optimizer never inlines it, though it may slice it.

    Raises:
        NetworkError: A term lacks an index, the left side repeats one, or a symmetry or function is malformed.

    Examples:
        >>> from tnmpcc.algebra import Space, Tensor
        >>> N = Space("N", "i j")
        >>> (i, j), A, v = N.indices("i j"), Tensor("A", [N, N]), Tensor("v", [N])
        >>> define("y", [i], 2 * A[i, j] * v[j] - v[i]).formula
        'y[i] = 2 A[i,j] v[j] - v[i]'
        >>> define("decay", [i, j], -v[i] - v[j], apply="exp").formula
        'decay[i,j] = exp(-v[i] - v[j])'
    """
    for side in (value,) if over is None else (value, over):
        if not isinstance(side, Expression):
            raise NetworkError(f"{name} must be defined by tensors with indices, not by {side!r}")
    if not isinstance(keep, bool):
        raise NetworkError(f"keep must be True or False in the definition of {name}, not {keep!r}")
    denominator = () if over is None else over.terms
    return Definition(name, indices, value.terms, denominator, symmetry, antisymmetry, as_function(apply, name), keep)


def from_rule(name: str, spaces: Iterable[Space], rule: Callable[..., Expression]) -> Definition:
    """Return the definition that a function from indices to an expression stands for."""
    indices = placeholders(spaces)
    return define(name, indices, rule(*indices))


def as_rule(definition: Definition) -> Callable[..., Expression]:
    """Return a function that spells a definition's terms out at any indices. This is the reverse of `from_rule`."""
    return lambda *indices: Expression(definition.instantiate(term, indices) for term in definition.terms)


def inline(term: Term, position: int, definition: Definition, free: Iterable[Index]) -> list[Term]:
    """Replace one factor by the terms of a definition, and multiply out."""
    before = term.factors[:position]
    after = term.factors[position + 1 :]
    taken = (*free, *indices_of(term.factors))
    parts = (definition.instantiate(part, term.factors[position].indices, taken) for part in definition.terms)
    # A plain number is the same for all values of the indices, over which the term may still sum.
    spread = [ones(index) for index in term.factors[position].indices]
    return [
        Term(term.coefficient * part.coefficient, joined(before, spread if part.is_number else part.factors, after))
        for part in parts
    ]


def dependencies(roots: Iterable[Tensor]) -> list[Tensor]:
    """Return the roots and every tensor that they are defined by, each after those that it needs."""
    ordered: dict[Tensor, None] = {}

    def visit(tensor: Tensor) -> None:
        if tensor not in ordered:
            for operand in tensor.operands if isinstance(tensor, Definition) else ():
                visit(operand)
            ordered[tensor] = None

    for root in roots:
        visit(root)
    return list(ordered)


def spaces_in(roots: Iterable[Tensor | Access]) -> list[Space]:
    """Return all spaces whose sizes these equations need."""
    accesses = [root.whole if isinstance(root, Tensor) else root for root in roots]
    for tensor in dependencies(access.tensor for access in accesses.copy()):
        terms = tensor.terms + tensor.denominator if isinstance(tensor, Definition) else ()
        accesses += [tensor.whole, *(factor for term in terms for factor in term.factors)]
    spaces = list(dict.fromkeys(space for access in accesses for space in access.spaces))
    for space in spaces:
        spaces += [space.parent] if space.parent and space.parent not in spaces else []
    return spaces


def sizes_for(roots: Iterable[Tensor | Access], sizes: Any) -> Sizes:
    """Return the `Sizes` of a mapping whose keys are spaces, or the symbols of spaces in these equations."""
    if isinstance(sizes, Sizes):
        return sizes
    if not isinstance(sizes, Mapping):
        raise NetworkError(f"sizes must be a dict from spaces to their sizes, not {sizes!r}")
    spaces = spaces_in(roots)
    resolved = {key: size for key, size in sizes.items() if not isinstance(key, str)}
    for symbol in (key for key in sizes if isinstance(key, str)):
        resolved.update({space: sizes[symbol] for space in spaces if space.symbol == symbol and space not in sizes})
    return Sizes(resolved)
