"""The small languages of the flags. Each parser gives a value or raises `InputError`."""

from __future__ import annotations

import re
from math import inf

from ..chemistry.xyz import MOST_ATOMS
from ..errors import InputError

NONE = "none"


def atom_ranges(text: str) -> list[int]:
    """Return the atoms that a text such as "0-2,7" names."""
    spans = set()
    for part in text.split(","):
        match = re.fullmatch(r"(\d{1,9})(?: ?- ?(\d{1,9}))?", " ".join(part.split()), re.ASCII)
        if not match:
            raise InputError(f"{text[:80]!r} is not a list of atom numbers and ranges, such as 0-2,7")
        first = int(match[1])
        last = int(match[2] or match[1])
        if not first <= last < MOST_ATOMS:
            raise InputError(f"the atom range {match[0]} {'runs backwards' if last < first else 'is out of range'}")
        spans.add((first, last))
    atoms: list[int] = []
    for first, last in sorted(spans):
        atoms += range(max(first, atoms[-1] + 1 if atoms else 0), last + 1)
    return atoms


def threshold_or_none(text: str) -> float | str:
    """Return the threshold that a text such as "1e-4" names, or `NONE` for the text "none"."""
    if text.lower() == NONE:
        return NONE
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{text[:80]!r} is neither a number, such as 1e-4, nor {NONE}") from None


def labels(text: str) -> list[str]:
    """Return the labels in a text such as "O 2p,H 1s"."""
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
