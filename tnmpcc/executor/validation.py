"""Checks on what a user gives to an executor. Each costs about one pass over the arrays."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from math import prod
from operator import mul
from typing import Any

import numpy as np

from ..algebra import Definition, Tensor, define
from ..algebra.canonical import is_manifestly_symmetric
from ..algebra.definitions import dependencies
from ..algebra.permutations import Permutation, permute
from ..errors import NetworkError
from ..optimizer.plan import SINGLE, Plan
from .backends import NUMPY, Backend
from .kinds import is_foreign, is_tensor, on_host

ASYMMETRY = 1e-6
"""An array may have this relative asymmetry, which lets the rounding errors of single precision pass."""


def by_key(arrays: Any, plan: Plan) -> dict[Any, Any]:
    """Return the arrays, with names replaced by the inputs that have them."""
    if not isinstance(arrays, Mapping | None):
        raise NetworkError(f"arrays must come as a dict from tensors to arrays, not as {type(arrays).__name__}")
    keyed = dict(arrays or {})
    for name in [key for key in keyed if isinstance(key, str)]:
        owners = [key for tensor, key in plan.inputs.items() if tensor.name == name]
        if len(owners) > 1:
            raise NetworkError(f"several inputs are named {name}. Use the Tensor objects as the keys.")
        keyed.update({key: keyed[name] for key in owners if key not in keyed})
    return keyed


def checked_input(tensor: Tensor, array: Any, plan: Plan, backend: Backend = NUMPY, *, lazy: bool) -> Any:
    """Return an input as a dense array of the back end, in the plan's precision. If `lazy`, it stays where it is."""
    if not (lazy and hasattr(array, "read")):
        if is_foreign(array):
            kind = f"{type(array).__module__.partition('.')[0]}.{type(array).__name__}"
            raise NetworkError(
                f"the array for {describe(tensor, plan)} is a {kind}. Give one of NumPy's or of PyTorch's."
            )
        if array.is_complex() if is_tensor(array) else np.iscomplexobj(array):
            raise NetworkError(f"the array for {describe(tensor, plan)} is complex")
        holder = NUMPY if lazy and not is_tensor(array) else backend
        try:
            array = holder.put(array, np.float32 if plan.entry_bytes == SINGLE else np.float64)
        except (TypeError, ValueError):
            raise NetworkError(f"the value for {describe(tensor, plan)} is not an array of numbers") from None
    shape = plan.sizes.shape(tensor.spaces)
    if tuple(array.shape) != shape:
        raise NetworkError(f"the array for {describe(tensor, plan)} has shape {tuple(array.shape)}, not {shape}")
    return array


def describe(tensor: Tensor, plan: Plan) -> str:
    """Return a tensor's name and spaces for a message, with the first step that uses it."""
    users = (step for step in plan.hoisted.steps + plan.steps if any(x.tensor is tensor for x in step.operands))
    spaces = ", ".join(space.symbol for space in tensor.spaces)
    return f"{tensor}({spaces})" + next((f", used by {step.equation} in {step}," for step in users), "")


def _vectors(shape: Sequence[int]) -> list[np.ndarray]:
    return [np.random.default_rng(axis).normal(size=length) for axis, length in enumerate(shape)]


def _slabs(array: Any) -> Iterator[tuple[slice, np.ndarray]]:
    step = max((1 << 17) // max(prod(array.shape[1:]), 1), 1)
    for start in range(0, array.shape[0], step):
        rows = range(array.shape[0])[start : start + step]
        where = slice(rows.start, rows.stop)
        slab = array.rows(rows) if hasattr(array, "rows") else array[where]
        yield where, on_host(slab)


def fingerprints(array: Any, permutations: Sequence[Permutation]) -> tuple[np.ndarray, float]:
    """Return the array's product with a fixed random vector on each axis, in every order of those, and its norm."""
    if not array.shape:
        return np.full(len(permutations), float(array)), abs(float(array))
    vectors = tuple(_vectors(array.shape))
    values = np.zeros(len(permutations))
    square = 0.0
    for where, slab in _slabs(array):
        square += float(np.vdot(slab, slab))
        for number, permutation in enumerate(permutations):
            first, *others = permute(vectors, permutation)
            values[number] += reduce(np.dot, others[::-1], slab) @ first[where]
    return values, square**0.5


def check_symmetry(tensor: Tensor, array: Any) -> None:
    permutations = list(tensor.signs)
    signs = np.array(list(tensor.signs.values()))
    if len(signs) > 1 and all(permute(array.shape, x) == tuple(array.shape) for x in permutations):
        values, norm = fingerprints(array, permutations)
        if (errors := abs(signs * values - values[0])).max() > ASYMMETRY * norm:
            kind = "symmetry" if signs[errors.argmax()] > 0 else "antisymmetry"
            raise NetworkError(
                f"the array for {tensor} lacks the {kind} {permutations[errors.argmax()]} that was declared for "
                f"it. Symmetrize the array, or declare the tensor without that {kind}."
            )


def unproven_symmetries(roots: Sequence[Tensor]) -> list[tuple[Definition, Permutation]]:
    """Return the declared symmetries of these definitions, and of those they use, that their formulas do not show."""
    definitions = (tensor for tensor in dependencies(roots) if isinstance(tensor, Definition))
    return [(x, p) for x in definitions for p in list(x.signs)[1:] if not is_manifestly_symmetric(x, p, x.signs[p])]


def symmetry_probe(
    definition: Definition, permutation: Permutation, shape: Sequence[int]
) -> tuple[list[Definition], dict[Tensor, np.ndarray]]:
    """Return scalars that are equal in pairs if the formula has the symmetry, and the random vectors that they need."""
    plain = definition.with_terms(definition.terms, symmetry=(), antisymmetry=())
    probes = tuple(Tensor("probe", [space]) for space in definition.spaces)
    scalars = [
        define("probed", [], reduce(mul, (x[i] for x, i in zip(order, plain.indices, strict=True)), plain.whole))
        for order in (probes, permute(probes, permutation))
    ]
    # Positive entries keep the scalars from being small by chance.
    return scalars, {probe: abs(vector) for probe, vector in zip(probes, _vectors(shape), strict=True)}
