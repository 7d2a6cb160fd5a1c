"""The split of the correlated orbitals into fragments and environment."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from .avas import FALLBACK, AtomicOrbitals
from .fragments import AVAS, Fragment, HeldAVAS, Orbitals, check_range, is_natural
from .frozen import correlated_masks
from .subspaces import SHARED, complement, count_above, diagonalized, shared_out, with_whole_sets
from .weights import LEAST_WEIGHT, MinimalBasis, Weights

NEVER_HELD_OUT = 0.01
"""An occupied orbital with more weight than this is a fragment's own, even if its size is held."""


class Subspace(NamedTuple):
    """One fragment's part of the occupied or the virtual orbitals."""

    vectors: np.ndarray
    """Orthonormal combinations of the correlated orbitals."""
    weights: np.ndarray
    """An `AVAS` fragment has here the weights of all candidates, on both sides of the threshold."""
    selected: int = 0
    """How many of them passed it."""
    added: int = 0
    """How many of the vectors are natural orbitals."""
    density: np.ndarray | None = None
    """The density of the fragment's own MP2 pairs in all correlated orbitals is kept here, once it has been needed."""
    smooth: np.ndarray | None = None
    """The occupied side of a fragment with natural orbitals has here the weight W of all such fragments together."""

    @property
    def valence(self) -> np.ndarray:
        """The vectors that it had before natural orbitals joined."""
        return self.vectors[:, : self.vectors.shape[1] - self.added]

    @property
    def paired(self) -> np.ndarray:
        """The occupied vectors whose pairs make the `density`, each scaled by the root of its weight."""
        return self.valence if self.smooth is None else self._weighted(self.valence, self.smooth)

    @property
    def counted(self) -> np.ndarray:
        """The occupied vectors whose pairs the local energy counts. Times their transposes, they are W."""
        return self.valence if self.smooth is None else self._weighted(self.vectors, self.smooth)

    @staticmethod
    def _weighted(within: np.ndarray, weight: np.ndarray) -> np.ndarray:
        values, vectors = diagonalized(weight, within)
        return vectors * np.sqrt(np.maximum(values, 0))


@dataclass(frozen=True)
class Side:
    """The correlated occupied orbitals of one channel, or its virtual ones."""

    place: int
    """Among all sides, which are the occupied and then the virtual orbitals of each channel."""
    name: str
    columns: np.ndarray
    """The side's orbitals are these columns of `mo_coeff`."""
    coefficients: np.ndarray
    fragments: list[Subspace]
    environment: np.ndarray | None = None
    """A domain has these vectors beside the fragments'. Without a domain the environment is all the rest."""

    @property
    def key(self) -> str:
        """The side's letter in the names of blocks, which is a capital for beta."""
        return "ovOV"[self.place]

    @property
    def channel(self) -> int:
        return self.place // 2

    @property
    def is_virtual(self) -> bool:
        return bool(self.place % 2)

    @property
    def in_fragments(self) -> np.ndarray:
        return np.hstack([np.empty((len(self.columns), 0)), *(fragment.vectors for fragment in self.fragments)])

    @property
    def size(self) -> int:
        """The number of working orbitals."""
        return len(self.columns) if self.environment is None else self.in_fragments.shape[1] + self.environment.shape[1]

    def rotation(self, fock: np.ndarray) -> np.ndarray:
        """Return the rotation to the working orbitals, in which each fragment and the environment has a diagonal f.

        `fock` has a matrix for each channel.
        """
        blocks = [fragment.vectors for fragment in self.fragments]
        blocks.append(complement(self.in_fragments) if self.environment is None else self.environment)
        fock = self.coefficients.T @ fock[self.channel] @ self.coefficients
        return np.hstack([block @ np.linalg.eigh(block.T @ fock @ block)[1] for block in blocks])


def has_amplitudes(counts: Sequence[int]) -> bool:
    """Whether some channel has both occupied and virtual orbitals, given the number on each side."""
    return any(occ and vir for occ, vir in zip(counts[::2], counts[1::2], strict=True))


@dataclass(frozen=True)
class Partition:
    sides: Sequence[Side]
    fragments: Sequence[Fragment]
    """The fragments are here as the user asked for them, one for each subspace of a side."""

    def without_empty(self, warn: Callable[[str], None]) -> Partition:
        """Fragments that have no amplitudes are left out, with a warning."""
        useful = list(map(has_amplitudes, self.counts))
        whole = [len(side.columns) for side in self.sides]
        is_one_electron = len(whole) > 2 and sum(whole[::2]) == 1
        for number, is_useful in enumerate(useful):
            if has_amplitudes(whole) and not (is_useful or is_one_electron):
                warn(
                    f"fragment {number} has {self._orbitals_of(number)}, so no amplitudes: it is treated "
                    f"at the MP2 level. {_way_to_enlarge(self.fragments[number])}"
                )
        sides = [replace(x, fragments=list(itertools.compress(x.fragments, useful))) for x in self.sides]
        return Partition(sides, list(itertools.compress(self.fragments, useful)))

    def held(self) -> list[Fragment]:
        """The fragments, such that they keep their present sizes at another geometry."""

        def held(number: int, fragment: AVAS) -> HeldAVAS:
            own = [side.fragments[number] for side in self.sides]
            valence, added = tuple(x.selected for x in own), tuple(x.added for x in own)
            return replace(HeldAVAS(**vars(fragment)), valence=valence, added=added)

        return [held(number, x) if isinstance(x, AVAS) else x for number, x in enumerate(self.fragments)]

    def description(self, mol: Any) -> Iterator[str]:
        """Lines for the log."""
        for number, fragment in enumerate(self.fragments):
            yield f"fragment {number}: {self._orbitals_of(number)}"
            if atoms := getattr(fragment, "atoms", None):
                yield f"  atoms: {', '.join(f'{atom} {mol.atom_symbol(atom)}' for atom in atoms)}"
            for side in self.sides:
                if len((subspace := side.fragments[number]).weights):
                    weights, count = [f"{weight:.3g}" for weight in subspace.weights], subspace.selected
                    near = " ".join([*weights[:count][-3:], "|", *weights[count:][:3]])
                    kind = "AVAS" if subspace.smooth is None else "smooth"
                    yield f"  {side.name} {kind} weights at the threshold (in | out): {near}"
                if subspace.added:
                    yield f"  {subspace.added} {side.name} natural orbitals have joined"

    def _orbitals_of(self, number: int) -> str:
        *others, last = (f"{count} {side.name}" for count, side in zip(self.counts[number], self.sides, strict=True))
        return f"{', '.join(others)} and {last} orbitals"

    @property
    def counts(self) -> tuple[tuple[int, ...], ...]:
        """The number of each fragment's orbitals on each side."""
        return tuple(zip(*([x.vectors.shape[1] for x in side.fragments] for side in self.sides), strict=True))

    @property
    def fragment_sizes(self) -> list[Any]:
        """Each fragment's occupied and virtual size as users get them. An open shell has a pair for each."""
        return [x if len(x) == 2 else (x[::2], x[1::2]) for x in self.counts]


def _way_to_enlarge(fragment: Fragment) -> str:
    if isinstance(fragment, Orbitals):
        return "List occupied and virtual orbitals for it."
    if fragment.natural is None:
        return "Give it natural orbitals, with natural=1e-4 (--natural 1e-4)."
    return "Add atoms to it, or lower its threshold for natural orbitals." if fragment.natural else "Add atoms to it."


def partition(
    mol: Any,
    orbitals: np.ndarray,
    occupations: np.ndarray,
    frozen: Any,
    fragments: Sequence[Fragment],
    warn: Callable[[str], None],
) -> Partition:
    """Before any natural orbitals join. The orbitals and their occupations go by channel, and each is split apart."""
    masks, spins = correlated_masks(frozen, occupations), ["alpha ", "beta "] if len(occupations) > 1 else [""]
    references = avas_references(mol, fragments)
    if substituted := sorted({symbol for reference in references.values() for symbol in reference.substituted}):
        warn(f"the AVAS reference basis (minao) lacks {', '.join(substituted)}: {FALLBACK!r} is used there instead")
    listed = {n: x.on_sides(len(spins)) for n, x in enumerate(fragments) if isinstance(x, Orbitals)}
    smooth = {number: x for number, x in references.items() if is_natural(fragments[number])}
    minimal = MinimalBasis(mol) if smooth else None
    sides: list[Side] = []
    for spin, mo_coeff, is_filled, mask in zip(spins, orbitals, occupations > 0, masks, strict=True):
        for kind, is_of_kind in ("occupied", is_filled), ("virtual", ~is_filled):
            columns = np.flatnonzero(mask & is_of_kind)
            side = Side(len(sides), spin + kind, columns, mo_coeff[:, columns], [])
            is_smooth = minimal is not None and not side.is_virtual
            cut = {number: x for number, x in references.items() if not (is_smooth and number in smooth)}
            found = _subspaces(side, fragments, listed, cut, warn)
            if minimal and is_smooth:
                weights = Weights(minimal, mo_coeff[:, is_filled], np.eye(len(mask))[np.ix_(is_filled, columns)])
                matrices = {number: weights.of(reference.has).value for number, reference in smooth.items()}
                found |= _own_orbitals(side, fragments, matrices, found, warn)
            sides.append(replace(side, fragments=[found[number] for number in range(len(fragments))]))
    return Partition(sides, fragments)


def avas_references(mol: Any, fragments: Sequence[Fragment]) -> dict[int, AtomicOrbitals]:
    """Return the reference orbitals of each AVAS fragment, by its number. They need no SCF, so faults show early."""
    references = {
        n: AtomicOrbitals(mol, fragment) for n, fragment in enumerate(fragments) if isinstance(fragment, AVAS)
    }
    for first, second in itertools.combinations(references, 2):
        if common := references[first].functions & references[second].functions:
            raise InputError(f"fragments {first} and {second} overlap: both have atom {min(common).atom}")
    return references


def _subspaces(
    side: Side,
    fragments: Sequence[Fragment],
    listed: Mapping[int, Sequence[Sequence[int]]],
    references: Mapping[int, AtomicOrbitals],
    warn: Callable[[str], None],
) -> dict[int, Subspace]:
    """The parts of a side that are listed by their positions, or that AVAS cuts out by these `references`."""
    kind, count = side.name, len(side.columns)
    found: dict[int, Subspace] = {}
    owners: dict[int, int] = {}
    for number, own in ((number, on_sides[side.place]) for number, on_sides in listed.items()):
        check_range(own, count, f"correlated {kind} orbital")
        for orbital in own:
            if owners.setdefault(orbital, number) != number:
                raise InputError(f"fragments {owners[orbital]} and {number} overlap in {kind} orbital {orbital}")
        found[number] = Subspace(np.eye(count)[:, list(own)], np.empty(0))
    projected = {}
    for number, fragment in enumerate(fragments):
        if isinstance(fragment, AVAS) and number in references:
            weights, vectors = references[number].weights(side.coefficients)
            if isinstance(fragment, HeldAVAS):
                vectors = vectors[:, : with_whole_sets(weights, fragment.valence[side.place])]
            else:
                vectors = vectors[:, weights >= fragment.threshold]
            if (np.linalg.svd(vectors[list(owners)], compute_uv=False) ** 2 > SHARED).any():
                raise InputError(f"fragment {number} overlaps with the {kind} orbitals that another fragment lists")
            vectors[list(owners)] = 0.0
            projected[number] = Subspace(vectors, weights, vectors.shape[1])
    return found | _made_orthogonal(projected, kind, warn)


def _own_orbitals(
    side: Side,
    fragments: Sequence[Fragment],
    weights: Mapping[int, np.ndarray],
    others: Mapping[int, Subspace],
    warn: Callable[[str], None],
) -> dict[int, Subspace]:
    """The occupied orbitals that these smooth weights reach, outside those that the `others` have taken."""
    none = np.empty((len(side.columns), 0))
    free = complement(np.hstack([none, *(x.vectors for x in others.values())]))
    total = np.sum(list(weights.values()), axis=0)
    found = {}
    for number, (values, vectors) in shared_out(weights, free, LEAST_WEIGHT).items():
        fragment = fragments[number]
        if isinstance(fragment, HeldAVAS):
            count = max(with_whole_sets(values, fragment.valence[side.place]), count_above(values, NEVER_HELD_OUT))
        else:
            count = count_above(values, LEAST_WEIGHT)
        found[number] = Subspace(vectors[:, :count], values, count, smooth=total)
    left_over = complement(np.hstack([x.vectors for x in (*others.values(), *found.values())]))
    if tied := np.count_nonzero(diagonalized(total, left_over)[0] > SHARED):
        warn(f"the fragments have equal shares of {tied} {side.name} orbitals (bonds); they go to the environment")
    return found


def _made_orthogonal(subspaces: dict[int, Subspace], kind: str, warn: Callable[[str], None]) -> dict[int, Subspace]:
    """Löwdin's orthogonalization, which favours no fragment, after shared orbitals have been given up."""
    if not subspaces:
        return {}
    own = {}
    for number, (vectors, *_) in subspaces.items():
        others = np.hstack([vectors[:, :0], *(x.vectors for n, x in subspaces.items() if n != number)])
        overlaps, combinations = np.linalg.eigh(vectors.T @ others @ others.T @ vectors)
        own[number] = vectors @ combinations[:, overlaps <= SHARED]
        if shared := np.count_nonzero(overlaps > SHARED):
            warn(f"fragment {number} shares {shared} {kind} orbitals (bonds) with others; they go to the environment")
    left, singular_values, right = np.linalg.svd(np.hstack(list(own.values())), full_matrices=False)
    if len(singular_values) < right.shape[1] or (singular_values < 0.1).any():
        raise InputError(f"the fragments overlap: their {kind} orbitals are linearly dependent. Merge them into one.")
    blocks = np.split(left @ right, np.cumsum([vectors.shape[1] for vectors in own.values()])[:-1], axis=1)
    return {number: subspaces[number]._replace(vectors=block) for number, block in zip(own, blocks, strict=True)}
