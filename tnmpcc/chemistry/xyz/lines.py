"""From bytes to lines, and from a line to its fields."""

from __future__ import annotations

import codecs
import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property

from .names import element

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2010": "-", "\u2011": "-"} | dict.fromkeys("\ufeff\u200b\x1a\0")
)
NUMBER = re.compile(r"([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:(?:[eEdD]|\*\^)([+-]?\d+))?", re.ASCII)


@dataclass(frozen=True)
class Line:
    number: int
    text: str

    @property
    def fields(self) -> list[str]:
        """Without the serial number that Tinker puts before each atom."""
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


def decode(data: bytes) -> list[Line]:
    """The lines that are not blank."""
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
        Line(number, line)
        for number, line in enumerate(re.split(r"\r*\n|\r", text), start=1)
        if line.strip(" \t,;\xa0\f")
    ]


def number(field: str) -> float | None:
    """The value of a field, in any of the ways that programs write numbers, or None if it is no number."""
    match = NUMBER.fullmatch(field)
    return None if match is None else float(f"{match[1].replace(',', '.')}e{match[2] or 0}")
