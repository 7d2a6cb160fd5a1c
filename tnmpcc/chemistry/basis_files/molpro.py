"""Molpro's format: cards of exponents and contractions in named sets, and ECPs.

The Exchange's reader takes one card on a line, one set, and no ECP, and it drops uncontracted exponents.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

from ...errors import InputError
from ..xyz.lines import Line
from ..xyz.names import element
from . import contents, exchange
from .contents import LETTERS, LOCAL, SHAPES, BasisFile, add_once

Cards = Iterator[tuple[int, list[str]]]


def read(lines: list[Line]) -> BasisFile:
    _check_blocks(lines)
    cards, sets, ecps = _cards(lines), dict[str, list[list[list[str]]]](), dict[str, list]()
    name, shapes = "", set[str]()
    for number, (first, *others) in cards:
        symbol = element(others[0]) if others else None
        if first in SHAPES and not others:
            shapes = {first}
        elif first == "set" and others:
            name = "" if others[0] == "orbital" else " ".join(others[:2])
        elif first == "ecp" and symbol and _are_counts(others[1:], (2, 3)):
            add_once(ecps, symbol, _ecp(symbol, cards, *map(int, others[1:])), "ECP")
        elif first.upper() in (*LETTERS[:8],) and symbol and others[1:]:
            sets.setdefault(name, []).append([[first, symbol, *map(exchange.with_point, others[1:])]])
        elif first == "c" and name in sets and others[1:] and re.fullmatch(r"\d{1,3}\.\d{1,3}", others[0], re.ASCII):
            sets[name][-1].append([first, others[0], *map(exchange.with_point, others[1:])])
        elif first not in ("basis", "end") or others:
            raise InputError(f"line {number} has a card that is no shell, contraction, set or ECP")
    texts = {name: [", ".join(card) for x in shells for card in _completed(x)] for name, shells in sets.items()}
    parts = (exchange.read([*text, "}"], "molpro", name, shapes) for name, text in texts.items())
    return BasisFile([block for part in parts for block in part.blocks], ecps)


def _check_blocks(lines: list[Line]) -> None:
    """In Molpro a later block replaces an earlier one, or serves another step of the input."""
    text = "\n".join(line.text.partition("!")[0].lower() for line in lines if not line.text.lstrip().startswith("*"))
    if len(re.findall(r"\bbasis\b", text)) > 1:
        raise InputError("it is ambiguous: it has several basis blocks. Keep the one that you mean")
    if text.count("{") != text.count("}"):
        raise InputError("its block has no closing brace, so it may have lost some lines")


def _cards(lines: list[Line]) -> Cards:
    for line in lines:
        for card in re.split("[;{}]", line.text.partition("!")[0].lower()):
            if (fields := re.sub("[,=]", " ", card).split()) and not card.lstrip().startswith("*"):
                yield line.number, fields


def _completed(shell: list[list[str]]) -> list[list[str]]:
    """In Molpro, each exponent that is in no contraction is a function by itself."""
    spans = [[int(end) for end in card[1].split(".")] for card in shell[1:]]
    free = (n for n in range(1, len(shell[0]) - 1) if not any(first <= n <= last for first, last in spans))
    return [*shell, *(["c", f"{n}.{n}", "1.0"] for n in free)]


def _are_counts(fields: list[str], lengths: tuple[int, ...]) -> bool:
    return len(fields) in lengths and all(re.fullmatch(r"\d{1,3}", field, re.ASCII) for field in fields)


def _ecp(symbol: str, cards: Cards, electrons: int, semilocal: int, spin_orbit: int = 0) -> list:
    """The spin-orbit channels come last. They do not act in a calculation without spin-orbit coupling."""
    channels = {}
    for angular in range(LOCAL, semilocal + spin_orbit):
        if not _are_counts(count := next(cards, (0, []))[1], (1,)):
            raise InputError(f"the ECP of {symbol} is malformed: each channel begins with the number of its terms")
        channels[angular] = [[*map(contents.number, next(cards, (0, []))[1])] for _ in range(int(count[0]))]
    return contents.ecp(symbol, electrons, {angular: rows for angular, rows in channels.items() if angular < semilocal})
