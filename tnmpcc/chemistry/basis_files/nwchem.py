"""NWChem's format: named blocks of shells, and ECPs."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from ...errors import InputError
from ..xyz.lines import NUMBER, Line
from ..xyz.names import element
from . import contents
from .contents import LETTERS, LOCAL, SHAPES, BasisFile, Block, add_once

_KEYWORDS = {*SHAPES, "rel", "print", "noprint", "ecpprint", "segment", "nosegment", "bse"}


class _Entry(NamedTuple):
    """A head such as "O S", and the rows of numbers below it."""

    line: int
    symbol: str
    words: list[str]
    rows: list[list[float]]


def read(lines: list[Line]) -> BasisFile:
    found = BasisFile([])
    for directive, entries in _sections(lines):
        if directive and directive.text.split()[0].upper() == "ECP":
            for symbol in dict.fromkeys(entry.symbol for entry in entries):
                add_once(found.ecps, symbol, _ecp(symbol, [x for x in entries if x.symbol == symbol]), "ECP")
        else:
            found.blocks.append(_block(directive, entries))
    return found


def _sections(lines: list[Line]) -> Iterator[tuple[Line | None, list[_Entry]]]:
    """Yield each BASIS or ECP line with what follows it. Shells may also stand outside any section."""
    directive = None
    entries: list[_Entry] = []
    for line in (Line(x.number, x.text.partition("#")[0]) for x in lines):
        first, *rest = fields = line.text.split() or [""]
        if first.upper() in ("BASIS", "ECP"):
            _check_ended(directive)
        if first.upper() in ("BASIS", "ECP", "END"):
            yield directive, entries
            directive = None if first.upper() == "END" else line
            entries = []
        elif entries and all(map(NUMBER.fullmatch, fields)):
            entries[-1].rows.append([contents.number(field) for field in fields])
        elif first.isalpha() and element(first) == first.title() and rest and all(map(str.isalnum, rest)):
            entries.append(_Entry(line.number, first.title(), [word.upper() for word in rest], []))
        elif first:
            raise InputError(f"line {line.number} is neither the head of a shell, such as 'O S', nor plain numbers")
    _check_ended(directive)
    yield directive, entries


def _check_ended(directive: Line | None) -> None:
    if directive:
        raise InputError(f"the block that begins on line {directive.number} has no END, so it may have lost some lines")


def _block(directive: Line | None, entries: list[_Entry]) -> Block:
    name, keywords = _name_and_keywords(directive) if directive else ("", set())
    block = Block(name or "ao basis", shapes=keywords & SHAPES)
    highest = {entry.symbol for entry in entries if entry.words[0] == "K"}
    for line, symbol, (kind, *extras), rows in entries:
        # L is another name of SP, unless it follows a K shell.
        letters = "SP" if kind == "L" and symbol not in highest else kind
        if letters not in (*LETTERS, "SP", "SPD") or not all(x.isdigit() or x == "REL" for x in extras):
            raise InputError(f"line {line} has no shell that is known, such as 'O S' or 'O SP'")
        block.shells.setdefault(symbol, []).extend(contents.shells(symbol, [*map(LETTERS.index, letters)], rows))
    if "rel" in keywords or any("REL" in entry.words for entry in entries):
        raise InputError(
            "it marks functions as relativistic (REL), which does not make the Hamiltonian so. Remove that keyword to "
            "use the functions as they are"
        )
    return block


def _name_and_keywords(directive: Line) -> tuple[str, set[str]]:
    words = re.findall(r""""[^"]*"|'[^']*'|\S+""", directive.text)[1:]
    keywords = {word.lower() for word in words} & _KEYWORDS
    others = [word.strip("\"'").lower() for word in words if word.lower() not in _KEYWORDS]
    name = " ".join(" ".join(others).split())
    if len(others) > 1 and others[1:] != ["basis"]:
        raise InputError(f"line {directive.number} has the unknown keyword {others[-1][:30]!r}")
    if keywords >= SHAPES:
        raise InputError(f"line {directive.number} says both CARTESIAN and SPHERICAL")
    return name, keywords


def _ecp(symbol: str, entries: list[_Entry]) -> list:
    electrons: dict[str, int] = {}
    channels: dict[int, list] = {}
    for line, _, words, rows in entries:
        if words[0] == "NELEC" and re.fullmatch(r"\d{1,3}", " ".join(words[1:]), re.ASCII) and not rows:
            add_once(electrons, symbol, int(words[1]), "ECP")
        elif words[0] in (*LETTERS, "UL") and not words[1:]:
            channels.setdefault(LOCAL if words[0] == "UL" else LETTERS.index(words[0]), []).extend(rows)
        else:
            raise InputError(f"line {line} is neither 'nelec' with a count, nor a channel such as 'I ul' or 'I S'")
    if not electrons:
        raise InputError(f"the ECP of {symbol} does not say how many electrons it replaces ('nelec')")
    return contents.ecp(symbol, electrons[symbol], channels)
