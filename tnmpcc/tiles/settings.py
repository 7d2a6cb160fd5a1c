"""The options of `Tiled`, and their checks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from ..chemistry.orbitals.fragments import check_natural
from ..errors import InputError
from ..stages.options import OF_SOLVERS, Options, check_values
from .groups import Group, tile_atoms, tiles_of_site

AS_IN_MPCC = (
    *OF_SOLVERS,
    "auxbasis",
    "allow_unconverged_scf",
    "stability",
    "max_memory",
    "backend",
    "device",
    "progress",
    "verbose",
    "stdout",
)
"""These options go to the set-up and the solvers of MPCC as they are."""
TOLERANCES = "conv_tol", "conv_tol_normt"
"""Unless these are given, they follow the thresholds."""
_OWN = "tiles", "site", "bonds", "accuracy", "natural", "domain", "triples", "triples_natural"
OPTIONS = *_OWN, "frozen", *AS_IN_MPCC, "chkfile", "client", "callback"


STEP_PER_OCCUPATION = 100
"""A tile has converged when its step is below this multiple of its threshold, since its cut then matters more."""
LONGEST_LAST_STEP = 1.5e-3
"""With a longer last step than this, the error of the iterations would show beside that of any cut."""
ENERGY_PER_OCCUPATION = 10
"""The energy of a tile's whole fragment, of which the tile has a small share, may be off by so many thresholds."""
AUXILIARY_PER_OCCUPATION = 1e-2 / 3e-6
"""A natural auxiliary function is kept if its eigenvalue, in Eh, is above this multiple of the domain's threshold."""
COARSEST = 1e-4
"""A higher threshold than this gets the same tolerances and auxiliary functions as this one does."""
FULL_WEIGHT = 2.0
"""A tile with fewer electron pairs than this has smaller occupations, and gets thresholds in proportion."""
LEAST_SCALE = 0.25
"""No tile's thresholds fall below this part of the others'. A tile with next to no electrons has little to lose."""


class Thresholds(NamedTuple):
    """The occupations above which natural orbitals belong to a tile's fragment, and to its domain."""

    natural: float
    domain: float

    @property
    def tolerances(self) -> dict[str, float]:
        """The tolerances that these thresholds warrant. They are never tighter than those of MPCC."""
        natural = min(self.natural, COARSEST)
        step = min(STEP_PER_OCCUPATION * natural, LONGEST_LAST_STEP)
        return {
            "conv_tol": max(ENERGY_PER_OCCUPATION * natural, Options.conv_tol),
            "conv_tol_normt": max(step, Options.conv_tol_normt),
        }

    @property
    def auxiliary(self) -> float:
        """The least eigenvalue of a natural auxiliary function, in Eh."""
        return AUXILIARY_PER_OCCUPATION * min(self.domain, self.natural / 10, COARSEST / 10)

    def scaled(self, factor: float) -> Thresholds:
        return Thresholds(factor * self.natural, factor * self.domain)


ACCURACIES = {"loose": Thresholds(3e-5, 3e-6), "normal": Thresholds(1e-5, 1e-6), "tight": Thresholds(3e-6, 3e-7)}


def scale_of(pairs: float) -> float:
    """Return the factor on the thresholds of a tile whose weight has so many electron pairs."""
    return min(max(pairs / FULL_WEIGHT, LEAST_SCALE), 1.0)


def thresholds_of(accuracy: Any, natural: Any, domain: Any) -> Thresholds:
    """Return the thresholds. Any that is not given is the accuracy's, as far as the domain then holds the fragment."""
    if not isinstance(accuracy, str) or accuracy not in ACCURACIES:
        raise InputError(f"accuracy must be {' or '.join(map(repr, ACCURACIES))}, not {accuracy!r}")
    check_natural(natural)
    check_values({"fragment": [], "energy": "local", "domain": domain})
    natural = ACCURACIES[accuracy].natural if natural is None else natural
    domain = min(ACCURACIES[accuracy].domain, natural) if domain is None else domain
    if domain > natural:
        raise InputError(
            f"a tile's domain lies around its fragment, so domain must not exceed natural, {natural:g}, as "
            f"{domain:g} does"
        )
    return Thresholds(float(natural), float(domain))


def with_usual_tolerances(options: Options) -> Options:
    """Return options whose tolerances are no looser than MPCC's. A tile's are too loose for the whole molecule."""
    return replace(options, **{name: min(getattr(options, name), getattr(Options, name)) for name in TOLERANCES})


def triples_threshold(natural: Any, thresholds: Thresholds) -> float:
    check_natural(natural)
    return thresholds.natural if natural is None else float(natural)


class Settings(NamedTuple):
    """Which tiles there are, and how each is cut."""

    groups: list[Group]
    wanted: list[int]
    """The tiles with these numbers are solved. The others keep MP2's energy."""
    thresholds: Thresholds
    triples: float | None
    """(T) is taken in the natural orbitals above this threshold. None stands for no (T)."""

    @classmethod
    def checked(cls, mol: Any, values: Mapping[str, Any]) -> Settings:
        """Return the settings for the values of all `OPTIONS`, and refuse bad ones."""
        left_open = [name for name in TOLERANCES if values[name] is None]
        check_values({name: value for name, value in values.items() if name not in (*_OWN, *left_open)})
        tiles, site, bonds, accuracy, natural, domain, triples, triples_natural = (values[name] for name in _OWN)
        thresholds = thresholds_of(accuracy, natural, domain)
        if triples not in (True, False):
            raise InputError(f"triples must be True or False, not {triples!r}. A threshold goes in triples_natural.")
        of_triples = triples_threshold(triples_natural, thresholds)
        groups = tile_atoms(mol, tiles)
        return cls(groups, tiles_of_site(mol, groups, site, bonds), thresholds, of_triples if triples else None)
