"""The back end that needs only NumPy. Entrywise work goes in pieces that stay in the cache, on all threads."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...optimizer.prices import Prices
from ..operations import Apply, Combine, Contract
from ..views import View
from .pieces import in_pieces
from .products import multiply_stacks, product_kernel
from .protocol import Backend, Kernel

PIECE_BYTES = 1 << 19
LEAST_ENTRIES_TO_LOOK_FOR_ZEROS = 1 << 18


class NumpyBackend(Backend):
    """NumPy's arrays, with its BLAS for products and its ufuncs for all else."""

    name = "numpy"
    prices = Prices(call_in_reduction=1e6, in_runs=120.0, run=600.0)

    def allocate(self, entries: int, dtype: np.dtype) -> np.ndarray:
        return np.empty(entries, dtype)

    def view(self, flat: np.ndarray, view: View, offset: int) -> np.ndarray:
        if not flat.size or 0 in view.shape:
            return np.empty(view.shape, view.dtype)
        return np.ndarray(view.shape, view.dtype, flat, offset * flat.itemsize, view.byte_strides)

    def multiply(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        stack = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        product = np.empty((*stack, left.shape[-2], right.shape[-1]), left.dtype)
        multiply_stacks(left, right, product)
        return product

    def contract(self, operation: Contract, threads: int) -> Kernel:
        left, right, out, adds_with, is_precise = operation
        inner = left.shape[-1]
        kernel = product_kernel(out.shape, inner, left.dtype, adds_with, operation.is_gram, is_precise, threads)
        if max(left.size, right.size) < LEAST_ENTRIES_TO_LOOK_FOR_ZEROS:
            return kernel
        return partial(_unless_zero, kernel, adds_with is not None)

    def combine(self, operation: Combine, threads: int) -> Kernel:
        return in_pieces(partial(_combine, operation), operation.views, PIECE_BYTES, threads)

    def apply(self, operation: Apply, threads: int) -> Kernel:
        return in_pieces(partial(_apply, operation.function), operation.views, PIECE_BYTES, threads)


def _unless_zero(product: Kernel, adds: bool, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> bool:
    """Run a product unless an operand is zero, as amplitudes and their changes are at first. Return whether one was."""
    if not (_is_zero(a) or _is_zero(b)):
        product(a, b, c)
        return False
    if not adds:
        c[...] = 0.0
    return True


def _is_zero(array: np.ndarray) -> bool:
    """Return whether all entries are zero. The first and the last one mostly settle that."""
    return not (array.item(0) or array.item(-1) or array.any())


def _combine(operation: Combine, *arrays: np.ndarray) -> None:
    """Run a combination on arrays, of which the last is the result."""
    *terms, out = arrays
    weights = operation.weights
    count = operation.first_count
    if not count:
        out[...] = 0.0
        return
    total = terms[0] if weights[0] == 1 else np.multiply(terms[0], weights[0], out=out)
    for weight, term in zip(weights[1:count], terms[1:count], strict=True):
        add = np.subtract if weight < 0 else np.add
        total = add(total, _scaled(abs(weight), term), out=out)
    if count < len(terms):
        # Terms that lack most indices come first, so that the partial sums stay small.
        first, *others = sorted(map(_scaled, weights[count:], terms[count:]), key=np.size)
        join = np.divide if operation.divides else np.multiply
        join(total, sum(others, first), out=out)
    elif total is not out:
        np.copyto(out, total)


def _scaled(weight: float, term: np.ndarray) -> np.ndarray:
    return term if weight == 1 else weight * term


def _apply(function: Callable[[np.ndarray], Any], out: np.ndarray) -> None:
    values = np.asarray(function(out))
    if values.shape != out.shape:
        raise ValueError(f"it gave the shape {values.shape} for {out.shape}")
    np.copyto(out, values)
