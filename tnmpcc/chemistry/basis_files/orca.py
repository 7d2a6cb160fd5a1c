"""ORCA's format: shells as GAMESS has them or under NewGTO, and ECPs under NewECP.

The Exchange has no reader for it, so the shells are put into Gaussian's format.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

from ...errors import InputError
from ..xyz.lines import Line
from ..xyz.names import element
from . import contents, exchange
from .contents import LETTERS, LOCAL, BasisFile, add_once

_BLOCKS = {"newgto": "", "newauxcgto": "cbas", "newauxjgto": "jbas", "newauxjkgto": "jkbas", "newauxgto": "auxiliary"}
_FRAME = {"$data", "$end", "%basis", "end", "end;", "stop"}

Lines = Iterator[tuple[int, list[str]]]


def read(lines: list[Line]) -> BasisFile:
    words = [line.text.split()[0].lower() for line in lines if re.split("[!#]", line.text)[0].strip()]
    if {"$data", "%basis", *_BLOCKS, "newecp"}.intersection(words) and words[-1] not in _FRAME - {"$data", "%basis"}:
        raise InputError("its last block has no end, so it may have lost some lines")
    split = ((x.number, re.split("[!#]", x.text)[0].split()) for x in lines)
    rest: Lines = ((number, fields) for number, fields in split if fields)
    entries: dict[str, list[list[str]]] = {}
    current, ecps = None, dict[str, list]()
    for number, (first, *others) in rest:
        if first.lower() in _FRAME and not others:
            current = None
        elif first.lower() == "newecp" and len(others) == 1:
            add_once(ecps, symbol := _symbol(others[0], number), _ecp(symbol, rest), "ECP")
        elif not others or (first.lower() in _BLOCKS and len(others) == 1):
            current = [f"{_symbol(others[0] if others else first, number)} 0"]
            entries.setdefault(_BLOCKS.get(first.lower(), ""), []).append(current)
        elif current and first.upper() in (*LETTERS, "SP") and _is_count(others):
            rows = _rows(rest, int(others[0]), number)
            kind = "SP" if first.upper() in ("L", "SP") and len(rows[0]) == 3 else f"L={LETTERS.find(first.upper())}"
            current += [f"{kind} {len(rows)} 1.0", *(" ".join(map(exchange.with_point, row)) for row in rows)]
        else:
            raise InputError(f"line {number} is neither an element, nor a shell such as 'S 3', nor NewGTO or NewECP")
    texts = {name: [line for entry in listed for line in (*entry, "****")] for name, listed in entries.items()}
    return BasisFile([x for name, text in texts.items() for x in exchange.read(text, "gaussian94", name).blocks], ecps)


def _symbol(name: str, line: int) -> str:
    from basis_set_exchange import lut

    try:
        spelled_out = len(name) > 2 and not name.isdigit()
        symbol = element(lut.element_sym_from_Z(lut.element_Z_from_name(name)) if spelled_out else name)
    except KeyError:
        symbol = None
    if symbol is None:
        raise InputError(f"line {line} has {name[:30]!r} where an element is expected")
    return symbol


def _is_count(fields: list[str]) -> bool:
    return bool(re.fullmatch(r"[1-9]\d{0,2}", " ".join(fields), re.ASCII))


def _rows(rest: Lines, count: int, line: int) -> list[list[str]]:
    """Without their serial numbers."""
    rows = [fields for _, (_, fields) in zip(range(count), rest, strict=False)]
    if [fields[0] for fields in rows] != [str(serial + 1) for serial in range(count)]:
        raise InputError(f"line {line} is not followed by {count} rows that are numbered from 1")
    return [fields[1:] for fields in rows]


def _ecp(symbol: str, rest: Lines) -> list:
    settings, channels = {}, {}
    for number, (first, *others) in rest:
        if first.lower() in _FRAME:
            break
        if first.lower() in ("n_core", "lmax") and len(others) == 1:
            settings[first.lower()] = others[0].upper()
        elif first.upper() in (*LETTERS,) and _is_count(others):
            rows = [[contents.number(x) for x in row] for row in _rows(rest, int(others[0]), number)]
            channels[first.upper()] = [row[2:] + row[:2] for row in rows]
        else:
            raise InputError(f"line {number} is neither N_core, nor lmax, nor a channel such as 's 3'")
    if not re.fullmatch(r"\d{1,3}", settings.get("n_core", ""), re.ASCII) or settings.get("lmax") not in channels:
        raise InputError(f"the ECP of {symbol} needs N_core, and an lmax that names one of its channels")
    by_momentum = {LOCAL if x == settings["lmax"] else LETTERS.index(x): rows for x, rows in channels.items()}
    return contents.ecp(symbol, int(settings["n_core"]), by_momentum)
