"""From a file to its contents, in whichever format its text shows."""

from __future__ import annotations

import importlib
import re
from collections.abc import Callable
from typing import NamedTuple

from ...errors import InputError
from ..xyz.lines import Line, read_text, split_lines
from . import cp2k, exchange, gaussian, molpro, nwchem, orca, turbomole
from .contents import BasisFile

MOST_BYTES = 5_000_000


class _Format(NamedTuple):
    name: str
    sign: str
    """A pattern that the text has, once its comments are gone, and that none of the later formats has."""
    read: Callable[[list[Line]], BasisFile]
    needs_exchange: bool = True


_FORMATS = (
    _Format("the Basis Set Exchange's JSON format", r'\A\{\s*"', exchange.read_json),
    _Format("Turbomole's format", r"^\$(basis|ecp|cbas|jbas|jkbas)$", turbomole.read),
    _Format("ORCA's format", r"^(\$data|%basis|new(aux\w{0,2})?gto|newecp)\b|^[spdl] \d+\n1 \S+ \S", orca.read),
    _Format("Molpro's format", r"^basis ?= ?\{|^([spdfg]|ecp) ?, ?\w+ ?,", molpro.read),
    _Format("Psi4's format", r"\A(spherical|cartesian)$", gaussian.read),
    _Format("Gaussian's format", r"^\*{4}$|^-?[a-z]{1,2} 0$", gaussian.read),
    _Format("CP2K's format", r"^[a-z]{1,2} .+\n\d+\n\d+ \d+ \d+ \d+ \d", cp2k.read, needs_exchange=False),
    _Format("NWChem's format", "", nwchem.read, needs_exchange=False),
)


def read_basis_file(path: str) -> BasisFile:
    return _read(split_lines(read_text(path, MOST_BYTES)), f"the file {path}")


def read_basis_text(text: str) -> BasisFile:
    return _read(split_lines(text), "the text")


def _read(lines: list[Line], source: str) -> BasisFile:
    bare = (" ".join(re.split("[#!]", line.text)[0].lower().split()) for line in lines)
    text = "\n".join(filter(None, bare))
    format = next(x for x in _FORMATS if re.search(x.sign, text, re.MULTILINE))
    if format.needs_exchange and not _has_exchange():
        raise InputError(
            f"{source} is in {format.name}, which needs the basis_set_exchange package. Install tnmpcc with its "
            "[basis] extra, or give the basis in NWChem's format."
        )
    try:
        found = format.read(lines)
    except InputError as error:
        raise InputError(f"{source} is not a basis set in {format.name}: {error}") from None
    found.source = source
    return found


def _has_exchange() -> bool:
    try:
        importlib.import_module("basis_set_exchange")
    except ImportError:
        return False
    return True
