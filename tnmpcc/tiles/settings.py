"""The options of `Tiled`, and their checks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..chemistry.orbitals.fragments import check_natural
from ..errors import InputError
from ..stages.options import OF_SOLVERS, check_values
from .groups import Group, tile_atoms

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
_OWN = "tiles", "accuracy", "natural", "domain", "triples", "triples_natural"
OPTIONS = *_OWN, "frozen", *AS_IN_MPCC, "chkfile", "client", "callback"


class Thresholds(NamedTuple):
    natural: float
    domain: float


ACCURACIES = {"loose": Thresholds(3e-5, 3e-6), "normal": Thresholds(1e-5, 1e-6), "tight": Thresholds(3e-6, 3e-7)}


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


def triples_threshold(natural: Any, thresholds: Thresholds) -> float:
    check_natural(natural)
    return thresholds.natural if natural is None else float(natural)


class Settings(NamedTuple):
    groups: list[Group]
    thresholds: Thresholds
    triples: float | None
    """(T) is taken in the natural orbitals above this threshold. None stands for no (T)."""

    @classmethod
    def checked(cls, mol: Any, values: Mapping[str, Any]) -> Settings:
        """Return the settings for the values of all `OPTIONS`, and refuse bad ones."""
        check_values({name: value for name, value in values.items() if name not in _OWN})
        tiles, accuracy, natural, domain, triples, triples_natural = (values[name] for name in _OWN)
        thresholds = thresholds_of(accuracy, natural, domain)
        if triples not in (True, False):
            raise InputError(f"triples must be True or False, not {triples!r}. A threshold goes in triples_natural.")
        of_triples = triples_threshold(triples_natural, thresholds)
        return cls(tile_atoms(mol, tiles), thresholds, of_triples if triples else None)
