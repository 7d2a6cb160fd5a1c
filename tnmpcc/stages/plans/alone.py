"""The plan of a stage that has the memory to itself, and computes its own integrals."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from math import ceil

from ...algebra import Tensor
from ...algebra.definitions import dependencies
from ...errors import MemoryLimitError
from ...optimizer.plan import DOUBLE
from ..budget import MB, Budget, NotEnoughMemory
from ..model import Model
from .reuse import kept
from .stage import Planned, plan_stage

PASS_MATRICES = 16
"""A pass over the integrals needs about so many matrices over the basis functions, on one thread."""
METRIC_COPIES = 3
"""Making the metric takes so many matrices over the auxiliary functions."""


def pass_bytes(orbitals: int) -> int:
    """Return about the least memory for the buffers of a pass, in a molecule with so many orbitals."""
    return DOUBLE * PASS_MATRICES * orbitals**2


def plan_alone(model: Model, name: str, budget: Budget) -> Planned:
    """Plan a stage so that it fits in the budget with its inputs, or in the memory of each worker if there are any.

    The largest integrals go to disk if they must.
    """
    subject = f"the {name.replace('_', ' ')} need"
    max_bytes = model.worker_bytes if model.workers else budget.free_bytes
    make = partial(_plan_within, model, name, max_bytes, subject)
    try:
        # A plan from the cache would have another model's tensors for the factors.
        return make() if name in model.factor_stages else kept((name, model.method), model, max_bytes, make)
    except NotEnoughMemory as error:
        if not model.workers:
            raise
        needed = ceil(error.needed_bytes / MB) + 10
    raise MemoryLimitError(
        f"{subject} {needed} MB on each worker. Give them more, or correlate fewer orbitals.", needed
    )


def _plan_within(model: Model, name: str, max_bytes: float, subject: str) -> Planned:
    method = model.method
    parts = max(model.workers, 1)
    inputs = _large_inputs(model, name)
    largest = frozenset(x for x in method.virtual_pairs if x in inputs and not model.workers)
    three_virtuals = sum(model.bytes(*x.mixed_pairs.spaces[1:], *x.virtual_pairs.spaces[1:]) for x in method.channels)
    needs = []
    for streamed in dict.fromkeys([frozenset(), largest]):
        held = model.stored_bytes(*(x for x in inputs if x not in streamed)) / parts
        least = held + _bytes_to_make(model, held)
        held += 0 if model.workers else model.bytes(method.auxiliary, method.auxiliary)  # This is the metric.
        if least > max_bytes and streamed != largest:
            continue
        is_short = three_virtuals * model.entry_bytes / DOUBLE / parts > (max_bytes - held) / 2
        own = replace(model, is_short_of_memory=is_short or bool(streamed))
        if max_bytes > least / 2:  # Otherwise the plan would not change the verdict, and would be slow to find.
            planned = plan_stage(own, name, max_bytes - held, streamed)
            if planned.working_bytes > max_bytes - held:
                least = max(least, held + 1.1 * planned.working_bytes)
            if least <= max_bytes:
                return planned
        needs.append(least)
    raise NotEnoughMemory(min(needs), max_bytes, subject)


def _bytes_to_make(model: Model, held: float) -> float:
    """Return the memory that computing a stage's inputs takes beside them."""
    method = model.method
    if model.workers:
        return held  # A worker has its integrals once more, before the metric.
    orbitals = max(sum(model.sizes[space] for space in channel.pairs) for channel in method.channels)
    return METRIC_COPIES * model.bytes(method.auxiliary, method.auxiliary) + pass_bytes(orbitals)


def _large_inputs(model: Model, name: str) -> list[Tensor]:
    """Return the integrals and the doubles that a stage on its own orbitals holds whole."""
    method = model.method
    phases, *_ = method.stage[name].outputs(model).values()
    read = dependencies(x for phase in phases for group in phase for x in group.values() if isinstance(x, Tensor))
    return [x for x in (*method.integrals.values(), *(y.tensor for y in method.doubles.values())) if x in read]
