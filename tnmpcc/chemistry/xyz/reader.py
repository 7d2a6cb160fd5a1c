"""XYZ files, as people and programs really write them. No part of a file is ever evaluated."""

from __future__ import annotations

import codecs
import os
import re
import unicodedata
import warnings
from typing import NamedTuple

import numpy as np
from pyscf.data import elements, radii
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree

from ...errors import InputError

MOST_ATOMS = 5000
MOST_BYTES = 10_000_000
CLOSEST = 0.1
"""In ångström."""
UNITS = {"angstrom": 1.0, "bohr": BOHR}

Atom = tuple[str, tuple[float, float, float]]

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2010": "-", "\u2011": "-"} | dict.fromkeys("\ufeff\u200b\x1a\0")
)
_NUMBER = re.compile(r"([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:(?:[eEdD]|\*\^)([+-]?\d+))?", re.ASCII)
_NAME = re.compile(r"((?:ghost|x)[-_:])?([a-z]{1,2})(?:[-_]?\d+[a-z]?)?", re.ASCII | re.IGNORECASE)
_SYMBOLS = {symbol.lower(): symbol for symbol in elements.ELEMENTS[1:]} | {"d": "H", "t": "H"}


class _Line(NamedTuple):
    number: int
    text: str

    @property
    def fields(self) -> list[str]:
        fields = [field.strip(",\"'") for field in self.text.replace(";", " ").split()]
        fields = [field for field in fields if field]
        if len(fields) >= 4 or "," not in self.text:
            return fields
        # Commas separate the fields here. Whether some are decimal marks cannot be told from bare integers.
        separated = [field.strip("\"'") for field in self.text.replace(",", " ").split()]
        return separated if len(separated) <= 4 or "." in self.text else fields

    @property
    def declared(self) -> int | None:
        """The number of atoms, if this is the first line of a frame."""
        first, *rest = self.fields or [""]
        if re.fullmatch(r"\d{1,18}", first, re.ASCII) and not any(map(_NUMBER.fullmatch, rest[:3])):
            return int(first)
        return None

    @property
    def is_atom(self) -> bool:
        fields = self.fields
        return len(fields) >= 4 and _element(fields[0]) is not None and all(map(_NUMBER.fullmatch, fields[1:4]))


def read_xyz(path: str | os.PathLike, *, frame: int | None = None, unit: str = "angstrom") -> list[Atom]:
    """The atoms of a file, with coordinates in ångström, as a list that `pyscf.gto.M(atom=...)` takes.

    A file with several frames needs `frame`, which counts from zero. Raises `InputError`.
    """
    if unit.lower() not in UNITS:
        raise InputError(f"the unit must be 'angstrom' or 'bohr', not {unit!r}")
    try:
        with open(path, "rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        if len(data) > MOST_BYTES:
            raise InputError(f"the file is larger than {MOST_BYTES // 10**6} MB")
        lines = _chosen(_frames(_lines(data)), frame)
        atoms = [_atom(line, UNITS[unit.lower()]) for line in lines]
        _check_geometry(atoms, lines, unit.lower())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return atoms


def _lines(data: bytes) -> list[_Line]:
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:8].count(0) >= 3:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8", errors="replace" if encoding else "strict")
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    # Only full-width forms are folded: a general normalization would turn "1²" into 12.
    text = re.sub("[\uff01-\uff5e]", lambda match: unicodedata.normalize("NFKC", match[0]), text.translate(_LOOKALIKES))
    return [
        _Line(number, line)
        for number, line in enumerate(re.split(r"\r*\n|\r", text), start=1)
        if line.strip(" \t,;\xa0\f")
    ]


def _frames(lines: list[_Line]) -> list[list[_Line]]:
    """The atom lines of each frame."""
    lines = [line for line in lines if not line.text.lstrip().startswith(("#", "!"))]
    if not lines:
        raise InputError("the file holds no atoms")
    if lines[0].declared is None:
        _check_count(len(lines), lines[0])
        return [lines]
    frames: list[list[_Line]] = []
    position = 0
    while position < len(lines):
        line = lines[position]
        if line.declared is not None and (not frames or any(x.is_atom for x in lines[position + 1 : position + 3])):
            atoms, position = _frame(lines, position, line.declared)
            frames.append(atoms)
        elif line.is_atom:
            raise InputError(f"line {line.number}: more atoms follow the {len(frames[-1])} that were declared")
        else:
            position += 1
    return frames


def _frame(lines: list[_Line], position: int, count: int) -> tuple[list[_Line], int]:
    """The atom lines after the count at this position, and the position after them."""
    header, following = lines[position], lines[position + 1 : position + count + 2]
    _check_count(count, header)
    comment = following[0] if following else None
    if comment and comment.is_atom:
        # It is the comment after all, if it stands in the comment's place and the atoms are complete without it.
        if comment.number == header.number + 1 and len(following) > count and following[count].is_atom:
            warnings.warn(f"line {comment.number} looks like an atom, but is taken as the comment", stacklevel=4)
        else:
            comment = None
    elif comment and len(following) == count and len(comment.fields) == 4 and _element(comment.fields[0]):
        comment = None  # a first atom with a fault, which is the better thing to report
    if comment and re.search(r"\bProperties=(?!\"?(species:S|Z:I):1:pos(itions)?:R:3)\"?\w+:", comment.text):
        raise InputError(f"line {comment.number}: the columns must begin with the species and the positions")
    first = position + (2 if comment else 1)
    atoms = lines[first : first + count]
    if len(atoms) < count:
        raise InputError(f"line {header.number}: {count} atoms are declared, but only {len(atoms)} follow")
    return atoms, first + count


def _check_count(count: int, line: _Line) -> None:
    if not 0 < count <= MOST_ATOMS:
        raise InputError(f"line {line.number}: {count} atoms; a molecule must have between 1 and {MOST_ATOMS}")


def _chosen(frames: list[list[_Line]], frame: int | None) -> list[_Line]:
    if frame is None and len(frames) > 1:
        raise InputError(f"the file has {len(frames)} frames. Choose one with --frame (0 to {len(frames) - 1}).")
    if not -len(frames) <= (frame or 0) < len(frames):
        raise InputError(f"there is no frame {frame}: the file has {len(frames)}, numbered from 0")
    return frames[frame or 0]


def _element(field: str) -> str | None:
    if re.fullmatch(r"\d{1,3}", field, re.ASCII):
        return elements.ELEMENTS[int(field)] if 0 < int(field) < len(elements.ELEMENTS) else None
    match = _NAME.fullmatch(field)
    symbol = _SYMBOLS.get(match[2].lower()) if match else None
    return f"GHOST-{symbol}" if symbol and match and match[1] else symbol


def _atom(line: _Line, scale: float) -> Atom:
    fields = line.fields
    if len(fields) < 4:
        raise InputError(
            f"line {line.number}: expected an element and three coordinates, found {line.text.strip()[:60]!r}"
        )
    if (symbol := _element(fields[0])) is None:
        raise InputError(f"line {line.number}: unknown element {fields[0][:20]!r}")
    x, y, z = (scale * _coordinate(field, line) for field in fields[1:4])
    return symbol, (x, y, z)


def _coordinate(field: str, line: _Line) -> float:
    if (match := _NUMBER.fullmatch(field)) is None:
        raise InputError(f"line {line.number}: the coordinate {field[:30]!r} is not a number")
    value = float(f"{match[1].replace(',', '.')}e{match[2] or 0}")
    if abs(value) > 1e6:
        raise InputError(f"line {line.number}: the coordinate {field[:30]!r} is too large")
    return value


def _check_geometry(atoms: list[Atom], lines: list[_Line], unit: str) -> None:
    charges = np.array([elements.charge(symbol.removeprefix("GHOST-")) for symbol, _ in atoms])
    positions = np.array([position for _, position in atoms])
    has_fifth_number = all(len(line.fields) > 4 and _NUMBER.fullmatch(line.fields[4]) for line in lines)
    if has_fifth_number and np.allclose(positions[:, 0] / UNITS[unit], charges):
        raise InputError(f"line {lines[0].number}: the second column holds nuclear charges. Remove it.")
    if len(atoms) < 2:
        return
    distances, neighbours = KDTree(positions).query(positions, k=2)
    distances, neighbours = distances[:, 1], neighbours.sum(axis=1) - np.arange(len(atoms))
    if distances.min() < CLOSEST:
        first = int(distances.argmin())
        second = next(
            n for n, x in enumerate(positions) if n != first and np.linalg.norm(x - positions[first]) < CLOSEST
        )
        raise InputError(f"lines {lines[first].number} and {lines[second].number}: the atoms are on top of each other")
    covalent = BOHR * radii.COVALENT[np.minimum(charges, len(radii.COVALENT) - 1)]
    stretch = (distances / (covalent + covalent[neighbours])).min()
    if unit == "angstrom" and 1.4 < stretch < 2.4:
        warnings.warn(
            f"the shortest bond is {stretch:.1f} times its usual length. If the file is in bohr, pass --unit bohr.",
            stacklevel=3,
        )
