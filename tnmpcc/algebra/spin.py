"""Spin integration: from equations over spin orbitals to equations over their alpha and beta blocks."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import prod
from weakref import WeakKeyDictionary

from ..errors import NetworkError
from .canonical import anchor, canonical
from .definitions import Definition
from .expressions import ONE, Access, Identity, Ones, Tensor, Term, delta, indices_of, ones
from .permutations import permute
from .spaces import Index, Space

ARROWS = {"a": "↑", "b": "↓"}
"""Each of the two spins maps to the arrow that marks its indices."""

Spins = tuple[str, ...]
"""A block has a spin for each axis. That is empty on an axis without one."""


class SpinBlocks:
    """Splits spaces into an alpha ("a") and a beta ("b") part, and tensors into their blocks over those.

    Blocks that vanish are dropped, and of those that a declared symmetry relates only the first is kept. Those
    symmetries are taken on trust, so run the spin-orbital definition once: the executor then checks them.

    Args:
        spaces: Those that run over spin orbitals. Their subspaces do so too.
        conserving: For inputs, the pairs of axes whose spins must be equal. An entry is also allowed if one of the
            tensor's symmetries turns it into such a one. An input that is not listed has all blocks.

    Raises:
        NetworkError: A space is a subspace, a key of `conserving` is no input, or a pair is not of two axes with spin.

    Examples:
        >>> from tnmpcc.algebra import define
        >>> N = Space("N", "i j k")
        >>> (i, j, k), A = N.indices("i j k"), Tensor("A", [N, N])
        >>> spin = SpinBlocks([N], conserving={A: [(0, 1)]})
        >>> for block in spin.blocks(define("square", [i, j], A[i, k] * A[k, j])).values():
        ...     print(block.formula)
        square_aa[i↑,j↑] = A_aa[i↑,k↑] A_aa[k↑,j↑]
        square_bb[i↓,j↓] = A_bb[i↓,k↓] A_bb[k↓,j↓]
    """

    def __init__(self, spaces: Iterable[Space], conserving: Mapping[Tensor, Iterable[Sequence[int]]]):
        self._roots = tuple(spaces)
        if not all(isinstance(space, Space) and not space.parent for space in self._roots):
            raise NetworkError(f"spin splits whole spaces, and their subspaces with them, not {list(self._roots)}")
        self._pairs = {tensor: self._checked(tensor, pairs) for tensor, pairs in conserving.items()}
        self._spaces: dict[tuple[Space, str], Space] = {}
        self._blocks: WeakKeyDictionary[Tensor, dict[Spins, Tensor]] = WeakKeyDictionary()
        self._lock = threading.RLock()  # blocks are told apart by identity, so each must be made only once

    def _checked(self, tensor: Tensor, pairs: Iterable[Sequence[int]]) -> list[Sequence[int]]:
        if type(tensor) is not Tensor:
            raise NetworkError(f"conserving takes inputs, not {tensor!r}: a definition's blocks follow from its terms")
        axes = [axis for axis, space in enumerate(tensor.spaces) if self._has_spin(space)]
        listed = list(pairs)
        if not all(isinstance(x, tuple | list) and len(x) == 2 and x[0] in axes and x[1] in axes for x in listed):
            raise NetworkError(f"{tensor} has spin on its axes {axes}. List pairs of those to conserve, not {listed}")
        return listed

    def _has_spin(self, space: Space) -> bool:
        return space.root in self._roots

    def space(self, space: Space, spin: str) -> Space:
        """Return the part of a space with the spin "a" or "b". Its symbol ends in that letter, as O_a does."""
        if spin not in ARROWS or not self._has_spin(space):
            raise NetworkError(f'{space} has no part with the spin {spin!r}: {list(self._roots)} have "a" and "b"')
        with self._lock:
            if (space, spin) not in self._spaces:
                self._spaces[space, spin] = Space(
                    space.symbol + spin if "_" in space.symbol else f"{space.symbol}_{spin}",
                    " ".join(letter + ARROWS[spin] for letter in space.letters),
                    grows=space.grows,
                    parent=space.parent and self.space(space.parent, spin),
                    meaning=_with_spins(space.meaning, [spin]),
                )
            return self._spaces[space, spin]

    def blocks(self, tensor: Tensor) -> dict[str, Tensor]:
        """Return the blocks of an input or a definition, by the spins of their axes, such as "abab".

        They are made once.

        A definition's blocks are definitions on the blocks of what it uses. A scalar has one block, under "".
        """
        if isinstance(tensor, Definition) or any(map(self._has_spin, tensor.spaces)):
            return {"".join(spins): block for spins, block in self._blocks_of(tensor).items()}
        return {"": tensor}

    def _blocks_of(self, tensor: Tensor) -> dict[Spins, Tensor]:
        with self._lock:
            if tensor not in self._blocks:
                distinct = (x for x in self._choices(tensor.spaces) if x == min(permute(x, p) for p in tensor.signs))
                made = {spins: self._block(tensor, spins) for spins in distinct}
                self._blocks[tensor] = {spins: block for spins, block in made.items() if block}
            return self._blocks[tensor]

    def _choices(self, spaces: Iterable[Space]) -> Iterator[Spins]:
        return itertools.product(*(ARROWS if self._has_spin(space) else [""] for space in spaces))

    def _block(self, tensor: Tensor, spins: Spins) -> Tensor | None:
        """Return one spin block of a tensor, or None if it vanishes."""
        name = f"{tensor.name}_{''.join(spins)}" if any(spins) else tensor.name
        whole = tensor.whole
        indices = tuple(map(self._index, whole.indices, spins))
        free = anchor(tuple(index.space for index in indices)).at(indices)
        symmetries = tensor.symmetries_over(free.spaces)
        meaning = _with_spins(tensor.meaning, spins)
        if not isinstance(tensor, Definition):
            images = (permute(spins, p) for p in tensor.signs)
            pairs = self._pairs.get(tensor, ())
            is_allowed = any(all(image[x] == image[y] for x, y in pairs) for image in images)
            return Tensor(name, free.spaces, meaning=meaning, **symmetries) if is_allowed else None
        known = dict(zip(whole.indices, spins, strict=True))
        terms, denominator = (_collected(self._sum(x, known), free) for x in (tensor.terms, tensor.denominator))
        if not (terms or tensor.function):
            return None
        if tensor.denominator and not denominator:
            raise NetworkError(f"the denominator of {tensor} vanishes in its block {name}")
        if tensor.function and {*indices} - {x for term in terms + denominator for x in term.indices}:
            terms.append(Term(0.0, tuple(map(ones, indices))))  # a function of zero need not be zero
        block = tensor.with_terms(terms, name, indices=indices, denominator=denominator, **symmetries)
        block.meaning = meaning
        return block

    def _index(self, index: Index, spin: str) -> Index:
        return self.space(index.space, spin).index(index.name + ARROWS[spin]) if spin else index

    def _sum(self, terms: Iterable[Term], known: Mapping[Index, str]) -> Iterator[Term]:
        """Yield each term once for each choice of spins for its summed indices, unless a factor then vanishes."""
        for term in terms:
            summed = [index for index in indices_of(term.factors) if index not in known]
            for choice in self._choices(index.space for index in summed):
                spins = {**known, **dict(zip(summed, choice, strict=True))}
                found = [self._factor(factor, tuple(spins[x] for x in factor.indices)) for factor in term.factors]
                if sign := prod(sign for sign, _ in found):
                    yield Term(sign * term.coefficient, tuple(factor for _, factor in found))

    def _factor(self, factor: Access, spins: Spins) -> tuple[int, Access]:
        """Return a sign and an access to a kept block, which together equal the factor with these spins.

        The sign is zero if those entries vanish.
        """
        tensor = factor.tensor
        indices = tuple(map(self._index, factor.indices, spins))
        if not (any(spins) or isinstance(tensor, Definition)):
            return 1, factor
        if isinstance(tensor, Ones):
            return 1, ones(*indices)
        if isinstance(tensor, Identity):
            return (1, delta(*indices)) if spins[0] == spins[1] else (0, ONE)
        turn = min(tensor.signs, key=lambda permutation: permute(spins, permutation))
        block = self._blocks_of(tensor).get(permute(spins, turn))
        return (tensor.signs[turn], block.at(permute(indices, turn))) if block else (0, ONE)


def _collected(terms: Iterable[Term], free: Access) -> list[Term]:
    """Return the terms with equal ones added up. Each sum is spelled as the first of its terms was."""
    totals: dict[tuple, float] = {}
    first: dict[tuple, tuple[int, tuple[Access, ...]]] = {}
    for coefficient, factors in terms:
        form = canonical([*factors, free], ())
        sign, _ = first.setdefault(form.key, (form.sign, factors))
        totals[form.key] = totals.get(form.key, 0.0) + coefficient * form.sign * sign
    return [Term(total, first[key][1]) for key, total in totals.items() if total]


def _with_spins(meaning: str, spins: Sequence[str]) -> str:
    names = dict.fromkeys({"a": "alpha", "b": "beta"}[spin] for spin in spins if spin)
    return f"{meaning} ({' and '.join(names)})" if meaning and names else meaning
