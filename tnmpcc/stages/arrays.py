"""The exact constant arrays of the iterations: the blocks of the Fock matrix and of the integrals."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..algebra import Sizes, Tensor
from ..chemistry.direct import DirectIntegrals, Wanted
from ..chemistry.orbitals.working import WorkingOrbitals
from ..factorizations.blocks import DeferredArray, probe_vectors
from ..optimizer.plan import SINGLE
from .model import Model
from .plans.planning import Plans


class Exact(NamedTuple):
    """The exact arrays, each under its tensor."""

    arrays: dict[Any, Any]
    samples: dict[Tensor, np.ndarray]
    """A block that is computed only if a fit reads it has a sample here, by which the fit is judged."""


def exact_arrays(orbitals: WorkingOrbitals, integrals: DirectIntegrals, plans: Plans) -> Exact:
    """Compute the arrays, and leave the integrals in memory, on disk or on the workers, as the plans say."""
    model = plans.model
    method = model.method
    arrays: dict[Any, Any] = {tensor: orbitals.fock(name) for name, tensor in method.fock_blocks.items()}
    if model.is_local:
        for channel, projector in zip(method.channels, orbitals.projectors, strict=True):
            arrays[channel.occupied.projector] = projector

    wanted = _wanted(orbitals, plans)
    deferred = {} if any(map(plans.needs, method.virtual_pairs)) else {x: wanted[x] for x in method.virtual_pairs}
    wanted |= {tensor: _sample_of(block) for tensor, block in deferred.items()}
    arrays |= zip(wanted, integrals.blocks(list(wanted.values())), strict=True)
    samples = {tensor: np.asarray(arrays[tensor], dtype=float) for tensor in deferred}
    for tensor, block in deferred.items():
        arrays[tensor] = DeferredArray(Sizes(model.sizes).shape(tensor.spaces), partial(_alone, integrals, block))

    if method.correction and model.is_corrected:
        arrays |= {tensor: _zeros(tensor, model, integrals) for tensor in method.correction.constants}
    return Exact(arrays, samples)


def _wanted(orbitals: WorkingOrbitals, plans: Plans) -> dict[Any, Wanted]:
    """Return the blocks of J, and the fragments' rows of the largest, as a pass takes them."""
    model = plans.model
    wanted: dict[Any, Wanted] = {}
    for name, tensor in model.method.integrals.items():
        left, right = (orbitals.coefficients[key] for key in name)
        wanted[tensor] = Wanted(left, right, _dtype(tensor, model), on_disk=tensor in plans.streamed)
    for rows in model.method.fragment_rows:
        whole = wanted[rows.tensor]
        wanted[rows] = Wanted(whole.left[:, : model.sizes[rows.spaces[1]]], whole.right, _dtype(rows, model))
    return wanted


def _sample_of(block: Wanted) -> Wanted:
    """Return a small block between random combinations of a large one's orbitals."""
    left, right = (columns @ probe_vectors(columns.shape[1], axis) for axis, columns in enumerate(block.pairs, 1))
    return Wanted(left, right)


def _alone(integrals: DirectIntegrals, block: Wanted) -> Any:
    return integrals.blocks([block])[0]


def _dtype(key: Any, model: Model) -> Any:
    """Return the precision of a block. A fit measures its error by a difference of squares, and so needs double."""
    return np.float32 if model.entry_bytes == SINGLE and key not in model.forms.factorized else float


def _zeros(tensor: Tensor, model: Model, integrals: DirectIntegrals) -> Any:
    shape = Sizes(model.sizes).shape(tensor.spaces)
    if tensor not in model.three_index:
        return np.zeros(shape)
    if integrals.cluster:
        return integrals.cluster.build([shape], _zero_rows, shape)[0]
    return np.zeros(shape, _dtype(tensor, model))


def _zero_rows(rows: range, shape: tuple[int, ...]) -> list[np.ndarray]:
    return [np.zeros((len(rows), *shape[1:]))]
