"""Gaussian's format, and Psi4's, which begins with "spherical" or "cartesian" and with stars."""

from __future__ import annotations

from ..xyz.lines import Line
from . import exchange
from .contents import SHAPES, BasisFile


def read(lines: list[Line]) -> BasisFile:
    texts = [text for line in lines if (text := line.text.partition("!")[0].partition("#")[0].strip())]
    shapes = [texts.pop(0).lower()] if texts and texts[0].lower() in SHAPES else []
    # Stars end an element, so those at the start, or after other stars, say nothing.
    kept = [text for text, before in zip(texts, ["****", *texts], strict=False) if not text == before == "****"]
    return exchange.read(kept, "gaussian94", shapes=shapes)
