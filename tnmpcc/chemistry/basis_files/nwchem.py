"""Basis sets and ECPs in NWChem's format, as the Basis Set Exchange writes them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from pyscf.gto.basis import parse_nwchem, parse_nwchem_ecp

from ...errors import InputError
from ..basis import LIBRARY_ERRORS, basis_library
from ..xyz.lines import NUMBER, Line, decode
from ..xyz.names import element

MOST_BYTES = 5_000_000


class BasisFile(NamedTuple):
    """By element, in PySCF's forms."""

    shells: dict[str, Any]
    ecps: dict[str, Any]


def read_basis_file(path: str) -> BasisFile:
    """PySCF evaluates a line that is not plain numbers, so it gets only lines that were checked and rewritten here."""
    with open(path, "rb") as file:
        data = file.read(MOST_BYTES + 1)
    try:
        if len(data) > MOST_BYTES:
            raise InputError(f"it is larger than {MOST_BYTES // 10**6} MB")
        shells, ecps = _sections(decode(data))
        return BasisFile(_parsed(shells, _shells), _parsed(ecps, parse_nwchem_ecp._parse_ecp))
    except InputError as error:
        raise InputError(f"the file {path} is not a basis set in NWChem's format: {error}") from None


def _sections(lines: list[Line]) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """Each element's lines in the basis, and in the ECP."""
    shells: dict[str, list[str]] = {}
    ecps: dict[str, list[str]] = {}
    section, current = shells, None
    for line in lines:
        first, *rest = fields = line.text.partition("#")[0].split() or [""]
        if first.upper() in ("BASIS", "ECP", "END"):
            section, current = ecps if first.upper() == "ECP" else shells, None
        elif current is not None and all(map(NUMBER.fullmatch, fields)):
            current.append(" ".join(field.lower().replace("d", "e") for field in fields))
        elif first.isalpha() and element(first) == first.title() and rest and all(map(str.isalnum, rest)):
            current = section.setdefault(first.title(), [])
            current.append(" ".join(fields))
        elif first:
            raise InputError(f"line {line.number} is neither the head of a shell, such as 'O S', nor plain numbers")
    return shells, ecps


def _shells(lines: list[str]) -> list:
    shells = parse_nwchem._parse(lines, optimize=False)
    for _, *rows in shells:
        if len({len(row) for row in rows}) != 1 or not all(row[0] > 0 and all(map(math.isfinite, row)) for row in rows):
            raise ValueError("a shell needs rows of one length, with positive exponents")
    return shells


def _parsed(texts: dict[str, list[str]], parse: Callable[[list[str]], Any]) -> dict[str, Any]:
    parsed = {}
    for symbol, lines in texts.items():
        try:
            with basis_library():
                parsed[symbol] = parse(lines)
        except (*LIBRARY_ERRORS, NameError) as error:
            raise InputError(f"the entry of {symbol} is malformed ({' '.join(str(error).split())[:80]})") from None
    return parsed
