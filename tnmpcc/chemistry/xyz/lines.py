"""A file is read as text, its text is split into lines, and a line into fields."""

from __future__ import annotations

import json
import os
import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property

from ...errors import InputError
from .names import element

_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2010": "-", "\u2011": "-"} | dict.fromkeys("\ufeff\u200b\x1a\0")
)
NUMBER = re.compile(r"([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:(?:[eEdD]|\*\^)([+-]?\d+))?", re.ASCII)


@dataclass(frozen=True)
class Line:
    """A line of a file, with its number from one."""

    number: int
    text: str

    @property
    def fields(self) -> list[str]:
        """The line's words and numbers, without the serial number that Tinker puts before each atom."""
        fields = self._all_fields
        return fields[1:] if self.is_numbered else fields

    @property
    def is_numbered(self) -> bool:
        fields = self._all_fields
        if len(fields) < 5 or not fields[0].isdigit() or not fields[1][0].isalpha():
            return False
        return all(map(NUMBER.fullmatch, fields[2:5]))

    @cached_property
    def _all_fields(self) -> list[str]:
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
        if re.fullmatch(r"\d{1,18}", first, re.ASCII) and not any(map(NUMBER.fullmatch, rest[:3])):
            return int(first)
        return None

    @property
    def is_atom(self) -> bool:
        fields = self.fields
        return len(fields) >= 4 and element(fields[0]) is not None and all(map(NUMBER.fullmatch, fields[1:4]))


def read_text(path: str | os.PathLike, most_bytes: int) -> str:
    """Return the text of a file in UTF-8, UTF-16 or UTF-32. Any other byte becomes a replacement character."""
    try:
        with open(path, "rb") as file:
            data = file.read(most_bytes + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if len(data) > most_bytes:
        raise InputError(f"{path}: the file is larger than {most_bytes // 10**6} MB")
    return data.decode(json.detect_encoding(data), errors="replace")


def split_lines(text: str) -> list[Line]:
    """Return the lines that are not blank, with plain characters in place of their typographic lookalikes."""
    text = text.translate(_LOOKALIKES)
    # Only full-width forms are folded: a general normalization would turn "1²" into 12.
    text = re.sub("[\uff01-\uff5e]", lambda match: unicodedata.normalize("NFKC", match[0]), text)
    numbered = enumerate(re.split(r"\r*\n|\r", text), start=1)
    return [Line(number, line) for number, line in numbered if line.strip(" \t,;\xa0\f")]


def number(field: str) -> float | None:
    """Return the value of a field, in any of the ways that programs write numbers, or None if it is no number."""
    match = NUMBER.fullmatch(field)
    return None if match is None else float(f"{match[1].replace(',', '.')}e{match[2] or 0}")
