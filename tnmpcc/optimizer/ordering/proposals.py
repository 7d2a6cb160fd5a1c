"""Proposals: paths from opt_einsum, by any optimizer that it takes.

opt_einsum sees only which indices each operand has. Deltas, diagonals and Hadamard products are gone by then, and
sharing, hoisting and slicing come after. A named search is followed even where it is worse, as here:

>>> from tnmpcc.optimizer.samples import *
>>> show(define("y", [i], A[i, j] * B[j, k] * v[k]), paths="greedy")
x1[i,k] = A[i,j] B[j,k]
y[i] = x1[i,k] v[k]
"""

from __future__ import annotations

import copy
import itertools
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import opt_einsum

from ...errors import NetworkError
from .operands import Operands, Splits, joined


def check_paths(paths: Any) -> None:
    try:
        if isinstance(paths, opt_einsum.paths.PathOptimizer | None) or (
            isinstance(paths, str) and opt_einsum.paths.get_path_fn(paths)
        ):
            return
    except KeyError:
        pass
    raise NetworkError(
        f'paths must be a name that opt_einsum knows, such as "dp", "greedy" or "auto-hq", or a PathOptimizer, not '
        f"{paths!r}. One explicit path cannot serve all terms, and cotengra's names are known once it is imported."
    )


def proposed(network: Operands, operands: Sequence[int], optimizer: Any) -> Splits:
    """Return the path that a name or a `PathOptimizer` gives, with its products in the order of their use."""
    letters = {index: opt_einsum.get_symbol(number) for number, index in enumerate(network.indices_among(operands))}
    *inputs, output = (network.open_indices(subset) for subset in (*operands, network.whole))
    equation = (
        ",".join("".join(map(letters.__getitem__, x)) for x in inputs) + "->" + "".join(letters[x] for x in output)
    )
    shapes = [tuple(network.lengths[index] for index in indices) for indices in inputs]
    path, _ = opt_einsum.contract_path(equation, *shapes, shapes=True, optimize=_fresh(optimizer))
    return _as_splits(network, operands, path)


def _fresh(optimizer: Any) -> Any:
    """Return a copy of an optimizer that remembers its best path, which it would give again for the next network.

    The copy borrows the original's pool of workers, and whatever else cannot be copied.
    """
    if not hasattr(optimizer, "best"):
        return optimizer
    pools = (value for value in vars(optimizer).values() if hasattr(value, "submit"))
    borrowed = {id(value): value for value in (*list(sys.modules.values()), *pools)}
    kind: Any = type(optimizer)
    fresh: Any = object.__new__(_borrowing(kind))
    vars(fresh).update(vars(optimizer))
    for name, value in vars(optimizer).items():
        with suppress(TypeError):
            vars(fresh)[name] = copy.deepcopy(value, dict(borrowed))
    return fresh


@cache
def _borrowing(kind: type) -> type:
    """Return the class without its finalizer, which would shut the user's pool down."""
    return type(kind.__name__, (kind,), {"__del__": lambda self: None})


def _as_splits(network: Operands, operands: Sequence[int], path: Sequence[Sequence[int]]) -> Splits:
    """Return opt_einsum's path as splits.

    Where a step of the path takes more than two operands, they are multiplied in pairs, the cheapest first.
    """
    remaining = list(operands)
    splits = Splits()
    for step in [*path, None]:
        group = remaining if step is None else [remaining[position] for position in step]
        remaining = [operand for operand in remaining if operand not in group]
        while len(group) > 1:
            group = joined(group, *min(itertools.combinations(group, 2), key=lambda pair: network.price(*pair)), splits)
        remaining += group
    # As in our own search, the half with the later operand goes on the right.
    last = {half: max(n for n, x in enumerate(operands) if x & half) for pair in splits.values() for half in pair}
    return {whole: (x, y) if last[x] < last[y] else (y, x) for whole, (x, y) in splits.items()}
