"""Turbomole's format: the data groups $basis and $ecp, and those of fitting functions such as $cbas."""

from __future__ import annotations

from ...errors import InputError
from ..xyz.lines import Line
from . import exchange
from .contents import BasisFile, add_once


def read(lines: list[Line]) -> BasisFile:
    groups: list[list[str]] = []
    for line in lines:
        if (text := line.text.partition("#")[0].strip()).startswith("$"):
            groups.append([text.lower()])
        elif text and (not groups or groups[-1][0] == "$end"):
            raise InputError(f"line {line.number} is in no data group, such as $basis")
        elif text:
            groups[-1].append(text)
    if not groups or groups[-1][0] != "$end":
        raise InputError("it has no $end, so it may have lost some lines")
    found = BasisFile([])
    for group in (group for group in groups if group[1:]):
        part = exchange.read([*group, "$end"], "turbomole", name=group[0])
        found.blocks += part.blocks
        for symbol, ecp in part.ecps.items():
            add_once(found.ecps, symbol, ecp, "ECP")
    return found
