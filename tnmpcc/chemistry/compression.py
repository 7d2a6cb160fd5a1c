"""Natural auxiliary functions (Kállay): the combinations of the rows Q that the pairs of some orbitals need."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from math import ceil
from typing import Any

import numpy as np
from scipy.linalg import blas, eigh

from ..executor.backends.products import multiply_stacks
from .auxiliary import Metric
from .direct import BLOCK_BYTES, COLUMNS_AT_ONCE, DirectIntegrals, HeldIntegrals
from .orbitals.fragments import HeldDomain
from .orbitals.subspaces import count_above
from .screened import unfitted

THRESHOLD = 10
"""A natural auxiliary function is kept if its eigenvalue, in Eh, is above this multiple of the domain's threshold."""
HELD_SHARE = 0.3
"""The domain's integrals are kept if they fit in this part of the spare memory, which saves all later passes."""


def compressed(direct: DirectIntegrals, channels: Sequence[np.ndarray], domain: float) -> DirectIntegrals:
    """The integrals in the leading eigenvectors of Σ J[P,p,q] J[Q,p,q], with p and q over a domain's orbitals.

    For an open shell the sum is the mean of its two `channels`.
    """
    counts, size = [orbitals.shape[1] for orbitals in channels], len(direct.metric)
    pair_bytes = sum(4 * direct.auxmol.nao * count * (count + 1) for count in counts)
    passes = min(ceil(pair_bytes / (0.6 * direct.spare_bytes)), max(counts))
    parts = _unfitted_pairs(direct, channels, passes)
    kept_pairs = list(parts) if passes == 1 else []
    metric, held = natural_metric(direct.metric, kept_pairs or parts, len(channels), domain), []
    if passes == 1 and pair_bytes * metric.size / size < HELD_SHARE * direct.spare_bytes and not direct.cluster:
        held = held_integrals(direct.mol, metric, channels, kept_pairs)
    return replace(direct, metric=metric, held=held)


def held_integrals(
    mol: Any, metric: Metric, channels: Sequence[np.ndarray], pairs: Sequence[np.ndarray]
) -> list[HeldIntegrals]:
    """Return the fitted integrals of each channel, from its (P|pq) times the `pair_weights`, which stay unchanged."""
    held, overlap = [], mol.intor_symmetric("int1e_ovlp")
    for orbitals, own in zip(channels, pairs, strict=True):
        triangles = np.empty((len(metric), own.shape[1]))
        multiply_stacks(metric.inverse_root, own, triangles)
        triangles /= pair_weights(orbitals.shape[1])
        held.append(HeldIntegrals(triangles, orbitals.T @ overlap))
    return held


def natural_metric(metric: Metric, parts: Iterable[np.ndarray], channels: int, domain: float) -> Metric:
    """Return the metric of the natural auxiliary functions, from the parts of (P|pq) times their `pair_weights`."""
    overlaps = np.zeros((len(metric),) * 2, order="F")
    for pairs in parts:
        for start in range(0, pairs.shape[1], COLUMNS_AT_ONCE):
            fitted = metric.fit(pairs[:, start : start + COLUMNS_AT_ONCE].copy())
            blas.dsyrk(1 / channels, fitted.T, beta=1.0, c=overlaps, trans=1, lower=1, overwrite_c=1)
        del pairs  # before the next pass makes more
    weights, vectors = (x[..., ::-1] for x in eigh(overlaps, driver="evd", overwrite_a=True))
    kept = domain.sizes[-1] if isinstance(domain, HeldDomain) else max(count_above(weights, THRESHOLD * domain), 1)
    return metric.compressed(vectors[:, :kept])


def pair_weights(count: int) -> np.ndarray:
    """A pair p > q stands for two."""
    return np.where(np.equal(*np.tril_indices(count)), 1.0, np.sqrt(2))


def _unfitted_pairs(direct: DirectIntegrals, channels: Sequence[np.ndarray], passes: int) -> Iterator[np.ndarray]:
    """(P|pq) for p ≥ q with their weights, for one range of p after another. Each pass serves all channels."""
    shells, block_bytes = range(direct.auxmol.nbas), min(BLOCK_BYTES, direct.spare_bytes / 6)
    for shares in pairwise(np.sqrt(np.linspace(0, 1, passes + 1))):
        blocks = []
        for orbitals in channels:
            first, last = (round(share * orbitals.shape[1]) for share in shares)
            own = orbitals[:, first:last]
            blocks += [(own, own), (own, orbitals[:, :first])][: 1 + bool(first)]
        parts = unfitted(direct.mol, direct.auxmol, shells, blocks, None, block_bytes)
        for left, right in blocks:
            parts[0] *= pair_weights(left.shape[1]) if left is right else np.sqrt(2)
            yield parts.pop(0)
