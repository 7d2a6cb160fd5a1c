"""Tensors, and the sums of products that are written with them."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from numbers import Real
from typing import NamedTuple

from ..errors import NetworkError
from .spaces import Declared, Index, Space, fresh_indices, namesake_advice

Permutation = tuple[int, ...]

_serials = itertools.count()


class Tensor(Declared):
    """A named array with one space for each axis: an input of equations. `tensor[i, a]` gives an `Access`.

    Args:
        name: As it is printed.
        spaces: One for each axis.
        symmetry: Permutations of the axes that leave it unchanged, such as `[(1, 0)]` for a symmetric matrix.

    Raises:
        NetworkError: A permutation mixes axes of different spaces.
    """

    def __init__(self, name: str, spaces: Iterable[Space], *, symmetry: Iterable[Sequence[int]] = ()):
        self.name = name
        self.spaces = tuple(spaces)
        if not all(isinstance(space, Space) for space in self.spaces):
            raise NetworkError(f"the axes of {name} must be spaces, not {list(self.spaces)}")
        self.symmetries = self._group([tuple(permutation) for permutation in symmetry])
        self.serial = next(_serials)
        self._accesses: dict[tuple[Index, ...], Access] = {}

    def _group(self, generators: list[Permutation]) -> tuple[Permutation, ...]:
        identity = tuple(range(len(self.spaces)))
        for generator in generators:
            if sorted(generator) != list(identity) or permute(self.spaces, generator) != self.spaces:
                raise NetworkError(f"{generator} does not permute axes of {self.name} that share a space")
        group, known, needed = [identity], {identity}, []
        for generator in (x for x in generators if x not in known):
            needed.append(generator)
            for member in group:
                group += [x for x in dict.fromkeys(permute(member, other) for other in needed) if x not in known]
                known.update(group[len(known) :])
        return (*dict.fromkeys([identity, *generators, *group]),)

    def __getitem__(self, key: Index | tuple[Index, ...]) -> Access:
        indices = key if isinstance(key, tuple) else (key,)
        if not all(isinstance(index, Index) for index in indices):
            raise NetworkError(f"{self.name} takes indices, not {key!r}")
        return self.at(indices)

    def at(self, indices: tuple[Index, ...]) -> Access:
        """The same as `tensor[indices]`."""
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
        vars(self).update(state, serial=next(_serials))

    def __repr__(self) -> str:
        return self.name


def permute(items: tuple, permutation: Permutation) -> tuple:
    return tuple([items[axis] for axis in permutation])


class Term(NamedTuple):
    coefficient: float
    factors: tuple[Access, ...]

    @property
    def indices(self) -> tuple[Index, ...]:
        return indices_of(self.factors)

    def renamed(self, names: Mapping[Index, Index]) -> Term:
        return Term(self.coefficient, tuple([factor.renamed(names) for factor in self.factors]))

    def __str__(self) -> str:
        prefix = {1: "", -1: "-"}.get(self.coefficient, f"{self.coefficient:g} ")  # type: ignore[call-overload]
        return prefix + " ".join(map(str, self.factors))


def indices_of(factors: Iterable[Access]) -> tuple[Index, ...]:
    """The distinct indices of a product, in order of appearance."""
    return tuple(dict.fromkeys([index for factor in factors for index in factor.indices]))


def format_sum(terms: Iterable[Term]) -> str:
    text = ""
    for term in terms:
        if text:
            text += " - " if term.coefficient < 0 else " + "
            term = Term(abs(term.coefficient), term.factors)
        text += str(term)
    return text or "0"


class Expression:
    """A sum of products of tensors with indices, made with `+`, `-`, `*` and `sum`.

    Multiplication distributes. Nothing is summed until `define` says which indices are free.
    """

    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to __rmul__

    def __init__(self, terms: Iterable[Term] = ()):
        self.terms = tuple(terms)

    def __add__(self, other: Expression) -> Expression:
        if not isinstance(other, Expression):
            return NotImplemented
        return Expression(self.terms + other.terms)

    def __radd__(self, zero: int) -> Expression:
        """So that `sum` works."""
        return self if isinstance(zero, Real) and zero == 0 else NotImplemented

    def __neg__(self) -> Expression:
        return self * -1

    def __sub__(self, other: Expression) -> Expression:
        return self + -other

    def __mul__(self, other: Expression | float) -> Expression:
        if isinstance(other, Expression):
            pairs = itertools.product(self.terms, other.terms)
            return Expression(Term(x.coefficient * y.coefficient, x.factors + y.factors) for x, y in pairs)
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
        """This access, then the others that the tensor's symmetries make equal to it."""
        if self._equivalents is None:
            self._equivalents = [self.tensor.at(permute(self.indices, x)) for x in self.tensor.symmetries]
        return self._equivalents

    def within(self, spaces: Sequence[Space]) -> Access | None:
        """An equivalent access that stays inside the block with these spaces, if there is one."""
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
    """A vector of ones, which turns a plain sum into a contraction. It needs no array."""

    def __init__(self, space: Space):
        super().__init__("1", [space])


_identity = cache(Identity)
_ones = cache(Ones)


def delta(first: Index, second: Index) -> Access:
    """The Kronecker delta of two indices of one space, or of its subspaces. It needs no array."""
    return _identity(first.space.root)[first, second]


def ones(index: Index) -> Access:
    return _ones(index.space)[index]
