"""The Coulomb and exchange matrices from a mean field's own fitted integrals, on our matrix products.

PySCF's would go through the BLAS in its wheel, which on newer processors has half the speed.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import df, lib

from ..executor.backends.products import multiply_stacks
from ..executor.threads import in_parallel, one_pool

BLOCK_BYTES = 32e6
PIECE_BYTES = 2e6


def on_our_products(fitting: Any, occupied: Sequence[np.ndarray], density: np.ndarray) -> Any:
    """Return a copy of `with_df` that answers for this one density itself, from its occupied orbitals.

    A kind of the user's own stays as it is.
    """
    if type(fitting) is not df.DF or "get_jk" in vars(fitting) or "loop" in vars(fitting):
        return fitting

    def get_jk(dm: Any, hermi: int = 1, with_j: bool = True, with_k: bool = True, *others: Any, **named: Any) -> Any:
        is_plain = with_j and with_k and not named.get("omega", others[1:] and others[1])
        if is_plain and np.array_equal(dm, density):
            matrices = zip(*(coulomb_and_exchange(fitting, x) for x in occupied), strict=True)
            return tuple(np.reshape(x, density.shape) for x in matrices)
        return fitting.get_jk(dm, hermi, with_j, with_k, *others, **named)

    ours = fitting.copy()
    ours.get_jk = get_jk
    return ours


def coulomb_and_exchange(fitting: Any, occupied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Coulomb and the exchange matrix of the density that is `occupied` times its transpose."""
    size, count = occupied.shape
    density = occupied @ occupied.T
    if not count:
        return density, density
    pairs = lib.pack_tril(2 * density - np.diag(density.diagonal()))
    coulomb = np.zeros(len(pairs))
    exchange = np.zeros((size, size))
    step = max(int(PIECE_BYTES / 8 / size**2), 1)
    with one_pool():
        for block in fitting.loop(max(int(BLOCK_BYTES / 8 / max(len(pairs), size * count)), 1)):
            halves = np.empty((len(block), count, size))

            def transform(start: int) -> None:
                matrices = lib.unpack_tril(block[start : start + step])  # noqa: B023
                multiply_stacks(occupied.T[None], matrices, halves[start : start + step])  # noqa: B023

            in_parallel(transform, range(0, len(block), step))
            coulomb += block @ pairs @ block
            multiply_stacks(halves.reshape(-1, size).T, halves.reshape(-1, size), exchange, adds=True)
    return lib.unpack_tril(coulomb), exchange
