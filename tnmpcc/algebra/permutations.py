"""Permutations of a tensor's axes, and the group that its declared symmetries make."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Sequence

from ..errors import NetworkError
from .spaces import Space

Permutation = tuple[int, ...]


def permute(items: tuple, permutation: Permutation) -> tuple:
    return tuple([items[axis] for axis in permutation])


def signs_of(
    name: str, spaces: tuple[Space, ...], symmetry: Iterable[Sequence[int]], antisymmetry: Iterable[Sequence[int]]
) -> dict[Permutation, int]:
    """Return each permutation that follows from the declared ones, with what it multiplies the tensor by."""
    return _group(name, spaces, [*_signed(name, spaces, symmetry, 1), *_signed(name, spaces, antisymmetry, -1)])


def _signed(
    name: str, spaces: tuple[Space, ...], permutations: Iterable[Sequence[int]], sign: int
) -> list[tuple[Permutation, int]]:
    try:
        listed = [tuple(map(operator.index, permutation)) for permutation in permutations]
    except TypeError:
        raise NetworkError(
            f"the symmetries of {name} must be a list of permutations, such as [(1, 0)], not {permutations!r}"
        ) from None
    for x in listed:
        if sorted(x) != list(range(len(spaces))) or permute(spaces, x) != spaces:
            raise NetworkError(
                f"{x} does not permute axes of {name} that share a space. List each axis of {spaces} "
                "once, counting from zero, and move it only to the place of one over the same space."
            )
    return [(permutation, sign) for permutation in listed]


def _group(name: str, spaces: tuple[Space, ...], generators: list[tuple[Permutation, int]]) -> dict[Permutation, int]:
    identity = tuple(range(len(spaces)))
    signs = {identity: 1}
    needed = []
    for generator in (x for x in generators if signs.get(x[0]) != x[1]):
        needed.append(generator)
        members = list(signs)
        for member in members:
            for other, sign in needed:
                product = permute(member, other)
                if product not in signs:
                    members.append(product)
                if signs.setdefault(product, signs[member] * sign) != signs[member] * sign:
                    raise NetworkError(
                        f"the symmetries of {name} contradict each other: {product} would both keep and "
                        "change its sign, so it would be zero. Drop one of them."
                    )
    return {x: signs[x] for x in (identity, *(permutation for permutation, _ in generators), *signs)}
