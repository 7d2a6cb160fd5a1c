"""The format of a basis file follows from its extension or from the user's word, and chooses its reader."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from functools import partial
from pathlib import PurePath
from typing import NamedTuple

from ...errors import InputError
from ..xyz.lines import Line, read_text, split_lines
from . import cp2k, exchange, gaussian, nwchem, turbomole
from .contents import BasisFile

MOST_BYTES = 5_000_000


class _Format(NamedTuple):
    title: str
    extensions: tuple[str, ...]
    read: Callable[[list[Line]], BasisFile]
    needs_exchange: bool = True


FORMATS = {
    "nwchem": _Format("NWChem's format", (".nw",), nwchem.read, needs_exchange=False),
    "cp2k": _Format("CP2K's format", (".cp2k",), cp2k.read, needs_exchange=False),
    "gaussian94": _Format("Gaussian's format", (".gbs",), gaussian.read),
    "turbomole": _Format("Turbomole's format", (".tm",), turbomole.read),
    "molpro": _Format("Molpro's format", (".mpro",), exchange.read_molpro),
    "gamess_us": _Format("GAMESS's format", (".bas", ".orca"), exchange.read_gamess),
    "cfour": _Format("CFOUR's format", (".c4bas", ".genbas"), partial(exchange.read_whole, "cfour")),
    "json": _Format("the Basis Set Exchange's JSON format", (".json",), partial(exchange.read_whole, "json")),
}
"""The formats have the names and the extensions that the Basis Set Exchange gives them."""


def read_basis_file(path: str, format: str | None = None) -> BasisFile:
    """Read a basis file. Without a `format`, its extension decides, and an unknown extension means NWChem's."""
    lines = split_lines(read_text(path, MOST_BYTES))
    extension = PurePath(path).suffix.lower()
    format = format or next((name for name, known in FORMATS.items() if extension in known.extensions), "nwchem")
    try:
        return _read(lines, FORMATS[format], f"the file {path}")
    except InputError as error:
        if format != "nwchem":
            raise
        choices = ", ".join(f"{name} ({known.extensions[0]})" for name, known in FORMATS.items())
        raise InputError(
            f"{error}. If it is in another format, give it that extension or pass --basis-format: {choices}."
        ) from None


def read_basis_text(text: str) -> BasisFile:
    """Read the text of a basis set in NWChem's format."""
    return _read(split_lines(text), FORMATS["nwchem"], "the text")


def _read(lines: list[Line], format: _Format, source: str) -> BasisFile:
    if format.needs_exchange and not _has_exchange():
        raise InputError(
            f"{source} is in {format.title}, which needs the basis_set_exchange package. Install tnmpcc with its "
            "[basis] extra, or give the basis in NWChem's format."
        )
    try:
        found = format.read(lines)
    except InputError as error:
        raise InputError(f"{source} is not a basis set in {format.title}: {error}") from None
    found.source = source
    return found


def _has_exchange() -> bool:
    try:
        importlib.import_module("basis_set_exchange")
    except ImportError:
        return False
    return True
