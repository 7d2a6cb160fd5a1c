"""The Coulomb and exchange matrices from a mean field's own fitted integrals, on our matrix products.

PySCF's would go through the BLAS in its wheel, which on newer processors has half the speed.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from pyscf import df, lib

from ..executor.backends.products import multiply_stacks
from ..executor.threads import in_parallel, single_blas

BLOCK_BYTES = 32e6
"""About so many bytes of the integrals are read at a time."""
PIECE_BYTES = 2e6
"""A thread unpacks about so many bytes of them at a time, which stay in its cache."""
ROUNDING = 1e-14
"""An eigenvalue of a density that is below this part of the largest is rounding."""
SAME_DENSITY = 1e-11
"""Orbitals give a density if they miss none of its entries by more than this."""


def faster_attributes(mf: Any) -> dict[str, Any]:
    """Return the attributes with which a mean field builds its Coulomb and exchange matrices on our products."""
    return {"with_df": on_our_products(mf.with_df)} if getattr(mf, "with_df", None) else {}


def on_our_products(fitting: Any) -> Any:
    """Return a copy of `with_df` that answers itself for real symmetric densities. A user's own kind stays as it is."""
    if type(fitting) is not df.DF or "get_jk" in vars(fitting) or "loop" in vars(fitting):
        return fitting

    def get_jk(dm: Any, hermi: int = 1, with_j: bool = True, with_k: bool = True, *others: Any, **named: Any) -> Any:
        is_plain = with_j and with_k and not named.get("omega", others[1:] and others[1])
        if is_plain and (occupied := _occupied_orbitals(dm)):
            matrices = coulomb_and_exchange(fitting, occupied)
        elif is_plain and hermi == 1 and np.isrealobj(dm):
            matrices = _of_symmetric_densities(fitting, np.reshape(dm, (-1, *np.shape(dm)[-2:])))
        else:
            return fitting.get_jk(dm, hermi, with_j, with_k, *others, **named)
        return tuple(np.reshape(x, np.shape(dm)) for x in matrices)

    ours = fitting.copy()
    ours.get_jk = get_jk
    return ours


def _of_symmetric_densities(fitting: Any, densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two matrices of densities without orbitals, such as a first guess or a response.

    Those have a low rank. Each is the difference of two densities whose orbitals are its own eigenvectors.
    """
    values, vectors = np.linalg.eigh(densities)
    values[abs(values) < ROUNDING * abs(values).max(axis=1, keepdims=True)] = 0.0
    factors = density_factors(vectors, values) + density_factors(vectors, -values)
    coulomb, exchange = (np.split(x, 2) for x in coulomb_and_exchange(fitting, factors))
    return coulomb[0] - coulomb[1], exchange[0] - exchange[1]


def density_factors(orbitals: np.ndarray, occupations: np.ndarray) -> list[np.ndarray]:
    """Return, for each channel, the columns whose product with their transpose is its density."""
    channels = zip(orbitals, occupations, strict=False)
    return [columns[:, filled > 0] * np.sqrt(filled[filled > 0]) for columns, filled in channels]


def _occupied_orbitals(density: Any) -> list[np.ndarray] | None:
    """Return the `density_factors` of the orbitals that a density is tagged with, or None unless they give it."""
    if getattr(density, "mo_coeff", None) is None or np.iscomplexobj(density.mo_coeff):
        return None
    occupied = density_factors(np.array(density.mo_coeff, ndmin=3), np.atleast_2d(density.mo_occ))
    rebuilt = np.array([x @ x.T for x in occupied])
    is_same = rebuilt.size == density.size and np.allclose(rebuilt.ravel(), density.ravel(), rtol=0, atol=SAME_DENSITY)
    return occupied if is_same else None


def coulomb_and_exchange(fitting: Any, occupied: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the Coulomb and the exchange matrices of the densities that these orbitals give, in one pass."""
    size = len(occupied[0])
    count = sum(orbitals.shape[1] for orbitals in occupied)
    densities = (orbitals @ orbitals.T for orbitals in occupied)
    pairs = np.array([lib.pack_tril(2 * x - np.diag(x.diagonal())) for x in densities])
    coulomb = np.zeros(pairs.shape)
    exchange = np.zeros((len(occupied), size, size))
    of_block = np.empty((size, size))
    fitting.get_naoaux()  # This computes the integrals if need be, while PySCF still has its threads.
    with single_blas():
        for block in fitting.loop(max(int(BLOCK_BYTES / 8 / max(pairs.shape[1], size * count)), 1)):
            halves = [np.empty((len(block), orbitals.shape[1], size)) for orbitals in occupied]
            step = max(int(PIECE_BYTES / 8 / size**2), 1)
            pieces = [slice(start, start + step) for start in range(0, len(block), step)]
            on_functions = np.hstack(in_parallel(partial(_transform, block, occupied, pairs, halves), pieces))
            multiply_stacks(on_functions, block, coulomb, adds=True)
            for total, half in zip(exchange, halves, strict=True):
                if half.size:
                    multiply_stacks(half.reshape(-1, size).T, half.reshape(-1, size), of_block)
                    total += of_block
    return lib.unpack_tril(coulomb), exchange


def _transform(
    block: np.ndarray, occupied: Sequence[np.ndarray], pairs: np.ndarray, halves: Sequence[np.ndarray], rows: slice
) -> np.ndarray:
    """Take one index of some rows of J[Q,p,q] to the orbitals, into `halves`, and return each density's J[Q]."""
    matrices = lib.unpack_tril(block[rows])
    for orbitals, half in zip(occupied, halves, strict=True):
        np.matmul(orbitals.T, matrices, out=half[rows])
    return pairs @ block[rows].T
