"""The sizes of a calculation, estimated from the molecule before any SCF or MP2."""

from __future__ import annotations

import enum
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...chemistry import meanfield
from ...chemistry.auxiliary import auxiliary_molecule
from ...chemistry.basis import real_atoms
from ...chemistry.orbitals import guesses
from ...chemistry.orbitals.avas import AtomicOrbitals
from ...chemistry.orbitals.fragments import AVAS, Fragment, HeldAVAS, Orbitals, is_natural
from ...chemistry.orbitals.frozen import correlated_masks, frozen_orbitals
from ...factorizations.laplace import quadrature_for
from ...sides import Sides, has_amplitudes, into_channels, into_sides
from ..options import Options
from .dimensions import Dimensions, Sizing, bytes_kept


class Lean(enum.Enum):
    """The side on which an estimate errs: by a factor, and by some more occupied and virtual orbitals."""

    SMALL = 0.7, 0, 0
    """A calculation that does not fit even with these sizes is refused."""
    LIKELY = 1.0, 0, 0
    """A cost report has these sizes."""
    LARGE = 1.1, 2, 8
    """The memory that a refusal advises is enough for these sizes."""

    def of(self, guessed: Iterable[float], whole: Sides[int]) -> Sides[int]:
        """Return a guess of one channel's natural orbitals that leans to this side, and is within the whole."""
        factor, *more = self.value
        sizes = (round(factor * size) + extra for size, extra in zip(guessed, more, strict=True))
        return Sides(*map(min, sizes, whole))


class TriplesWish(NamedTuple):
    """The arguments of `ccsd_t`."""

    fragment_only: bool = False
    natural: float | None = None


@dataclass(frozen=True)
class Counts:
    """The numbers of a molecule's correlated orbitals, as far as they are known without an SCF."""

    mf: Any
    auxmol: Any
    options: Options

    @classmethod
    def of(cls, mf: Any, options: Options) -> Counts:
        """Return the counts for a mean field. Any warning on its auxiliary basis is left to the run."""
        return cls(mf, auxiliary_molecule(mf.mol, options.auxbasis, lambda message: None), options)

    @cached_property
    def channels(self) -> list[Sides[int]]:
        """The numbers of correlated occupied and virtual orbitals in each channel."""
        mf = self.mf
        if mf.mo_occ is not None and mf.mo_coeff is not None:
            is_filled = meanfield.occupations(mf) > 0
        else:
            electrons = mf.mol.nelec if meanfield.is_open(mf) else mf.mol.nelec[:1]
            is_filled = np.arange(mf.mol.nao) < np.array(electrons)[:, None]
        masks = correlated_masks(self._frozen, is_filled)
        return [Sides(int((x & y).sum()), int((x & ~y).sum())) for x, y in zip(masks, is_filled, strict=True)]

    @property
    def _frozen(self) -> Any:
        return frozen_orbitals(self.options.frozen, self.mf, self.options.mo_coeff)

    @cached_property
    def has_frozen_core(self) -> bool:
        return sum(sides.occupied for sides in self.channels) < sum(self.mf.mol.nelec[: len(self.channels)])

    @property
    def has_singles(self) -> bool:
        """Whether the mean field is of a kind that drives singles."""
        return meanfield.reference_name(self.mf) == "ROHF"

    @cached_property
    def _points(self) -> int:
        energies = guesses.orbital_energy_limits(self.mf.mol, self.has_frozen_core)
        return len(quadrature_for(energies, self.options.policy.quadrature_tolerance))

    def whole(self, lean: Lean) -> Dimensions:
        """Return the dimensions of the whole molecule without fragments."""
        points = self._points + {Lean.SMALL: -2, Lean.LIKELY: 0, Lean.LARGE: 1}[lean]
        return Dimensions(into_sides(self.channels), int(self.auxmol.nao), (), max(points, 1))

    def own_orbitals(self, atomic: AtomicOrbitals) -> int:
        """Return the most occupied orbitals that the smooth weight of some atomic orbitals can reach."""
        return guesses.own_orbitals(self.mf.mol, atomic, frozen_core=self.has_frozen_core)

    def in_domain(self, orbitals: Sequence[int], fragments: Sequence[Sequence[int]], lean: Lean) -> Dimensions:
        """Return the dimensions of a domain with so many orbitals on each side."""
        whole = self.whole(lean)
        auxiliary = whole.auxiliary
        if self.options.domain:
            largest = max(sum(sides) for sides in into_channels(orbitals))
            auxiliary = guesses.fitting_size(largest, auxiliary)
        return Dimensions(tuple(orbitals), auxiliary, tuple(map(tuple, fragments)), whole.points)


def estimate(counts: Counts, fragments: Sequence[Fragment], triples: TriplesWish | None, lean: Lean) -> Sizing:
    """Return the sizing of MPCC on these fragments, which are known by their atoms alone."""
    options = counts.options
    whole = counts.whole(lean)
    valence = _valence_sizes(counts, fragments, lean)
    paired, grown = _with_natural_orbitals(counts, fragments, valence, lean)
    kept = tuple(filter(has_amplitudes, grown))
    iterations = replace(whole, fragments=kept)
    densities = None
    if paired or options.domain is not None:
        one_orbital = into_sides((1, 0) for _ in counts.channels)
        densities = replace(whole, fragments=tuple(paired or [one_orbital]))
    if options.domain:
        in_fragments = np.reshape(kept, (-1, len(whole.orbitals))).astype(int).sum(axis=0)
        orbitals = np.maximum(_domain_sizes(counts, fragments, valence, lean), in_fragments)
        iterations = counts.in_domain(orbitals.tolist(), kept, lean)
    has_singles = counts.has_singles and options.domain is not None
    sizing = Sizing(iterations, densities, bytes_kept(densities, iterations), has_singles)
    return with_triples(sizing, triples, options, lean) if triples else sizing


def with_triples(sizing: Sizing, wish: TriplesWish, options: Options, lean: Lean = Lean.LIKELY) -> Sizing:
    """Return a sizing that also has (T). The number of its natural orbitals, if it has its own, is a guess."""
    iterations = sizing.iterations
    is_for_each = wish.fragment_only or options.energy == "local"
    if is_for_each and not iterations.fragments:
        return sizing
    orbitals = tuple(map(max, zip(*iterations.fragments, strict=True))) if is_for_each else iterations.orbitals
    if wish.natural is not None:
        guessed = []
        for own, whole in zip(into_channels(orbitals), into_channels(iterations.orbitals), strict=True):
            occupied, virtual = guesses.with_natural_orbitals(
                (own.occupied, 0), wish.natural, (whole.occupied, whole.virtual)
            )
            guessed.append((occupied, lean.of((occupied, virtual), whole).virtual if wish.natural else virtual))
        orbitals = into_sides(guessed)
    return replace(sizing, triples=orbitals, evaluations_of_triples=len(iterations.fragments) if is_for_each else 1)


def _valence_sizes(counts: Counts, fragments: Sequence[Fragment], lean: Lean) -> list[list[Sides[int]]]:
    """Return each fragment's size in each channel, before natural orbitals join. The first holds any unpaired spins."""
    mol = counts.mf.mol
    found = []
    for number, fragment in enumerate(fragments):
        if isinstance(fragment, Orbitals):
            found.append(into_channels(map(len, fragment.on_sides(len(counts.channels)))))
            continue
        assert isinstance(fragment, AVAS)
        atomic = AtomicOrbitals(mol, fragment)
        excesses = [0, 0] if number else [mol.spin, -mol.spin]
        with_cut_bonds = lean is not Lean.SMALL
        sizes = (guesses.fragment_size(mol, atomic, with_cut_bonds=with_cut_bonds, excess=x) for x in excesses)
        found.append([Sides(*size) for size, _ in zip(sizes, counts.channels, strict=False)])
    return found


def _with_natural_orbitals(
    counts: Counts, fragments: Sequence[Fragment], valence: Sequence[Sequence[Sides[int]]], lean: Lean
) -> tuple[list[tuple[int, ...]], list[tuple[int, ...]]]:
    """Return the sizes of the fragments whose pairs MP2 follows, and those of all once natural orbitals have joined."""
    left = np.array(into_sides(counts.channels))
    paired = []
    grown = []
    for fragment, by_channel in zip(fragments, valence, strict=True):
        own = [sides.occupied for sides in by_channel]
        sizes = into_sides(by_channel)
        if isinstance(fragment, AVAS) and fragment.natural is not None:
            if lean is not Lean.SMALL:
                own = [max(count, counts.own_orbitals(AtomicOrbitals(counts.mf.mol, fragment))) for count in own]
            sizes = _natural_sizes(counts, fragment, by_channel, own, lean)
        if any(own) and (is_natural(fragment) or counts.options.domain is not None):
            paired.append(into_sides((min(x, y.occupied), 0) for x, y in zip(own, counts.channels, strict=True)))
        grown.append(tuple(np.minimum(sizes, left).tolist()))
        left -= grown[-1]
    return paired, grown


def _natural_sizes(
    counts: Counts, fragment: AVAS, valence: Sequence[Sides[int]], own: Sequence[int], lean: Lean
) -> tuple[int, ...]:
    """Return the size of a fragment with natural orbitals on each side."""
    if not fragment.natural:
        return into_sides(counts.channels)
    if isinstance(fragment, HeldAVAS) and len(fragment.valence) == 2 * len(counts.channels):
        return tuple(np.add(fragment.valence, fragment.added).tolist())
    sizes = []
    for first, least, whole in zip(valence, own, counts.channels, strict=True):
        by_pairs = guesses.with_natural_orbitals(
            (first.occupied, first.virtual), fragment.natural, (whole.occupied, whole.virtual)
        )
        guessed = _leaning(counts, [fragment], fragment.natural, by_pairs, whole, lean)
        sizes.append((max(guessed.occupied, least), max(guessed.virtual, first.virtual)))
    return into_sides(sizes)


def _domain_sizes(
    counts: Counts, fragments: Sequence[Fragment], valence: Sequence[Sequence[Sides[int]]], lean: Lean
) -> tuple[int, ...]:
    """Return the size of the fragments' domain on each side."""
    threshold = counts.options.domain or 0.0
    if not threshold:
        return into_sides(counts.channels)
    sizes = []
    for number, whole in enumerate(counts.channels):
        pairs = sum(by_channel[number].occupied for by_channel in valence)
        by_pairs = guesses.domain_size(pairs, threshold, (whole.occupied, whole.virtual, 0))[:2]
        sizes.append(_leaning(counts, fragments, threshold, by_pairs, whole, lean))
    return into_sides(sizes)


def _leaning(
    counts: Counts,
    fragments: Sequence[Fragment],
    threshold: float,
    by_pairs: Sequence[int],
    whole: Sides[int],
    lean: Lean,
) -> Sides[int]:
    """Return the natural orbitals of some fragments, from a guess by their pairs and one by their neighbourhood."""
    mol = counts.mf.mol
    on_atoms = (fragment for fragment in fragments if isinstance(fragment, AVAS) and not fragment.labels)
    atoms = [atom for fragment in on_atoms for atom in fragment.atoms or real_atoms(mol)]
    if not atoms:
        return lean.of(by_pairs, whole)
    as_one_tile = guesses.Neighbourhoods(mol, [atoms], frozen_core=counts.has_frozen_core).sizes(
        threshold, (whole.occupied, whole.virtual)
    )[0]
    return lean.of(map(min if lean is Lean.SMALL else max, by_pairs, as_one_tile.tolist()), whole)
