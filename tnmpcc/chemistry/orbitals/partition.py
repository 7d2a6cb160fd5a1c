"""The split of the correlated orbitals into fragments and environment."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from ...errors import InputError
from .avas import FALLBACK, AtomicOrbitals
from .fragments import AVAS, Fragment, HeldAVAS, Orbitals, check_range
from .frozen import correlated_mask

SHARED = 0.5
"""An orbital with more weight than this in another fragment belongs to both."""


class Subspace(NamedTuple):
    """One fragment's part of the occupied or the virtual orbitals."""

    vectors: np.ndarray
    """Orthonormal combinations of the correlated orbitals."""
    weights: np.ndarray
    """For AVAS, all weights, on both sides of the threshold."""
    selected: int = 0
    """How many of them passed it."""
    added: int = 0
    """How many of the vectors are natural orbitals."""
    density: np.ndarray | None = None
    """That of the fragment's own MP2 pairs in all correlated orbitals, if it has been needed."""

    @property
    def valence(self) -> np.ndarray:
        """The vectors that it had before natural orbitals joined."""
        return self.vectors[:, : self.vectors.shape[1] - self.added]


@dataclass(frozen=True)
class Side:
    """The correlated occupied orbitals, or the virtual ones."""

    columns: np.ndarray
    """Their positions in `mo_coeff`."""
    coefficients: np.ndarray
    fragments: list[Subspace]
    environment: np.ndarray | None = None
    """In a domain, the vectors that it has beside the fragments'. Otherwise the environment is all the rest."""

    @property
    def in_fragments(self) -> np.ndarray:
        return np.hstack([np.empty((len(self.columns), 0)), *(fragment.vectors for fragment in self.fragments)])

    @property
    def size(self) -> int:
        """The number of working orbitals."""
        return len(self.columns) if self.environment is None else self.in_fragments.shape[1] + self.environment.shape[1]

    def rotation(self, fock: np.ndarray) -> np.ndarray:
        """To the working orbitals: each fragment, then the environment, each diagonalizing its Fock block."""
        blocks = [fragment.vectors for fragment in self.fragments]
        blocks.append(complement(self.in_fragments) if self.environment is None else self.environment)
        fock = self.coefficients.T @ fock @ self.coefficients
        return np.hstack([block @ np.linalg.eigh(block.T @ fock @ block)[1] for block in blocks])


def complement(vectors: np.ndarray) -> np.ndarray:
    return null_space(vectors.T) if vectors.size else np.eye(len(vectors))


@dataclass(frozen=True)
class Partition:
    occupied: Side
    virtual: Side
    fragments: Sequence[Fragment]
    """As they were asked for, one for each subspace of a side."""

    def without_empty(self, warn: Callable[[str], None]) -> Partition:
        """Fragments that have no amplitudes are left out, with a warning."""
        sides = self.occupied, self.virtual
        for number, (occ, vir) in enumerate(self.fragment_sizes):
            if not (occ and vir) and all(len(side.columns) for side in sides):
                warn(
                    f"fragment {number} has {occ} occupied and {vir} virtual orbitals, so no amplitudes: it is treated "
                    "at the MP2 level. Add atoms or shells to it, or lower the AVAS threshold (--avas-threshold)."
                )
        useful = [all(sizes) for sizes in self.fragment_sizes]
        occupied, virtual = (replace(x, fragments=list(itertools.compress(x.fragments, useful))) for x in sides)
        return Partition(occupied, virtual, list(itertools.compress(self.fragments, useful)))

    def held(self) -> list[Fragment]:
        """The fragments, such that they keep their present sizes at another geometry."""
        parts = zip(self.fragments, self.occupied.fragments, self.virtual.fragments, strict=True)
        return [
            replace(HeldAVAS(**vars(x)), valence=(occ.selected, vir.selected), added=(occ.added, vir.added))
            if isinstance(x, AVAS)
            else x
            for x, occ, vir in parts
        ]

    def description(self, mol: Any) -> Iterator[str]:
        """Lines for the log."""
        for number, (occ, vir) in enumerate(self.fragment_sizes):
            yield f"fragment {number}: {occ} occupied and {vir} virtual orbitals"
            if atoms := getattr(self.fragments[number], "atoms", None):
                yield f"  atoms: {', '.join(f'{atom} {mol.atom_symbol(atom)}' for atom in atoms)}"
            for kind, side in ("occupied", self.occupied), ("virtual", self.virtual):
                if len((subspace := side.fragments[number]).weights):
                    weights, count = [f"{weight:.3f}" for weight in subspace.weights], subspace.selected
                    near = " ".join([*weights[:count][-3:], "|", *weights[count:][:3]])
                    yield f"  {kind} AVAS weights at the threshold (in | out): {near}"
                if subspace.added:
                    yield f"  {subspace.added} {kind} natural orbitals have joined"

    @property
    def fragment_sizes(self) -> list[tuple[int, int]]:
        pairs = zip(self.occupied.fragments, self.virtual.fragments, strict=True)
        return [(occ.vectors.shape[1], vir.vectors.shape[1]) for occ, vir in pairs]


def partition(
    mol: Any,
    mo_coeff: np.ndarray,
    mo_occ: np.ndarray,
    frozen: Any,
    fragments: Sequence[Fragment],
    warn: Callable[[str], None],
) -> Partition:
    """Before any natural orbitals join."""
    correlated = correlated_mask(frozen, mo_occ)
    references = avas_references(mol, fragments)
    if substituted := sorted({symbol for reference in references.values() for symbol in reference.substituted}):
        warn(f"the AVAS reference basis (minao) lacks {', '.join(substituted)}: {FALLBACK!r} is used there instead")
    sides = []
    for kind, occupation in (("occupied", 2), ("virtual", 0)):
        columns = np.flatnonzero(correlated & (np.asarray(mo_occ) == occupation))
        coefficients = mo_coeff[:, columns]
        sides.append(Side(columns, coefficients, _subspaces(kind, coefficients, fragments, references, warn)))
    return Partition(sides[0], sides[1], fragments)


def avas_references(mol: Any, fragments: Sequence[Fragment]) -> dict[int, AtomicOrbitals]:
    """By the fragment's number. They need no orbitals, so their faults show before the SCF."""
    references = {
        n: AtomicOrbitals(mol, fragment) for n, fragment in enumerate(fragments) if isinstance(fragment, AVAS)
    }
    for first, second in itertools.combinations(references, 2):
        if common := references[first].functions & references[second].functions:
            raise InputError(f"fragments {first} and {second} overlap: both have atom {min(common).atom}")
    return references


def _subspaces(
    kind: str,
    coefficients: np.ndarray,
    fragments: Sequence[Fragment],
    references: dict[int, AtomicOrbitals],
    warn: Callable[[str], None],
) -> list[Subspace]:
    count = coefficients.shape[1]
    found: dict[int, Subspace] = {}
    owners: dict[int, int] = {}
    for number, fragment in enumerate(fragments):
        if isinstance(fragment, Orbitals):
            listed = fragment.occ if kind == "occupied" else fragment.vir
            check_range(listed, count, f"correlated {kind} orbital")
            for orbital in listed:
                if owners.setdefault(orbital, number) != number:
                    raise InputError(f"fragments {owners[orbital]} and {number} overlap in {kind} orbital {orbital}")
            found[number] = Subspace(np.eye(count)[:, list(listed)], np.empty(0))
    projected = {}
    for number, fragment in enumerate(fragments):
        if isinstance(fragment, AVAS):
            weights, vectors = references[number].weights(coefficients)
            held = fragment.valence[kind == "virtual"] if isinstance(fragment, HeldAVAS) else None
            vectors = vectors[:, weights >= fragment.threshold] if held is None else vectors[:, :held]
            if (np.linalg.svd(vectors[list(owners)], compute_uv=False) ** 2 > SHARED).any():
                raise InputError(f"fragment {number} overlaps with the {kind} orbitals that another fragment lists")
            vectors[list(owners)] = 0.0
            projected[number] = Subspace(vectors, weights, vectors.shape[1])
    found.update(_made_orthogonal(projected, kind, warn))
    return [found[number] for number in range(len(fragments))]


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
