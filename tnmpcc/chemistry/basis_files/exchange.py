"""The readers of the `basis_set_exchange` package, and its JSON.

Some of those readers pass over a line that they do not know. So each format first checks its lines for them.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pyscf.data import elements

from ...errors import InputError
from ..xyz.lines import Line
from . import contents
from .contents import LOCAL, SHAPES, BasisFile, Block

_FAILURES = RuntimeError, LookupError, ValueError, TypeError, AssertionError, AttributeError


def read_json(lines: list[Line]) -> BasisFile:
    return read((line.text for line in lines), "json")


def read(lines: Iterable[str], format: str, name: str = "", shapes: Iterable[str] = ()) -> BasisFile:
    """A block for each element, and the ECPs. Only JSON says for each shell whether it is cartesian."""
    from basis_set_exchange.readers import read_formatted_basis_str

    found, text = BasisFile([]), "\n".join(lines)
    try:
        for charge, entry in read_formatted_basis_str(text, format)["elements"].items() if text else ():
            symbol, listed = elements.ELEMENTS[int(charge)], entry.get("electron_shells", [])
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
    """The Exchange keeps the local channel as the one with the highest angular momentum."""
    potentials = [x for x in entry["ecp_potentials"] if x["ecp_type"] == "scalar_ecp"]
    highest, channels = max(x["angular_momentum"][0] for x in potentials), {}
    for potential in potentials:
        (angular,), (factors,) = potential["angular_momentum"], potential["coefficients"]
        rows = zip(potential["r_exponents"], potential["gaussian_exponents"], factors, strict=True)
        channels[LOCAL if angular == highest else angular] = [[contents.number(str(x)) for x in row] for row in rows]
    return contents.ecp(symbol, int(entry["ecp_electrons"]), channels)


def with_point(text: str) -> str:
    """A number as those readers want it."""
    return f"{contents.number(text):.16E}"
