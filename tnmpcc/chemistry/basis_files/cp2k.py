"""CP2K's format, in which PySCF keeps the bases of GTH pseudopotentials."""

from __future__ import annotations

from pyscf.gto.basis import parse_cp2k

from ...errors import InputError
from ..library import LIBRARY_ERRORS
from ..xyz.lines import NUMBER, Line
from ..xyz.names import element
from .contents import BasisFile, Block


def read(lines: list[Line]) -> BasisFile:
    """PySCF evaluates a row that is not plain numbers, so it gets only rows that were checked here."""
    entries: list[tuple[str, list[str]]] = []
    for line in lines:
        first, *rest = fields = line.text.partition("#")[0].split() or [""]
        if entries and all(NUMBER.fullmatch(field) and not set(field) & set(",*") for field in fields):
            entries[-1][1].append(" ".join(fields).lower().replace("d", "e"))
        elif first.isalpha() and element(first) == first.title() and rest:
            entries.append((first.title(), []))
        elif first.upper() not in ("", "BASIS", "END"):
            raise InputError(f"line {line.number} is neither an element with the name of its basis, nor plain numbers")
    try:
        return BasisFile([Block(shells={x: parse_cp2k.parse("\n".join([x, *rows]))}) for x, rows in entries])
    except LIBRARY_ERRORS as error:
        raise InputError(f"an entry is malformed ({str(error)[:80]})") from None
