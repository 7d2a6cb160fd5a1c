"""Which element an atom's name stands for."""

from __future__ import annotations

import re

from pyscf.data import elements

_NAME = re.compile(r"((?:ghost|x)[-_:])?([a-z]{1,2})(?:[-_]?\d+[a-z]?)?", re.ASCII | re.IGNORECASE)
_SYMBOLS = {symbol.lower(): symbol for symbol in elements.ELEMENTS[1:]} | {"d": "H", "t": "H"}
_FORCE_FIELD_NAME = re.compile(r"(?:[HCNOS][A-Z]|[OH]w|OXT)\d{0,2}", re.ASCII)


def element(name: str) -> str | None:
    """Return the symbol, with "GHOST-" before it for a ghost atom."""
    return _spelled_out(name) or (name[0] if is_force_field_name(name) else None)


def ghost_of_another_program(name: str) -> str | None:
    """Return the element of a ghost atom as Psi4, ORCA, Gaussian or Q-Chem write it: @O, Gh(O), O: or O-Bq."""
    match = re.fullmatch(
        r"@(\w+)|gh(?:ost)?\((\w+)\)|(\w+?)(?::|-bq|\(bq\))|bq_?(\w*)|gh|x", name, re.ASCII | re.IGNORECASE
    )
    return (_spelled_out(match[match.lastindex or 0]) or "ELEMENT") if match else None


def is_force_field_name(name: str) -> bool:
    """Return whether the element is only the first letter, as in OW, HW1 or CB."""
    return not _spelled_out(name) and bool(_FORCE_FIELD_NAME.fullmatch(name))


def _spelled_out(name: str) -> str | None:
    if re.fullmatch(r"\d{1,3}", name, re.ASCII):
        return elements.ELEMENTS[int(name)] if 0 < int(name) < len(elements.ELEMENTS) else None
    match = _NAME.fullmatch(name)
    symbol = _SYMBOLS.get(match[2].lower()) if match else None
    return f"GHOST-{symbol}" if symbol and match and match[1] else symbol
