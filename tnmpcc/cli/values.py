"""The small languages of the flags. Each parser gives a value or raises `InputError`."""

from __future__ import annotations

import re
from math import inf

from ..chemistry.xyz import MOST_ATOMS
from ..chemistry.xyz.names import element
from ..errors import InputError

DEFAULT = "default"


def atom_ranges(text: str) -> list[int]:
    """From "0-2,7"."""
    spans = set()
    for part in text.split(","):
        match = re.fullmatch(r"(\d{1,9})(?: ?- ?(\d{1,9}))?", " ".join(part.split()), re.ASCII)
        if not match:
            raise InputError(f"{text[:80]!r} is not a list of atom numbers and ranges, such as 0-2,7")
        first, last = int(match[1]), int(match[2] or match[1])
        if not first <= last < MOST_ATOMS:
            raise InputError(f"the atom range {match[0]} {'runs backwards' if last < first else 'is out of range'}")
        spans.add((first, last))
    atoms: list[int] = []
    for first, last in sorted(spans):
        atoms += range(max(first, atoms[-1] + 1 if atoms else 0), last + 1)
    return atoms


def by_element(text: str) -> dict[str, str]:
    """From "cc-pvdz,I=cc-pvdz-pp". A name without an element is the default. A comma in brackets is part of a name."""
    names: dict[str, str] = {}
    for part in re.split(r",(?![^()]{0,40}\))", text):
        key, equals, name = (piece.strip() for piece in part.rpartition("="))
        symbol = element(key) if key.isalpha() and len(key) < 3 else None
        if (
            not name
            or (equals and key.lower() != DEFAULT and (symbol or "").lower() != key.lower())
            or (equals and not key)
        ):
            raise InputError(f"{part[:80]!r} is neither a name nor ELEMENT=NAME, as in cc-pvdz,I=cc-pvdz-pp")
        if (symbol or DEFAULT) in names:
            raise InputError(f"{text[:80]!r} has two names for {symbol or 'the default'}")
        names[symbol or DEFAULT] = name
    return names


def labels(text: str) -> list[str]:
    """From "O 2p,H 1s"."""
    listed = [label.strip() for label in text.split(",")]
    if not all(listed):
        raise InputError(f'{text[:80]!r} is not a list of labels, such as "O 2p,H 1s"')
    return listed


def positive(text: str) -> float:
    try:
        if 0 < float(text) < inf:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{text[:80]!r} is not a positive number")
