"""What a fit has returned: whether it is usable, and how good it is."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from operator import mul
from typing import Any

import numpy as np

from ..algebra import Definition, Space, Tensor, define
from ..algebra.definitions import dependencies
from ..errors import EquationError
from ..executor import Executor
from ..executor.validation import check_symmetry
from ..optimizer import optimize
from .blocks import Integrals
from .protocol import Factorization, Fit, Form

POOR_FIT = {"oo": 0.2, "ov": 0.07, "vv": 0.7}
"""Relative errors from which on the energy may be off by tenths of a mEh for each non-hydrogen atom."""
PAIR_PROBES = 12
_LEFT, _RIGHT = Space("left probes", "g"), Space("right probes", "h")


def as_fit(result: Any, factorization: Factorization) -> Fit:
    if isinstance(result, Mapping):
        return Fit(result)
    if not isinstance(result, Fit):
        raise EquationError(
            f"the fit of {factorization!r} must return Fit({{name: array}}), not {type(result).__name__}"
        )
    return result


def factor_array(fit: Fit, tensor: Tensor, factorization: Factorization, earlier: np.ndarray | None) -> np.ndarray:
    """The array for one tensor of a form. `earlier` is the one that another block's fit gave for it."""
    given = fit.arrays.get(tensor.name, fit.arrays.get(tensor, earlier))  # type: ignore[call-overload]
    if given is None:
        raise EquationError(f"the fit of {factorization!r} gave no array for its tensor {tensor.name!r}")
    array = np.asarray(given)
    if array.dtype.kind not in "fiub" or not np.isfinite(array).all() or array.ndim != len(tensor.spaces):
        raise EquationError(
            f"the fit of {factorization!r} must give {tensor.name!r} a real array with {len(tensor.spaces)} axes and "
            "no NaN or infinity. Look for a singular matrix or a division by zero in the fit."
        )
    array = np.asarray(array, dtype=float, order="C")
    if earlier is not None and (earlier.shape != array.shape or abs(earlier - array).max() > 1e-10 * abs(array).max()):
        raise EquationError(
            f"the tensor {tensor.name!r} is in the forms of several blocks, whose fits gave different arrays for it. "
            "Make a new Tensor in each call of form(), or return the same array from each fit."
        )
    check_symmetry(tensor, array)
    return array


def probed_error(block: Integrals, form: Form, arrays: Mapping[Any, Any], sizes: Mapping[Space, int]) -> float:
    """The relative error of a form, estimated from its entries between a few random vectors."""
    Q, p, q = (space.index(f"{space.letters[0]}·{axis}") for axis, space in enumerate(block.spaces))
    g, h = _LEFT.index("g"), _RIGHT.index("h")
    left, right, (x, y) = Tensor("x", [p.space, _LEFT]), Tensor("y", [q.space, _RIGHT]), block.probes
    whole = form.rule(Q, p, q) + form.correction(Q, p, q) if form.correction else form.rule(Q, p, q)
    probed = define("probed", [Q, g, h], whole * left[p, g] * right[q, h])
    streamed = [tensor for tensor in dependencies([probed]) if hasattr(arrays.get(tensor), "read")]
    plan = optimize(probed, sizes={**sizes, _LEFT: x.shape[1], _RIGHT: y.shape[1]}, repeats=1, streamed=streamed)
    (fitted,) = Executor(plan, check=False).run({**arrays, left: x, right: y})
    return float(np.linalg.norm(fitted - block.probed) / (np.linalg.norm(block.probed) or 1.0))


def pair_error(
    rule: Definition, blocks: Sequence[Integrals], arrays: Mapping[Any, Any], sizes: Mapping[Space, int]
) -> float:
    """The same for a four-index form on two blocks."""
    vectors = [x[:, :PAIR_PROBES] for block in blocks for x in block.probes]
    spaces = [Space("probes", "g") for _ in vectors]
    probes = [Tensor("x", [index.space, x])[index, x.index("g")] for index, x in zip(rule.indices, spaces, strict=True)]
    probed = define("probed", [x.indices[1] for x in probes], reduce(mul, probes, rule.whole * 1))
    plan = optimize(probed, sizes={**sizes, **{x: y.shape[1] for x, y in zip(spaces, vectors, strict=True)}}, repeats=1)
    given = {x.tensor: vector for x, vector in zip(probes, vectors, strict=True)}
    (fitted,) = Executor(plan, check=False).run({**arrays, **given})
    first, second = (block.probed[:, :PAIR_PROBES, :PAIR_PROBES] for block in blocks)
    exact = np.tensordot(first, second, (0, 0))
    return float(np.linalg.norm(fitted - exact) / (np.linalg.norm(exact) or 1.0))


def warn_of_poor_fit(block: Integrals, error: float, fit: Fit, warn: Callable[[str], None]) -> None:
    if error > POOR_FIT[block.name] and not block.is_corrected:
        rank = fit.summary.get("rank")
        at = f" at rank {rank}" if rank else ""
        hint = f' A rank of "2X" is twice the auxiliary basis, here {2 * block.shape[0]}.' if rank else ""
        warn(
            f"the fit of J_{block.name} is poor: its relative error is {error:.2g}{at}. Above {POOR_FIT[block.name]} "
            f"the energy may be off by tenths of a mEh, or far more, for each non-hydrogen atom. Raise the rank.{hint}"
        )
