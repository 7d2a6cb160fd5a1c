"""What the symbols in a report mean."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..algebra import Definition
from ..algebra.definitions import dependencies, spaces_in
from ..algebra.expressions import Identity, Ones
from ..optimizer import Plan
from .document import Block, Heading, Paragraph, Table

_ALWAYS = {
    "N": "the size of the system, in scaling exponents",
    "x1, x2, …[]": "intermediates that the optimizer has introduced",
}


def symbols_of(plan: Plan) -> dict[str, str]:
    """Return the meaning of each space by its symbol, and of each tensor by its name and a pair of brackets."""
    requests = [request for phase in plan.phases for request in phase.requests]
    symbols = {}
    for space in sorted(spaces_in(requests), key=lambda space: space.serial):
        meaning = space.meaning or (f"a part of {space.parent}" if space.parent else "the size of a space")
        symbols[space.symbol] = f"{meaning} ({' '.join(space.letters)})"
    for tensor in dependencies(request.tensor for request in requests):
        plain = tensor.formula if isinstance(tensor, Definition) else f"an input over {list(tensor.spaces)}"
        special = {Identity: "the Kronecker delta", Ones: "ones, over which an index is summed"}.get(type(tensor))
        symbols.setdefault(f"{tensor.name}[]", tensor.meaning or special or plain)
    return symbols


def legend(blocks: Sequence[Block], stages: Iterable[Mapping[str, Any]]) -> list[Block]:
    """Return the legend of the symbols that these blocks show."""
    cells = (cell for x in blocks for row in ([x.header, *x.rows] if isinstance(x, Table) else [x]) for cell in row)
    text = re.sub(r"\bx\d+\[", "x1, x2, …[", "\n".join(cells))
    symbols = {symbol: meaning for stage in stages for symbol, meaning in stage["legend"].items()}
    symbols = dict(sorted(symbols.items(), key=lambda item: item[0].endswith("[]")))
    lines = []
    for symbol, meaning in [*symbols.items(), *_ALWAYS.items()]:
        name = symbol.removesuffix("[]")
        after = (
            r"(?![A-Za-z0-9_\[])"
            if name == symbol
            else r"(?![\w=])"
            if name not in symbols and len(name) > 1
            else r"\["
        )
        if re.search(rf"(?<![\w\[]){re.escape(name)}{after}", text):
            lines.append(f"{symbol if name in symbols else name}: {meaning}")
    return [Heading("Legend"), Paragraph("; ".join(lines) + ".")]
