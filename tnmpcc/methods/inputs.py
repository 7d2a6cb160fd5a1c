"""The `inputs` option: the user's own arrays for the tensors in their equations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..algebra import Definition, Space, Tensor
from ..algebra.definitions import dependencies
from ..errors import EquationError, NetworkError
from ..executor.validation import check_symmetry
from ..factorizations.covariance import fixed_indices
from .equations import first_use
from .method import Method


def matched_inputs(inputs: Any, method: Method) -> dict[Tensor, Any]:
    """Return a value for each of the equations' own tensors, in their order.

    This much can be checked without orbitals.
    """
    if not isinstance(inputs, Mapping | None):
        raise EquationError(f"inputs must be a dict from tensors to arrays, not {type(inputs).__name__}")
    given = dict(inputs or {})
    equations = method.equations
    for key in given:
        if key in method.supplied or isinstance(key, Definition):
            raise EquationError(f"MPCC computes {key} itself. Declare a Tensor of your own, and use it in equations=.")
    found = {x: given.get(x, given.get(x.name)) for x in method.inputs}
    for tensor in (tensor for tensor, value in found.items() if value is None):
        raise EquationError(
            f"{first_use(tensor, equations)} uses {tensor}, for which MPCC has no array. Pass one as "
            f"inputs={{{tensor}: array}}. Its own are {', '.join(x.name for x in method.supplied)}."
        )
    _check_covariance(method)
    return found


def _check_covariance(method: Method) -> None:
    """Refuse equations whose meaning would change when their inputs are rotated to the working orbitals."""
    equations = method.equations
    orbitals = method.sides
    source = {tensor: tensor for tensor in method.inputs if any(space.root in orbitals for space in tensor.spaces)}
    for tensor in source:
        if any(space.root in orbitals and space.parent for space in tensor.spaces):
            raise EquationError(
                f"{tensor}, in {first_use(tensor, equations)}, has an axis over the fragment, whose orbitals are not "
                "columns of mo_coeff. Declare it over occupied and virtual, and use it with the fragment's indices."
            )
    for definition in (x for x in dependencies(equations) if isinstance(x, Definition)):
        for term, factor, index in fixed_indices(definition, orbitals):
            if factor.tensor in source:
                raise EquationError(
                    f"in the term {term} of {definition}, the input {source[factor.tensor]} is used entry by entry "
                    f"along {index}, but the solvers work in rotated orbitals. Use it as a matrix instead: for "
                    "d[a] * t1[i, a], pass diag(d) as D and write D[a, b] * t1[i, b]."
                )
        if used := [source[operand] for operand in definition.operands if operand in source]:
            source[definition] = used[0]


def input_arrays(
    inputs: Any, method: Method, mf: Any, sizes: Mapping[Space, int]
) -> tuple[dict[Tensor, np.ndarray], dict[Space, int]]:
    """Return the arrays, in the orbitals of `mo_coeff`, and the sizes of the spaces that only they have."""
    arrays = {}
    own: dict[Space, int] = {}
    matched = matched_inputs(inputs, method)
    equations = method.equations
    for key in (key for key in inputs or () if key not in matched and key not in [x.name for x in matched]):
        raise EquationError(f"inputs has an array for {key}, which no equation uses. Use it in equations=, or drop it.")
    for tensor, value in matched.items():
        where = f"{tensor}, in {first_use(tensor, equations)},"
        array = _numbers(value(mf) if callable(value) else value)
        if array is None:
            raise EquationError(f"the input {where} must be an array of finite real numbers")
        own = dict(zip(tensor.spaces, array.shape, strict=False)) | own
        if array.shape != (shape := tuple({**own, **sizes}.get(space, space) for space in tensor.spaces)):
            raise EquationError(
                f"the input {where} has the shape {array.shape}, not {shape}. Its occupied and virtual axes run over "
                "the correlated columns of mo_coeff, so leave out the frozen ones."
            )
        try:
            check_symmetry(tensor, array)
        except NetworkError as error:
            raise EquationError(f"in {first_use(tensor, equations)}, {error}") from None
        arrays[tensor] = array
    return arrays, {space: size for space, size in own.items() if space not in sizes}


def tied_to_a_geometry(inputs: Any, method: Method) -> list[Tensor]:
    """Return the inputs that are plain arrays over orbitals or auxiliary functions."""
    matched = matched_inputs(inputs, method).items()
    return [tensor for tensor, value in matched if not callable(value) and any(x.home for x in tensor.spaces)]


def _numbers(value: Any) -> np.ndarray | None:
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array.astype(float) if array.dtype.kind in "fiub" and np.isfinite(array).all() else None
