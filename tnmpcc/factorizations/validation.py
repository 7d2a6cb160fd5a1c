"""What a fit has returned: whether it is usable, and how good it is."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..algebra import Definition, Expression, Index, Space, Tensor, define
from ..algebra.definitions import dependencies
from ..algebra.spaces import placeholders
from ..errors import EquationError
from ..executor import Executor
from ..executor.validation import check_symmetry
from ..optimizer import optimize
from .blocks import Integrals
from .cp.factors import CPFactors
from .protocol import Factorization, Fit, Form
from .rewriting import Forms

POOR_FIT = {"oo": 0.2, "ov": 0.07, "vv": 0.7}
"""From these relative errors on, the energy may be off by tenths of a mEh for each non-hydrogen atom."""
PAIR_PROBES = 12


def as_fit(result: Any, factorization: Factorization) -> Fit:
    if isinstance(result, Mapping):
        return Fit(result)
    if not isinstance(result, Fit):
        raise EquationError(
            f"the fit of {factorization!r} must return Fit({{name: array}}), not {type(result).__name__}"
        )
    return result


def factor_array(fit: Fit, tensor: Tensor, factorization: Factorization, earlier: np.ndarray | None) -> np.ndarray:
    """Return the array for one tensor of a form. `earlier` is the one that another block's fit gave for it."""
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


def judged(
    fit: Fit,
    blocks: Mapping[str, Integrals],
    forms: Forms,
    arrays: Mapping[Any, Any],
    sizes: Mapping[Space, int],
    warn: Callable[[str], None],
) -> dict[str, float]:
    """Return the relative error of each of a fit's forms, with a warning for a poor one."""
    errors = {}
    for name, block in blocks.items():
        if block.tensor in forms.factorized:
            is_known = isinstance(fit.reusable, CPFactors)
            errors[name] = fit.summary["error"] if is_known else probed_error(block, forms.single[name], arrays, sizes)
            warn_of_poor_fit(block, errors[name], fit, warn)
    for key, rule in forms.pair_rules.items():
        errors[key] = pair_error(rule, [blocks[name] for name in key.split("|")], arrays, sizes)
    if errors.get("ov|ov", 0) > POOR_FIT["ov"]:
        warn(f"the fit of (ov|ov) is poor: its relative error is {errors['ov|ov']:.2g}. Raise the rank.")
    return errors


def energy_error(name: str, fit_error: float, mol: Any) -> float:
    """Estimate what uncorrected factors of ov or vv leave in the energy, in Eh, from `benchmarks/cp_accuracy.py`."""
    heavy_atoms = max(int((mol.atom_charges() > 2).sum()), 1)
    return heavy_atoms * (4e-4 * fit_error**2 if name == "vv" else 3e-3 * fit_error)


def probed_error(block: Integrals, form: Form, arrays: Mapping[Any, Any], sizes: Mapping[Space, int]) -> float:
    """Return the relative error of a form, estimated from its entries between a few random vectors."""
    indices = placeholders(block.spaces)
    whole = form.rule(*indices) + form.correction(*indices) if form.correction else form.rule(*indices)
    return relative_error(_probed(whole, indices, block.probes, arrays, sizes), block.probed)


def pair_error(
    rule: Definition, blocks: Sequence[Integrals], arrays: Mapping[Any, Any], sizes: Mapping[Space, int]
) -> float:
    """Return the relative error of a four-index form on two blocks, as random probes measure it."""
    vectors = [x[:, :PAIR_PROBES] for block in blocks for x in block.probes]
    first, second = (block.probed[:, :PAIR_PROBES, :PAIR_PROBES] for block in blocks)
    fitted = _probed(rule.whole * 1, rule.indices, vectors, arrays, sizes)
    return relative_error(fitted, np.tensordot(first, second, (0, 0)))


def relative_error(value: np.ndarray, reference: np.ndarray) -> float:
    return float(np.linalg.norm(value - reference) / (np.linalg.norm(reference) or 1.0))


def _probed(
    value: Expression,
    indices: Sequence[Index],
    vectors: Sequence[np.ndarray],
    arrays: Mapping[Any, Any],
    sizes: Mapping[Space, int],
) -> np.ndarray:
    """Return the array of an expression, with each of its last axes multiplied by a matrix of `vectors`."""
    arrays = dict(arrays)
    sizes = dict(sizes)
    free = list(indices)
    for axis, matrix in enumerate(vectors, len(indices) - len(vectors)):
        probes = Space("probes", "g")
        tensor = Tensor("x", [indices[axis].space, probes])
        free[axis] = probes.index("g")
        value = value * tensor[indices[axis], free[axis]]
        arrays[tensor] = matrix
        sizes[probes] = matrix.shape[1]
    probed = define("probed", free, value)
    streamed = [tensor for tensor in dependencies([probed]) if hasattr(arrays.get(tensor), "read")]
    return Executor(optimize(probed, sizes=sizes, repeats=1, streamed=streamed), check=False).run(arrays)[0]


def warn_of_poor_fit(block: Integrals, error: float, fit: Fit, warn: Callable[[str], None]) -> None:
    if error > POOR_FIT[block.name] and not block.is_corrected:
        rank = fit.summary.get("rank")
        at = f" at rank {rank}" if rank else ""
        hint = f' A rank of "2X" is twice the auxiliary basis, here {2 * block.shape[0]}.' if rank else ""
        warn(
            f"the fit of J_{block.name} is poor: its relative error is {error:.2g}{at}. Above {POOR_FIT[block.name]} "
            f"the energy may be off by tenths of a mEh, or far more, for each non-hydrogen atom. Raise the rank.{hint}"
        )
