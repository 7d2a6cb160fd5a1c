"""The `basis_set_exchange` package reads the basis files of most programs for us.

Some of those readers pass over a line that they do not know. So we check that nothing was lost.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from pyscf.data import elements

from ...errors import InputError
from ..xyz.lines import Line
from . import contents
from .contents import LOCAL, SHAPES, BasisFile, Block

_FAILURES = RuntimeError, LookupError, ValueError, TypeError, AssertionError, AttributeError
_DECIMAL = r"[+-]?\d*\.\d+(?:[eED][+-]?\d+)?"
_MOLPRO_FRAME = re.compile(r"spherical|cartesian|basis=\{|\}", re.IGNORECASE)
_MOLPRO_CARD = re.compile(rf"(?:[spdfghikSPDFGHIK],[A-Za-z]{{1,2}}|c,\d+\.\d+)(?:,{_DECIMAL})+", re.ASCII)


def read_whole(format: str, lines: list[Line]) -> BasisFile:
    """Read a format whose reader passes over nothing. It gets the blank lines back, which count in CFOUR's."""
    texts = {line.number: line.text for line in lines}
    return read((texts.get(number, "") for number in range(1, max(texts, default=0) + 1)), format)


def read_gamess(lines: list[Line]) -> BasisFile:
    """Read GAMESS's format, in which ORCA also keeps its basis files."""
    texts = [text for line in lines if (text := re.split("[!#]", line.text)[0].strip())]
    if not texts or texts[-1].upper() != "$END":
        raise InputError("its last line is not $END, so it may have lost some lines")
    found = read(texts, "gamess_us")
    # The reader stops without a word at a shell that it does not understand, so we count the rows.
    rows_in_file = sum(bool(re.match(r"\d+\s+\S*\.\d*\S*\s+\S*\.", text)) for text in texts)
    rows_read = _count_primitives(found)
    if rows_read != rows_in_file:
        raise InputError(f"only {rows_read} of its {rows_in_file} rows of exponents belong to a shell")
    return found


def read_molpro(lines: list[Line]) -> BasisFile:
    """Read one block of Molpro's shells and contractions, with one card on each line and without ECPs."""
    cards = []
    for line in lines:
        card = "".join(line.text.partition("!")[0].split())
        if card and not card.startswith("*"):
            if not (_MOLPRO_FRAME.fullmatch(card) or _MOLPRO_CARD.fullmatch(card)):
                raise InputError(f"line {line.number} is neither one shell nor one contraction, with decimal points")
            cards.append(card)
    words = [card.lower() for card in cards]
    if words.count("basis={") != 1 or words[-1] != "}":
        raise InputError("it needs one basis block, with its closing brace")
    found = read(cards, "molpro", shapes=SHAPES.intersection(words))
    # In Molpro an exponent that no contraction has is a function by itself, which the reader would drop.
    exponents_in_file = sum(card.count(",") - 1 for card in cards if _MOLPRO_CARD.fullmatch(card) and card[0] != "c")
    if _count_primitives(found) != exponents_in_file:
        raise InputError("an exponent is in no contraction. Give it a card of its own, such as 'c, 3.3, 1.0'")
    return found


def _count_primitives(found: BasisFile) -> int:
    return sum(len(shell) - 1 for block in found.blocks for shells in block.shells.values() for shell in shells)


def read(lines: Iterable[str], format: str, name: str = "", shapes: Iterable[str] = ()) -> BasisFile:
    """Return a block for each element, and the ECPs. Only JSON says for each shell whether it is cartesian."""
    from basis_set_exchange.readers import read_formatted_basis_str

    found = BasisFile([])
    text = "\n".join(lines)
    try:
        for charge, entry in read_formatted_basis_str(text, format)["elements"].items() if text else ():
            symbol = elements.ELEMENTS[int(charge)]
            listed = entry.get("electron_shells", [])
            kinds = {shell["function_type"].removeprefix("gto_") for shell in listed} - {"gto"}
            if unknown := kinds - SHAPES:
                raise InputError(f"its functions are of the kind {unknown.pop()[:30]!r}, and not Gaussians")
            if shells := [part for shell in listed for part in _shells(symbol, shell)]:
                found.blocks.append(Block(name, {symbol: shells}, kinds if format == "json" else {*shapes}))
            if "ecp_potentials" in entry:
                found.ecps[symbol] = _ecp(symbol, entry)
    except InputError:
        raise
    except _FAILURES as error:
        raise InputError(" ".join(str(error).split())[:120] or "an entry is malformed") from None
    return found


def _shells(symbol: str, shell: dict[str, Any]) -> list[list]:
    rows = zip(shell["exponents"], *shell["coefficients"], strict=True)
    if not all(angular in range(len(contents.LETTERS)) for angular in shell["angular_momentum"]):
        raise InputError(f"a shell of {symbol} has the angular momentum {shell['angular_momentum']}")
    return contents.shells(symbol, shell["angular_momentum"], [[contents.number(str(x)) for x in row] for row in rows])


def _ecp(symbol: str, entry: dict[str, Any]) -> list:
    """Return an ECP in PySCF's form. The Exchange gives the local channel the highest angular momentum."""
    potentials = [x for x in entry["ecp_potentials"] if x["ecp_type"] == "scalar_ecp"]
    highest = max(x["angular_momentum"][0] for x in potentials)
    channels = {}
    for potential in potentials:
        (angular,) = potential["angular_momentum"]
        (factors,) = potential["coefficients"]
        rows = zip(potential["r_exponents"], potential["gaussian_exponents"], factors, strict=True)
        channels[LOCAL if angular == highest else angular] = [[contents.number(str(x)) for x in row] for row in rows]
    return contents.ecp(symbol, int(entry["ecp_electrons"]), channels)
