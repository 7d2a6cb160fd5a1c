"""The ways to say which orbitals make up a fragment."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import inf
from numbers import Integral, Real
from typing import Any

import numpy as np

from ...errors import InputError
from ...sides import into_sides
from ..basis import real_atoms

USUAL_NATURAL = 1e-4
"""A fragment that is given only by its atoms, or not at all, takes the natural orbitals above this threshold."""


@dataclass(frozen=True)
class AVAS:
    """An atomic valence active space: the occupied and virtual orbitals that overlap with some atomic orbitals.

    Args:
        atoms: Numbered from zero. The default is all.
        labels: Atomic orbitals such as "O 2p", "3 H 1s" or "Fe 3d", matched exactly. The default is the valence s and p
            shells, and the d shell of a transition metal.
        threshold: The weight in those atomic orbitals, from 0 to 1, from which on an orbital joins. With `natural`, it
            and `minao` choose only virtual orbitals: the occupied ones then get smooth weights, with no such cut.
        minao: The minimal basis that they are taken from.
        natural: Natural orbitals of the fragment's own MP2 pairs join it, if their occupation is above this, or ten
            times this for occupied ones. 1e-4 gives nearly CCSD's energy differences, and 0 takes all orbitals. The
            default is none, which is the paper's fragment and is often no better than MP2.
        bonds: Also take the atoms within so many bonds of the given ones, and the hydrogens of them all. Raise it to
            check that the fragment is large enough. By default the atoms are taken as they are given.

    Raises:
        InputError: An argument is malformed. Atoms and labels are checked against the molecule by `MPCC.run`.

    Examples:
        >>> first_water = AVAS(atoms=[0, 1, 2])
        >>> carbon_with_neighbours = AVAS(atoms=[1], bonds=1)
        >>> pi_system = AVAS(labels=["C 2pz"])
        >>> near_ccsd = AVAS(natural=1e-4)
    """

    atoms: Sequence[int] | None = None
    labels: Sequence[str] | None = None
    threshold: float = 0.2
    minao: str = "sto-3g"
    natural: float | None = None
    bonds: int | None = None

    def __post_init__(self) -> None:
        check_natural(self.natural)
        if self.bonds is not None:
            check_bonds(self.bonds)
        if self.bonds is not None and self.atoms is None:
            raise InputError("bonds needs the atoms to count from: give atoms=[...] (--fragment) too, or leave it out")
        if self.atoms is not None:
            object.__setattr__(self, "atoms", positions(self.atoms, "AVAS atoms"))
            if not self.atoms:
                raise InputError("AVAS got an empty list of atoms. For no fragment, pass fragment=[].")
        if self.labels is not None:
            labels = tuple(self.labels) if isinstance(self.labels, list | tuple) else (self.labels,)
            if not labels or not all(isinstance(label, str) for label in labels):
                raise InputError(f'AVAS labels must be strings such as "O 2p", not {self.labels!r}')
            object.__setattr__(self, "labels", labels)
        if not (isinstance(self.threshold, Real) and 0 < self.threshold < 1):
            raise InputError(f"the AVAS threshold must lie between 0 and 1, not {self.threshold!r}")
        if not isinstance(self.minao, str):
            raise InputError(f"minao must be the name of a basis set, not {self.minao!r}")


@dataclass(frozen=True)
class HeldAVAS(AVAS):
    """A fragment that a scanner keeps at one size. Counts take the place of its thresholds."""

    valence: tuple[int, ...] = (0, 0)
    added: tuple[int, ...] = (0, 0)
    """On each side, so many orbitals are the fragment's valence ones, and so many natural ones join them."""


class HeldDomain(float):
    """A domain's threshold that also carries the sizes which the domain is to keep at any geometry."""

    sizes: tuple[int, ...]
    """The domain has so many occupied and virtual orbitals of the environment, and so many auxiliary functions."""


@dataclass(frozen=True)
class Orbitals:
    """A fragment of given orbitals. Frozen ones are not counted, so the positions depend on `frozen`.

    For an open shell, each argument may be a pair of lists, alpha and beta. One list serves both spins.

    Args:
        occ: Positions among the correlated occupied orbitals. The first that is not frozen is 0.
        vir: Positions among the correlated virtual orbitals. The first of those is 0 again.

    Raises:
        InputError: A position is negative, repeated or no whole number.

    Examples:
        The two highest occupied orbitals of water, and its two lowest virtual ones:

        >>> all_electrons = Orbitals(occ=[3, 4], vir=[0, 1])
        >>> frozen_core = Orbitals(occ=[2, 3], vir=[0, 1])
        >>> its_cation = Orbitals(occ=([3, 4], [3]), vir=([0, 1], [0, 1, 2]))
    """

    occ: Sequence[int] | Sequence[Sequence[int]]
    vir: Sequence[int] | Sequence[Sequence[int]]

    def __post_init__(self) -> None:
        for name, what in ("occ", "occupied fragment orbitals"), ("vir", "virtual fragment orbitals"):
            given = getattr(self, name)
            checked = tuple(positions(x, what) for x in given) if is_pair(given) else positions(given, what)
            object.__setattr__(self, name, checked)

    def on_sides(self, channels: int) -> list[Sequence[int]]:
        """Return the positions on each side."""
        occupied = for_each_channel(self.occ, channels, "Orbitals")
        virtual = for_each_channel(self.vir, channels, "Orbitals")
        return list(into_sides(zip(occupied, virtual, strict=True)))


@dataclass(frozen=True)
class Tile:
    """The fragment of one tile. Its atoms' weights give its own occupied orbitals, and all others are natural ones."""

    atoms: Sequence[int]
    natural: float


Fragment = AVAS | Orbitals | Tile


def as_list(fragment: Any) -> list[Fragment]:
    """Return the fragments that the option `fragment` stands for. Bare atoms, or no value, get natural orbitals."""
    if fragment is None:
        return [AVAS(natural=USUAL_NATURAL)]
    listed = list(fragment) if _is_list(fragment) and not _are_atoms(fragment) else [fragment]
    fragments = [AVAS(one, natural=USUAL_NATURAL) if _are_atoms(one) else one for one in listed]
    if not all(isinstance(one, AVAS | Orbitals) for one in fragments):
        raise InputError(
            f"fragment must be a list of atoms, AVAS(...), Orbitals(...) or a list of them, not {fragment!r}"
        )
    return fragments


def _is_list(given: Any) -> bool:
    return isinstance(given, list | tuple | range | np.ndarray) and np.iterable(given)


def _are_atoms(given: Any) -> bool:
    return _is_list(given) and len(given) > 0 and all(isinstance(entry, Real) for entry in given)


def usual_energy(mol: Any, fragment: Any) -> str:
    """Return the default of `energy`, which is "local" if natural orbitals join a part of the molecule.

    Such a fragment takes in its neighbours' orbitals, whose pairs the whole energy would count in full.
    """
    for one in as_list(fragment):
        if isinstance(one, AVAS) and is_natural(one):
            leaves_atoms_out = one.atoms is not None and not set(one.atoms) >= set(real_atoms(mol))
            if leaves_atoms_out or one.labels:
                return "local"
    return "whole"


def check_natural(threshold: Any) -> None:
    is_number = isinstance(threshold, Real) and not isinstance(threshold, bool)
    if threshold is not None and not (is_number and 0 <= threshold < inf):
        raise InputError(
            f"the threshold for natural orbitals must be a number from zero up, such as 1e-4, not {threshold!r}"
        )


def is_natural(fragment: Fragment) -> bool:
    return isinstance(fragment, AVAS | Tile) and fragment.natural is not None


def is_pair(given: Any) -> bool:
    """Return whether a value has a list for each spin."""
    is_sequence = isinstance(given, list | tuple | np.ndarray) and np.iterable(given)
    return is_sequence and len(given) == 2 and all(np.iterable(x) and not isinstance(x, str) for x in given)


def for_each_channel(given: Any, channels: int, what: str) -> list[Any]:
    if is_pair(given) and channels == 1:
        raise InputError(f"{what} has a list for each spin, but the mean field is a closed-shell RHF. Give one list.")
    return list(given) if is_pair(given) else [given] * channels


def positions(values: Iterable[int], what: str) -> tuple[int, ...]:
    """Return some values as distinct whole numbers from zero up, and refuse any others."""
    try:
        listed = list(values)
    except TypeError:
        raise InputError(f"{what} must be a list of numbers, not {values!r}") from None
    if not all(isinstance(value, Integral) and not isinstance(value, bool) and value >= 0 for value in listed):
        raise InputError(f"{what} must be whole numbers that count from zero, not {values!r}")
    if len(set(listed)) < len(listed):
        raise InputError(f"{what} has a repeated entry: {values!r}")
    return tuple(map(int, listed))


def check_bonds(bonds: Any) -> None:
    """Refuse a value that is no number of bonds."""
    if not isinstance(bonds, Integral) or isinstance(bonds, bool) or int(bonds) < 0:
        raise InputError(f"bonds must be a whole number from zero up, not {bonds!r}")


def check_range(values: Iterable[int], count: int, what: str) -> None:
    if beyond := [value for value in values if value >= count]:
        raise InputError(f"{what} {beyond[0]} is out of range: there are {count}, numbered from 0")
