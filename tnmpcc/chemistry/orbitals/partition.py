"""The split of the correlated orbitals into fragments and environment."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, warn_caller
from ...sides import SIDE_KEYS, Sides, has_amplitudes, into_channels, place_of
from .avas import FALLBACK, AtomicOrbitals
from .fragments import AVAS, Fragment, HeldAVAS, Orbitals, Tile, check_range, is_natural
from .frozen import correlated_masks
from .subspaces import SHARED, complement, count_above, diagonalized, shared_out, with_whole_sets
from .weights import LEAST_WEIGHT, MinimalBasis, Weights

NEVER_HELD_OUT = 0.01
"""An occupied orbital with more weight than this is a fragment's own, even if its size is held."""


class Subspace(NamedTuple):
    """One fragment's part of the occupied or the virtual orbitals."""

    vectors: np.ndarray
    """The columns are orthonormal combinations of the correlated orbitals."""
    weights: np.ndarray
    """A fragment on atoms has here the weights of all candidates, on both sides of the threshold."""
    selected: int = 0
    """So many candidates passed the threshold."""
    added: int = 0
    """So many of the vectors are natural orbitals."""
    density: np.ndarray | None = None
    """The density of the fragment's own MP2 pairs in all correlated orbitals is kept here, once it has been needed."""
    smooth: np.ndarray | None = None
    """The occupied side of a fragment with natural orbitals has here the weight W of all such fragments together."""
    is_alone: bool = False
    """Whether there is no other fragment, so that all of that weight is this one's."""

    @property
    def valence(self) -> np.ndarray:
        """The vectors that the fragment had before natural orbitals joined."""
        return self.vectors[:, : self.vectors.shape[1] - self.added]

    @property
    def paired(self) -> np.ndarray:
        """The occupied vectors whose pairs make the `density`, each scaled by the root of its weight."""
        return self.valence if self.smooth is None else _weighted(self.valence, self.smooth)

    @property
    def counted(self) -> np.ndarray:
        """The occupied vectors whose pairs the local energy counts. Times their transposes, they are W."""
        if self.smooth is None:
            return self.valence
        return _weighted(np.eye(len(self.smooth)) if self.is_alone else self.vectors, self.smooth)

    def within(self, columns: np.ndarray) -> Subspace:
        """Return this subspace in terms of fewer orbitals, which must span it."""
        density, smooth = (None if x is None else columns.T @ x @ columns for x in (self.density, self.smooth))
        return self._replace(vectors=columns.T @ self.vectors, density=density, smooth=smooth)


def _weighted(within: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the eigenvectors of a weight within some orbitals, each scaled by the root of its eigenvalue."""
    values, vectors = diagonalized(weight, within)
    return vectors * np.sqrt(np.maximum(values, 0))


@dataclass(frozen=True)
class SideOrbitals:
    """The correlated occupied orbitals of one channel, or its virtual ones."""

    channel: int
    is_virtual: bool
    name: str
    columns: np.ndarray
    """The side's orbitals are these columns of `mo_coeff`."""
    coefficients: np.ndarray
    fragments: Sequence[Subspace] = ()
    environment: np.ndarray | None = None
    """A domain has these vectors beside the fragments'. Without a domain the environment is all the rest."""

    @property
    def key(self) -> str:
        """The side's letter in the names of blocks."""
        return SIDE_KEYS[self.place]

    @property
    def place(self) -> int:
        """The side's position in a list by side."""
        return place_of(self.channel, is_virtual=self.is_virtual)

    @property
    def in_fragments(self) -> np.ndarray:
        return np.hstack([np.empty((len(self.columns), 0)), *(fragment.vectors for fragment in self.fragments)])

    @property
    def size(self) -> int:
        """The number of working orbitals."""
        return len(self.columns) if self.environment is None else self.in_fragments.shape[1] + self.environment.shape[1]

    def domain_alone(self) -> SideOrbitals:
        """Return a side that has only the orbitals of the domain, as if the molecule had no others."""
        assert self.environment is not None
        domain = np.hstack([self.in_fragments, self.environment])
        fragments = [fragment.within(domain) for fragment in self.fragments]
        return SideOrbitals(
            self.channel, self.is_virtual, self.name, np.arange(self.size), self.coefficients @ domain, fragments
        )

    def rotation(self, fock: np.ndarray) -> np.ndarray:
        """Return the rotation to the working orbitals, in which each fragment and the environment has a diagonal f.

        `fock` has a matrix for each channel.
        """
        blocks = [fragment.vectors for fragment in self.fragments]
        blocks.append(complement(self.in_fragments) if self.environment is None else self.environment)
        fock = self.coefficients.T @ fock[self.channel] @ self.coefficients
        return np.hstack([block @ np.linalg.eigh(block.T @ fock @ block)[1] for block in blocks])


@dataclass(frozen=True)
class Partition:
    """The correlated orbitals of each side, divided among the fragments and the environment."""

    sides: Sequence[SideOrbitals]
    fragments: Sequence[Fragment]
    """The fragments are here as the user asked for them, one for each subspace of a side."""

    @property
    def channels(self) -> list[Sides[SideOrbitals]]:
        return into_channels(self.sides)

    @property
    def occupied(self) -> list[SideOrbitals]:
        """The occupied side of each channel."""
        return [side for side in self.sides if not side.is_virtual]

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of working orbitals on each side."""
        return tuple(side.size for side in self.sides)

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing to correlate."""
        return not has_amplitudes(self.sizes)

    def paired(self, number: int) -> list[np.ndarray]:
        """Return, for each channel, the occupied vectors whose pairs make a fragment's densities."""
        return [side.fragments[number].paired for side in self.occupied]

    def without_empty(self, warn: Callable[[str], None]) -> Partition:
        """Return the partition without the fragments that have no amplitudes, and warn of those."""
        useful = list(map(has_amplitudes, self.counts))
        is_one_electron = len(self.channels) > 1 and sum(side.size for side in self.occupied) == 1
        for number, is_useful in enumerate(useful):
            if not (self.is_empty or is_useful or is_one_electron):
                warn(
                    f"fragment {number} has {self._orbitals_of(number)}, so no amplitudes: it is treated "
                    f"at the MP2 level. {_way_to_enlarge(self.fragments[number])}"
                )
        sides = [replace(x, fragments=list(itertools.compress(x.fragments, useful))) for x in self.sides]
        return Partition(sides, list(itertools.compress(self.fragments, useful)))

    def held(self) -> list[Fragment]:
        """Return fragments that keep the present sizes at another geometry."""

        def held(number: int, fragment: AVAS) -> HeldAVAS:
            own = [side.fragments[number] for side in self.sides]
            valence = tuple(x.selected for x in own)
            added = tuple(x.added for x in own)
            return replace(HeldAVAS(**vars(fragment)), valence=valence, added=added)

        return [held(number, x) if isinstance(x, AVAS) else x for number, x in enumerate(self.fragments)]

    def description(self, mol: Any) -> Iterator[str]:
        """Yield lines for the log."""
        for number, fragment in enumerate(self.fragments):
            yield f"fragment {number}: {self._orbitals_of(number)}"
            if atoms := getattr(fragment, "atoms", None):
                yield f"  atoms: {', '.join(f'{atom} {mol.atom_symbol(atom)}' for atom in atoms)}"
            for side in self.sides:
                subspace = side.fragments[number]
                if len(subspace.weights):
                    weights = [f"{weight:.3g}" for weight in subspace.weights]
                    count = subspace.selected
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
        if len(self.channels) == 1:
            return list(self.counts)
        return [tuple(zip(*into_channels(counts), strict=True)) for counts in self.counts]


def _way_to_enlarge(fragment: Fragment) -> str:
    if isinstance(fragment, Orbitals):
        return "List occupied and virtual orbitals for it."
    if fragment.natural is None:
        return "Give it natural orbitals, with natural=1e-4 (--natural 1e-4)."
    return "Add atoms to it, or lower its threshold for natural orbitals." if fragment.natural else "Add atoms to it."


def correlated_sides(orbitals: np.ndarray, occupations: np.ndarray, frozen: Any) -> list[SideOrbitals]:
    """Return the sides without any fragments. The orbitals and their occupations are given for each channel."""
    spins = ["alpha ", "beta "] if len(occupations) > 1 else [""]
    sides = []
    for channel, is_correlated in enumerate(correlated_masks(frozen, occupations)):
        is_filled = occupations[channel] > 0
        for is_virtual, kind, is_of_kind in (False, "occupied", is_filled), (True, "virtual", ~is_filled):
            columns = np.flatnonzero(is_correlated & is_of_kind)
            sides.append(
                SideOrbitals(channel, is_virtual, spins[channel] + kind, columns, orbitals[channel][:, columns])
            )
    return sides


def partition(
    mol: Any,
    orbitals: np.ndarray,
    occupations: np.ndarray,
    frozen: Any,
    fragments: Sequence[Fragment],
    warn: Callable[[str], None],
) -> Partition:
    """Return the fragments as they are before any natural orbitals join. Each channel is split on its own."""
    sides = correlated_sides(orbitals, occupations, frozen)
    references = avas_references(mol, fragments)
    if substituted := sorted({symbol for reference in references.values() for symbol in reference.substituted}):
        warn(f"the AVAS reference basis (minao) lacks {', '.join(substituted)}: {FALLBACK!r} is used there instead")
    listed = {n: x.on_sides(len(orbitals)) for n, x in enumerate(fragments) if isinstance(x, Orbitals)}
    smooth = {number: x for number, x in references.items() if is_natural(fragments[number])}
    weights = _smooth_weights(mol, orbitals, occupations, sides) if smooth else []
    for side in sides:
        if smooth and not side.is_virtual:
            cut = {number: x for number, x in references.items() if number not in smooth}
            found = _subspaces(side, fragments, listed, cut, warn)
            matrices = {number: weights[side.channel].of(reference.has).value for number, reference in smooth.items()}
            found |= _own_orbitals(side, fragments, matrices, found, warn)
        else:
            found = _subspaces(side, fragments, listed, references, warn)
        sides[side.place] = replace(side, fragments=[found[number] for number in range(len(fragments))])
    return Partition(sides, fragments)


def tile_partitions(
    mol: Any, orbitals: np.ndarray, occupations: np.ndarray, frozen: Any, tiles: Sequence[Tile]
) -> list[Partition]:
    """Return a partition for each tile, in which it is the only fragment, before any natural orbitals join."""
    sides = correlated_sides(orbitals, occupations, frozen)
    weights = _smooth_weights(mol, orbitals, occupations, sides)

    def with_tile(side: SideOrbitals, tile: Tile) -> SideOrbitals:
        if side.is_virtual:
            return replace(side, fragments=[Subspace(np.empty((side.size, 0)), np.empty(0))])
        weight = weights[side.channel].of(lambda function: function.atom in tile.atoms).value
        return replace(side, fragments=[_own_orbitals(side, [tile], {0: weight}, {}, warn_caller)[0]])

    return [Partition([with_tile(side, tile) for side in sides], [tile]) for tile in tiles]


def _smooth_weights(
    mol: Any, orbitals: np.ndarray, occupations: np.ndarray, sides: Sequence[SideOrbitals]
) -> list[Weights]:
    """Return the weights between the correlated occupied orbitals of each channel."""
    minimal = MinimalBasis(mol)
    weights = []
    for channel, mo_coeff, is_filled in zip(into_channels(sides), orbitals, occupations > 0, strict=True):
        correlated = np.eye(len(is_filled))[np.ix_(is_filled, channel.occupied.columns)]
        weights.append(Weights(minimal, mo_coeff[:, is_filled], correlated))
    return weights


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
    side: SideOrbitals,
    fragments: Sequence[Fragment],
    listed: Mapping[int, Sequence[Sequence[int]]],
    references: Mapping[int, AtomicOrbitals],
    warn: Callable[[str], None],
) -> dict[int, Subspace]:
    """Return the parts of a side that are listed by their positions, or that AVAS cuts out by these `references`."""
    kind = side.name
    count = len(side.columns)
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
    side: SideOrbitals,
    fragments: Sequence[Fragment],
    weights: Mapping[int, np.ndarray],
    others: Mapping[int, Subspace],
    warn: Callable[[str], None],
) -> dict[int, Subspace]:
    """Return the occupied orbitals that these smooth weights reach, outside those that the `others` have taken."""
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
        found[number] = Subspace(vectors[:, :count], values, count, smooth=total, is_alone=len(fragments) == 1)
    left_over = complement(np.hstack([x.vectors for x in (*others.values(), *found.values())]))
    if tied := np.count_nonzero(diagonalized(total, left_over)[0] > SHARED):
        warn(f"the fragments have equal shares of {tied} {side.name} orbitals (bonds); they go to the environment")
    return found


def _made_orthogonal(subspaces: dict[int, Subspace], kind: str, warn: Callable[[str], None]) -> dict[int, Subspace]:
    """Return the subspaces without their shared orbitals, and orthogonalized by Löwdin's rule, which favours none."""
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
