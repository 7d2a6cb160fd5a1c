"""Numbers as people read them."""

from __future__ import annotations

from ..optimizer.polynomials import superscript


def scaled(value: float, unit: str = "") -> str:
    """Three digits and an SI prefix: "12.3 G", or with a unit, "12.3 GB"."""
    prefixes = ["", *"kMGTPEZY"]
    while value >= 999.5 and len(prefixes) > 1:
        value /= 1000
        prefixes.pop(0)
    return f"{value:.3g} {prefixes[0]}{unit}".rstrip()


def order(exponent: int) -> str:
    return "N" + superscript(exponent)


def share(part: float, whole: float) -> str:
    return f"{part / whole:.0%}" if whole else "-"
