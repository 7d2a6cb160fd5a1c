"""Tensors, and the sums of products that are written with them."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from numbers import Real
from typing import Any, NamedTuple

from ..errors import NetworkError
from .permutations import Permutation, permute, signs_of
from .spaces import Declared, Index, Space, fresh_indices, namesake_advice

_serials = itertools.count()


class Tensor(Declared):
    """A named array with one space for each axis: an input of equations. `tensor[i, a]` gives an `Access`.

    Args:
        name: As it is printed.
        spaces: One for each axis.
        symmetry: Permutations of the axes that leave it unchanged, such as `[(1, 0)]` for a symmetric matrix.
        antisymmetry: Permutations that change its sign.
        meaning: For the legends of reports.

    Raises:
        NetworkError: A permutation mixes axes of different spaces, or would have to both keep and change the sign.

    Examples:
        >>> O, V = Space("O", "i j"), Space("V", "a b")
        >>> v = Tensor("v", [O, O, V, V], antisymmetry=[(1, 0, 2, 3), (0, 1, 3, 2)])
        >>> v.symmetries
        ((0, 1, 2, 3), (1, 0, 3, 2))
    """

    antisymmetries: tuple[Permutation, ...] = ()

    def __init__(
        self,
        name: str,
        spaces: Iterable[Space],
        *,
        symmetry: Iterable[Sequence[int]] = (),
        antisymmetry: Iterable[Sequence[int]] = (),
        meaning: str = "",
    ):
        self.name = name
        self.meaning = meaning
        self.spaces = tuple(spaces)
        if not all(isinstance(space, Space) for space in self.spaces):
            raise NetworkError(f"the axes of {name} must be spaces, not {list(self.spaces)}")
        self.signs = signs_of(name, self.spaces, symmetry, antisymmetry)
        """Each permutation of the tensor's symmetry group maps to the sign that it multiplies the tensor by."""
        self.symmetries = tuple(permutation for permutation, sign in self.signs.items() if sign > 0)
        self.antisymmetries = tuple(permutation for permutation, sign in self.signs.items() if sign < 0)
        self.serial = next(_serials)
        self._accesses: dict[tuple[Index, ...], Access] = {}

    def twin(self) -> Tensor:
        """Return another tensor of the same kind."""
        twin = type(self)(self.name, self.spaces)
        twin.signs = self.signs
        twin.symmetries = self.symmetries
        twin.antisymmetries = self.antisymmetries
        return twin

    @property
    def symmetry_arguments(self) -> dict[str, Any]:
        return {"symmetry": self.symmetries, "antisymmetry": self.antisymmetries}

    def symmetries_over(self, spaces: Sequence[Space]) -> dict[str, Any]:
        """Return the `symmetry_arguments` that still hold for a block of this tensor over these spaces."""
        axes = tuple(spaces)
        return {kind: [p for p in x if permute(axes, p) == axes] for kind, x in self.symmetry_arguments.items()}

    def __getitem__(self, key: Index | tuple[Index, ...]) -> Access:
        indices = key if isinstance(key, tuple) else (key,)
        if not all(isinstance(index, Index) for index in indices):
            raise NetworkError(f"{self.name} takes indices, not {key!r}")
        return self.at(indices)

    def at(self, indices: tuple[Index, ...]) -> Access:
        """Return the access to this tensor with these indices, as `tensor[indices]` does."""
        access = self._accesses.get(indices)
        if access is None:
            access = self._accesses[indices] = Access(self, indices)
        return access

    @property
    def whole(self) -> Access:
        """All of this tensor, under default index names."""
        return self.at(fresh_indices(self.spaces))

    def __getstate__(self) -> dict:
        return {**vars(self), "_accesses": {}}

    def __setstate__(self, state: dict) -> None:
        vars(self).update({"signs": dict.fromkeys(state["symmetries"], 1)} | state, serial=next(_serials))

    def __repr__(self) -> str:
        return self.name


class Term(NamedTuple):
    """A number times a product of tensors."""

    coefficient: float
    factors: tuple[Access, ...]

    @property
    def indices(self) -> tuple[Index, ...]:
        return indices_of(self.factors)

    def renamed(self, names: Mapping[Index, Index]) -> Term:
        return Term(self.coefficient, tuple([factor.renamed(names) for factor in self.factors]))

    @property
    def is_number(self) -> bool:
        return self.factors == (ONE,)

    def __str__(self) -> str:
        if self.is_number:
            return f"{self.coefficient:g}"
        prefix = {1: "", -1: "-"}.get(self.coefficient, f"{self.coefficient:g} ")  # type: ignore[call-overload]
        return prefix + " ".join(map(str, self.factors))


def indices_of(factors: Iterable[Access]) -> tuple[Index, ...]:
    """Return the distinct indices of a product, in order of appearance."""
    return tuple(dict.fromkeys([index for factor in factors for index in factor.indices]))


def joined(*groups: Iterable[Access]) -> tuple[Access, ...]:
    """Return the factors of a product, in which the number one stands only if there is no other."""
    return tuple([factor for group in groups for factor in group if factor is not ONE]) or (ONE,)


def format_sum(terms: Iterable[Term]) -> str:
    text = ""
    for term in terms:
        if text:
            text += " - " if term.coefficient < 0 else " + "
            term = Term(abs(term.coefficient), term.factors)
        text += str(term)
    return text or "0"


class Expression:
    """A sum of products of tensors with indices, made with `+`, `-`, `*` and `sum`. A number can be a term too.

    Multiplication distributes. Nothing is summed until `define` says which indices are free.
    """

    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to __rmul__

    def __init__(self, terms: Iterable[Term] = ()):
        self.terms = tuple(terms)

    def __add__(self, other: Expression | float) -> Expression:
        if isinstance(other, Real):
            return self + ONE * other if other else self
        return Expression(self.terms + other.terms) if isinstance(other, Expression) else NotImplemented

    def __radd__(self, number: float) -> Expression:
        if not isinstance(number, Real):
            return NotImplemented
        return ONE * number + self if number else self

    def __neg__(self) -> Expression:
        return self * -1

    def __sub__(self, other: Expression | float) -> Expression:
        return self + -other

    def __rsub__(self, number: float) -> Expression:
        return number + -self

    def __mul__(self, other: Expression | float) -> Expression:
        if isinstance(other, Expression):
            pairs = itertools.product(self.terms, other.terms)
            return Expression(Term(x.coefficient * y.coefficient, joined(x.factors, y.factors)) for x, y in pairs)
        if isinstance(other, Real):
            return Expression(Term(term.coefficient * float(other), term.factors) for term in self.terms)
        return NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, other: float) -> Expression:
        if isinstance(other, Expression):
            raise NetworkError(f"to divide by {other}, pass it to define() as over=")
        return self * (1 / other)

    def __repr__(self) -> str:
        return format_sum(self.terms)


class Access(Expression):
    """A tensor with its indices. An index of a subspace selects a block; a repeated one, a diagonal."""

    def __init__(self, tensor: Tensor, indices: tuple[Index, ...]):
        super().__init__([Term(1.0, (self,))])
        self.tensor = tensor
        self.indices = indices
        self._equivalents: list[Access] | None = None
        self.spaces = tuple([index.space for index in indices])
        if len(indices) != len(tensor.spaces):
            raise NetworkError(f"{self}: {tensor} has {len(tensor.spaces)} axes, not {len(indices)}")
        for axis, (space, index) in enumerate(zip(tensor.spaces, indices, strict=True)):
            if not space.contains(index.space):
                raise NetworkError(
                    f"{self}: axis {axis} of {tensor} runs over {space}, but {index} runs over {index.space}"
                    + namesake_advice(index.space, [space])
                )

    def __reduce__(self) -> tuple:
        return self.tensor.at, (self.indices,)

    def renamed(self, names: Mapping[Index, Index]) -> Access:
        return self.tensor.at(tuple([names.get(index, index) for index in self.indices]))

    def equivalents(self) -> Sequence[Access]:
        """Return this access, then the others that the tensor's symmetries make equal to it."""
        if self._equivalents is None:
            self._equivalents = [self.tensor.at(permute(self.indices, x)) for x in self.tensor.symmetries]
        return self._equivalents

    def signed_equivalents(self) -> Sequence[tuple[int, Access]]:
        """Return the accesses that symmetry makes equal to this one or to its negative, each with its sign."""
        opposites = [(-1, self.tensor.at(permute(self.indices, x))) for x in self.tensor.antisymmetries]
        return [(1, access) for access in self.equivalents()] + opposites

    def within(self, spaces: Sequence[Space]) -> Access | None:
        """Return an equivalent access that stays inside the block with these spaces, if there is one."""
        for access in self.equivalents():
            if all(outer.contains(inner) for outer, inner in zip(spaces, access.spaces, strict=True)):
                return access
        return None

    def __repr__(self) -> str:
        return f"{self.tensor.name}[{','.join(index.name for index in self.indices)}]"


class Identity(Tensor):
    """The Kronecker delta. It needs no array."""

    def __init__(self, space: Space):
        super().__init__("δ", [space, space], symmetry=[(1, 0)])


class Ones(Tensor):
    """A vector of ones, which turns a plain sum into a contraction; or the number one. It needs no array."""

    def __init__(self, *spaces: Space):
        super().__init__("1", spaces)


_identity = cache(Identity)
_ones = cache(Ones)
NUMBER = Ones()
NUMBER.home = __name__, "NUMBER"
ONE = NUMBER[()]


def delta(first: Index, second: Index) -> Access:
    """Return the Kronecker delta of two indices of one space, or of its subspaces. It needs no array."""
    return _identity(first.space.root)[first, second]


def ones(index: Index) -> Access:
    return _ones(index.space)[index]
