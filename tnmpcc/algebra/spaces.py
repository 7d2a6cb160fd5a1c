"""Index spaces, their subspaces, and the sizes that they take in one calculation."""

from __future__ import annotations

import importlib
import itertools
from collections.abc import Container, Iterable, Mapping
from math import prod
from numbers import Integral
from typing import Any

from ..errors import NetworkError

_serials = itertools.count()


class Declared:
    """Spaces and tensors are told apart by identity, so those that a module publishes are pickled by name."""

    home: tuple[str, str] | None = None
    meaning = ""

    def __reduce_ex__(self, protocol: Any) -> Any:
        return (_imported, self.home) if self.home else super().__reduce_ex__(protocol)


def _imported(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


class Space(Declared):
    """A range that indices run over. Spaces are told apart by identity, not by name.

    Args:
        symbol: Stands for its size in costs, such as "V".
        letters: Names for its indices in printed formulas, such as "a b c".
        grows: Whether it grows with the system, and so counts towards scaling exponents.
        parent: The space that it is a part of. See `subspace`.
        meaning: For the legends of reports, such as "virtual orbitals".

    Examples:
        >>> virtual = Space("V", "a b c")
        >>> a, b = virtual.indices("a b")
    """

    def __init__(
        self, symbol: str, letters: str, *, grows: bool = True, parent: Space | None = None, meaning: str = ""
    ):
        if not letters.split():
            raise NetworkError(f"space {symbol} needs at least one index letter")
        self.symbol = symbol
        self.meaning = meaning
        self.letters = tuple(letters.split())
        self.grows = grows
        self.parent = parent
        self.root: Space = parent.root if parent else self
        self.serial = next(_serials)
        self._indices: dict[str, Index] = {}

    def subspace(self, symbol: str, letters: str, *, grows: bool = False) -> Space:
        """Return a contiguous part of this space, whose indices select a block of any tensor.

        The arguments are as for `Space`.
        """
        return Space(symbol, letters, grows=grows, parent=self)

    def contains(self, other: Space) -> bool:
        return other is self or (other.parent is not None and self.contains(other.parent))

    def index(self, name: str) -> Index:
        """Return the index of this name. It is the same object each time."""
        if name not in self._indices:
            self._indices.setdefault(name, Index(name, self))  # another thread may have been first
        return self._indices[name]

    def indices(self, names: str) -> tuple[Index, ...]:
        """Return one index for each name in a string such as "i j k"."""
        return tuple(self.index(name) for name in names.split())

    def fresh(self, taken: Container[Index]) -> Index:
        """Return the first index of this space that is not taken."""
        suffixes = (str(lap or "") for lap in itertools.count())
        candidates = (self.index(letter + suffix) for suffix in suffixes for letter in self.letters)
        return next(index for index in candidates if index not in taken)

    def __getstate__(self) -> dict:
        return {**vars(self), "_indices": {}}

    def __setstate__(self, state: dict) -> None:
        vars(self).update(state, serial=next(_serials))

    def __repr__(self) -> str:
        return self.symbol


class Index:
    """A named index. Get one from `Space.index`.

    Attributes:
        name (str): As it is printed.
        space (Space): What it runs over.
    """

    __slots__ = ("name", "space")

    def __init__(self, name: str, space: Space):
        self.name = name
        self.space = space

    def __reduce__(self) -> tuple:
        return self.space.index, (self.name,)

    def __repr__(self) -> str:
        return self.name


def fresh_indices(spaces: Iterable[Space], taken: Iterable[Index] = ()) -> tuple[Index, ...]:
    """Distinct indices, one in each of the spaces."""
    used = set(taken)
    indices = []
    for space in spaces:
        indices.append(space.fresh(used))
        used.add(indices[-1])
    return tuple(indices)


def placeholders(spaces: Iterable[Space]) -> tuple[Index, ...]:
    """Return indices to call a rule with. The summed indices that the rule brings along cannot have their names."""
    return tuple(space.index(f"{space.letters[0]}·{axis}") for axis, space in enumerate(spaces))


def exponent(spaces: Iterable[Space]) -> int:
    """Return the power of the system size in the product of these spaces' sizes."""
    return sum(space.grows for space in spaces)


def namesake_advice(space: Space, others: Iterable[Space]) -> str:
    if any(other is not space and other.symbol == space.symbol for other in others):
        return f". There are two Space objects named {space}: make it once, and use that one everywhere."
    return ""


class _Lengths(dict[Space, int]):
    def __missing__(self, space: Space) -> int:
        raise NetworkError(f"no size is given for space {space}{namesake_advice(space, self)}")


class Sizes:
    """The size of each space. A plain dict serves wherever this does.

    Args:
        sizes: From spaces to counts. A subspace is given as a `range` in its parent, or as a number of leading entries.

    Raises:
        NetworkError: A size is no count or contiguous range, or a subspace does not fit in its parent.
    """

    def __init__(self, sizes: Mapping[Space, int | range]):
        self._given = dict(sizes)
        for space, size in self._given.items():
            if not (isinstance(space, Space) and isinstance(size, Integral | range)):
                raise NetworkError(f"Sizes maps Space objects to counts or ranges, not {space!r} to {size!r}")
        self._spans: dict[Space, range] = {}
        self.lengths = _Lengths({space: len(self.span(space)) for space in sizes})

    def span(self, space: Space) -> range:
        """Return the positions of the space within its root."""
        if space not in self._spans:
            self._spans[space] = self._locate(space)
        return self._spans[space]

    def _locate(self, space: Space) -> range:
        if space not in self._given:
            raise NetworkError(f"no size is given for space {space}{namesake_advice(space, self._given)}")
        given = self._given[space]
        span = given if isinstance(given, range) else range(given)
        if span.step != 1 or not 0 <= span.start <= span.stop:
            raise NetworkError(f"the size of {space} must be a count or a contiguous range, not {given}")
        if space.parent is None:
            return range(len(span))
        outer = self.span(space.parent)
        if span.stop > len(outer):
            raise NetworkError(f"subspace {space} ends at {span.stop}, but {space.parent} has {len(outer)}")
        return range(outer.start + span.start, outer.start + span.stop)

    def __getitem__(self, space: Space) -> int:
        return self.lengths[space]

    def changed(self, sizes: Mapping[Space, int]) -> Sizes:
        return Sizes({**self._given, **sizes})

    def shape(self, spaces: Iterable[Space]) -> tuple[int, ...]:
        """Return the shape of an array over these spaces."""
        return tuple([self.lengths[space] for space in spaces])

    def volume(self, spaces: Iterable[Space]) -> int:
        return prod(self.shape(spaces))

    def by_symbol(self) -> dict[str, int]:
        """Return the sizes by the symbols of their spaces.

        If several spaces have one symbol, the later ones get primes.
        """
        sizes: dict[str, int] = {}
        for space in self._given:
            sizes[next(x for n in itertools.count() if (x := space.symbol + "'" * n) not in sizes)] = self[space]
        return sizes
