"""The arguments of `optimize`, checked and in one form."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from math import inf
from numbers import Real
from typing import Any

from ..algebra import Access, Definition, Tensor
from ..errors import NetworkError

Output = Definition | Access
Phases = Sequence[Output | Sequence[Output]]


def outputs_by_phase(phases: Phases) -> list[list[Access]]:
    groups: list = [list(x) if isinstance(x, Iterable) and not isinstance(x, str) else [x] for x in phases]
    for output in (output for group in groups for output in group):
        if not isinstance(output, Tensor | Access):
            raise NetworkError(f"optimize takes definitions, not {output!r}. Name it with define() first.")
    if not any(groups):
        raise NetworkError("there is nothing to plan: give at least one definition")
    return [[output.whole if isinstance(output, Tensor) else output for output in group] for group in groups]


def tensors_among(given: Any, known: Sequence[Tensor]) -> frozenset[Tensor]:
    """Return the tensors that an argument names. It may be one or several tensors, or names of `known` ones."""
    listed = [given] if isinstance(given, Tensor | str) else list(given)
    return frozenset([*(x for x in listed if not isinstance(x, str)), *(x for x in known if x.name in listed)])


def checked_cap(max_bytes: Any) -> float:
    if max_bytes is not None and (not isinstance(max_bytes, Real) or max_bytes != max_bytes):
        raise NetworkError(f"max_bytes must be a number of bytes or None, not {max_bytes!r}")
    return inf if max_bytes is None else float(max_bytes)
