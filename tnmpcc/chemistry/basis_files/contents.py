"""What a basis file holds, in PySCF's forms, and which of its blocks serves which purpose."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from math import isfinite
from typing import Any

from ...errors import InputError
from ..xyz import lines

LETTERS = "SPDFGHIKLMNO"
"""The letter of a shell stands at the position of its angular momentum."""
LOCAL = -1
"""This stands in place of an angular momentum for the channel of an ECP that acts on all of them."""
HIGHEST_POWER = 6
SHAPES = {"cartesian", "spherical"}
_FITTING = re.compile(r"(?<![a-z])(cd|xc|ri|rimp2|aux|auxiliary|fitting|(c|j|jk)bas|\w*fit)(?![a-z])")
_CORRELATION = re.compile(r"(?<![a-z])(rifit|cbas|mp2fit|rimp2|mp2|ri(?![- ]?j|[- ]?scf))(?![a-z])")


@dataclass
class Block:
    """One basis set of a file."""

    name: str = ""
    shells: dict[str, list] = field(default_factory=dict)
    """Each element's symbol maps to its shells."""
    shapes: set[str] = field(default_factory=set)
    """The file says this of its d and higher functions: "cartesian", "spherical", nothing, or both if they differ."""


@dataclass
class BasisFile:
    """The blocks of basis functions and the core potentials that a file holds, whatever its format."""

    blocks: list[Block]
    ecps: dict[str, list] = field(default_factory=dict)
    source: str = ""
    """Messages call the file by this name."""

    def block(self, symbol: str, *, for_fitting: bool) -> Block | None:
        """Return the block with an element's orbital functions, or with its fitting functions for correlation."""
        names = list(dict.fromkeys(block.name for block in self.blocks if block.shells))
        fitting = [name for name in names if _FITTING.search(name)]
        if for_fitting:
            chosen = [name for name in fitting if _CORRELATION.search(name)] or fitting or names
        else:
            chosen = ["ao basis"] if "ao basis" in names else [name for name in names if name not in fitting]
        purpose = "fitting" if for_fitting else "orbital"
        if names and not chosen:
            raise InputError(f"{self.source} has only fitting functions ({_quoted(names)}), and no orbital basis")
        found = [block for block in self.blocks if block.name in chosen and symbol in block.shells]
        if len(found) > 1:
            raise InputError(
                f"{self.source} is ambiguous: {len(found)} of its blocks ({_quoted(x.name for x in found)}) could be "
                f"the {purpose} basis of {symbol}. Keep the one that you mean."
            )
        return found[0] if found else None


def _quoted(names: Iterable[str]) -> str:
    return ", ".join(f'"{name}"' if name else "unnamed" for name in names)


def number(text: str) -> float:
    if (value := lines.number(text)) is None:
        raise InputError(f"{text[:30]!r} is not a number")
    return value


def shells(symbol: str, momenta: Sequence[int], rows: Sequence[Sequence[float]]) -> list[list]:
    """Return PySCF's shells for rows of an exponent and its coefficients. Several `momenta` have one column each."""
    widths = {len(row) for row in rows}
    if len(widths) != 1 or min(widths) < 2 or (len(momenta) > 1 and widths != {1 + len(momenta)}):
        raise InputError(f"a shell of {symbol} is malformed: it needs rows of an exponent and its coefficients")
    if not all(row[0] > 0 and all(map(isfinite, row)) for row in rows):
        raise InputError(f"a shell of {symbol} is malformed: it needs finite numbers, and positive exponents")
    parts = [rows] if len(momenta) == 1 else [[[row[0], row[1 + n]] for row in rows] for n in range(len(momenta))]
    found = [[angular, *(list(row) for row in x if any(row[1:]))] for angular, x in zip(momenta, parts, strict=True)]
    return [shell for shell in found if shell[1:]]


def ecp(symbol: str, electrons: int, channels: Mapping[int, Sequence[Sequence[float]]]) -> list:
    """Return an ECP in PySCF's form.

    Each channel has rows of a power of r, an exponent, a coefficient, and perhaps a spin-orbit coefficient.
    """
    potentials: list[Any] = []
    for angular, rows in sorted(channels.items()):
        powers = range(HIGHEST_POWER + 1)
        if not all(len(row) in (3, 4) and row[0] in powers and all(map(isfinite, row)) for row in rows):
            raise InputError(f"the ECP of {symbol} is malformed: it needs rows of a power, an exponent and a factor")
        potentials.append([angular, [[list(row[1:]) for row in rows if row[0] == n and any(row[2:])] for n in powers]])
    if not potentials:
        raise InputError(f"the ECP of {symbol} is malformed: it has no potentials")
    return [electrons, potentials]


def add_once(entries: dict[str, Any], symbol: str, entry: Any, what: str) -> None:
    if symbol in entries:
        raise InputError(f"it is ambiguous: {symbol} has more than one {what}. Keep the one that you mean")
    entries[symbol] = entry
