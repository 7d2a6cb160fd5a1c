"""Columns of charges and magnetic moments after the coordinates, as extended XYZ has them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import InputError
from .comment import Comment, Hint
from .lines import Line, number

CHARGES = "initial_charges", "charges", "charge"
MOMENTS = "initial_magmoms", "magmoms", "magmom"
WHOLE = 0.02
"""A sum that is so close to a whole number is that number."""


def with_columns(comment: Comment, header: Line | None, atoms: Sequence[Line]) -> Comment:
    """Add to a comment what the columns say. A named one states its sum, and one without a name only hints at it."""
    named = _named_columns(header, atoms)
    for name, values in named.items():
        comment = _with_charges(comment, name, values) if name in CHARGES else _with_moments(comment, name, values)
    if header and "Properties=" in header.text:
        return comment
    if all(len(line.fields) == 5 and not line.is_numbered for line in atoms):
        values = _column(atoms, slice(4, 5))
        total = _whole(values.sum())
        if total and abs(total) <= 4 and abs(values).max() < 3 and (values % 1).any():
            return replace(comment, charge_hint=Hint(total, f"the last column may hold charges, with a sum of {total}"))
    return comment


def _named_columns(header: Line | None, atoms: Sequence[Line]) -> dict[str, np.ndarray]:
    properties = re.search(r"\bProperties=(\S+)", header.text) if header else None
    found = {}
    first = 0
    for name, width in re.findall(r"(\w+):[SRIL]:(\d{1,4})", properties[1]) if properties else ():
        if name in CHARGES + MOMENTS:
            found[name] = _column(atoms, slice(first, first + int(width)))
            if not np.isfinite(found[name]).all():
                raise InputError(f"the column {name} must have a number for every atom")
        first += int(width)
    return found


def _column(atoms: Sequence[Line], fields: slice) -> np.ndarray:
    """Return the numbers in some fields of each line, with NaN for any that is missing."""
    values = np.full((len(atoms), fields.stop - fields.start), np.nan)
    for row, line in zip(values, atoms, strict=True):
        for place, field in enumerate(line.fields[fields]):
            row[place] = np.nan if (value := number(field)) is None or abs(value) > 1e6 else value
    return values


def _whole(total: float) -> int | None:
    return round(total) if np.isfinite(total) and abs(total - round(total)) < WHOLE else None


def _with_charges(comment: Comment, name: str, values: np.ndarray) -> Comment:
    total = _whole(values.sum())
    if total is None:
        return replace(comment, charge_hint=Hint(None, f"the column {name} has a sum of {values.sum():.3g}"))
    if total and comment.charge not in (None, total):
        raise InputError(f"the column {name} has a sum of {total}, but the file also names the charge {comment.charge}")
    return replace(comment, charge=total or comment.charge)


def _with_moments(comment: Comment, name: str, values: np.ndarray) -> Comment:
    if abs(values).max(initial=0.0) < WHOLE:
        return comment
    length = float(np.linalg.norm(values.sum(axis=0)))
    spin = _whole(length)
    if not spin:
        return replace(comment, spin_hint=Hint(None, f"the column {name} has moments with a sum of {length:.3g}"))
    if comment.spins and spin not in comment.spins:
        raise InputError(f"the column {name} has a sum of {spin}, but the file also names {comment.statement}")
    return replace(comment, spins=(spin,), statement=f"{name} with a sum of {spin}")
