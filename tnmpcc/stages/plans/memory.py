"""Plans within the user's `max_memory`, or a refusal that says how much would do."""

from __future__ import annotations

from dataclasses import replace
from math import ceil

from pyscf import lib

from ...algebra import Tensor
from ...algebra.definitions import dependencies
from ...errors import MemoryLimitError
from ...factorizations import CP
from ...factorizations.rewriting import Forms
from ...optimizer.plan import DOUBLE
from ..model import Model
from .choice import check_disk
from .planning import NotEnoughMemory, Plans, plan_stages
from .reuse import plans_for
from .stage import Planned, plan_stage

MB = 1e6
RESERVE = 30 * MB
"""This much memory is set aside for the buffers of BLAS and for the interpreter."""


def held_bytes() -> float:
    return lib.current_memory()[0] * MB + RESERVE


def spare_bytes(max_memory: float) -> float:
    """What a pass over the integrals may take for a while."""
    return max((max_memory * MB - held_bytes()) / 2, 6 * MB)


def plan_within(model: Model, max_memory: float, *, refuse_quickly: bool = False) -> Plans:
    """Within what the process has left of `max_memory`. A quick refusal has a generous figure, and no advice."""
    held = held_bytes()
    try:
        check_disk(plans := plans_for(model, max_memory * MB - held))
        return plans
    except NotEnoughMemory as error:
        least = least_memory(model, error, 1.5 if refuse_quickly else 1.04)  # plans near the least are slow to find
    needed = ceil((least + max(held, held_bytes())) / MB) + 10
    advice = "" if refuse_quickly else cp_advice(model, max_memory * MB - held)
    if model.has_large_fragment and not refuse_quickly:
        advice += " A smaller fragment needs less, and so do tiles (Tiled, or --tiles)."
    raise MemoryLimitError(
        f"this calculation needs max_memory={needed} MB or more, not {max_memory:g}; "
        f"the process already holds {(held - RESERVE) / MB:.0f} MB of that. {advice}",
        needed,
    )


def least_memory(model: Model, too_little: NotEnoughMemory, step: float) -> float:
    """The smallest number of bytes, to within the factor `step`, for which `plan_stages` is seen to succeed."""
    while True:
        needed = step * too_little.needed_bytes
        try:
            plan_stages(model, needed)
        except NotEnoughMemory as error:
            too_little = error
        else:
            return needed


def cp_advice(model: Model, max_bytes: float) -> str:
    largest = {name: x for name, x in model.method.integrals.items() if x in model.method.virtual_pairs}
    names = " and ".join(tensor.name for tensor in largest.values())
    if not model.keeps_virtual_pairs:
        return f'{names} is factorized already. Lower ranks, or factors="df" with {names} on disk, may need less.'
    if largest.keys() - model.forms.fits or "environment" not in model.factor_stages:
        return ""
    forms = Forms.of(model.method.channels, model.sizes, {**model.forms.chosen, **dict.fromkeys(largest, CP())})
    factored = replace(model, forms=forms).resized(forms.sizes)
    factors = sum(factored.bytes(*x.spaces) for name in largest for x in forms.factors[name])
    dense = sum(model.bytes(*tensor.spaces) for tensor in largest.values())
    sizes = f"CP factors for vv would take {factors / MB:.3g} MB in place of the {dense / MB:.3g} MB of {names}"
    try:
        plan_stages(factored, max_bytes)
    except MemoryLimitError:
        return f"{sizes}, but would not fit either: this figure has {names} on disk already."
    return f'{sizes}, and would fit: set factors="auto" or {{"vv": CP()}} (--factors auto).'


def large_inputs(model: Model, name: str) -> list[Tensor]:
    """The integrals and doubles that a stage on its own orbitals holds whole."""
    method, (phases, *_) = model.method, model.method.stage[name].outputs(model).values()
    read = dependencies(x for phase in phases for group in phase for x in group.values() if isinstance(x, Tensor))
    return [x for x in (*method.integrals.values(), *(y.tensor for y in method.doubles.values())) if x in read]


def plan_alone(model: Model, name: str, max_bytes: float) -> Planned:
    """Such a stage within so much memory, its inputs included. With workers, that is the memory of each.

    The largest integrals go to disk if they must.
    """
    workers, method, inputs = model.workers, model.method, large_inputs(model, name)
    largest = frozenset(x for x in method.virtual_pairs if x in inputs and not workers)
    three_virtuals = sum(model.bytes(*x.mixed_pairs.spaces[1:], *x.virtual_pairs.spaces[1:]) for x in method.channels)
    needs = []
    for streamed in dict.fromkeys([frozenset(), largest]):
        held = model.stored_bytes(*(x for x in inputs if x not in streamed)) / max(workers, 1)
        # Before the metric, the integrals take about as much again, in double precision.
        least = held * (1 + DOUBLE / model.entry_bytes) + 3 * model.bytes(*[method.auxiliary] * 2) * (not workers)
        if least <= max_bytes or streamed == largest:
            is_short = three_virtuals * model.entry_bytes / DOUBLE / max(workers, 1) > (max_bytes - held) / 2
            own = replace(model, is_short_of_memory=is_short or bool(streamed))
            planned = plan_stage(own, name, max_bytes - held, streamed)
            if planned.working_bytes > max_bytes - held:
                least = max(least, held + 1.1 * planned.working_bytes)
            if least <= max_bytes:
                return planned
            needs.append(least)
    needed = ceil((min(needs) + held_bytes() * (not workers)) / MB) + 10
    where = f"{needed} MB on each worker" if workers else f"max_memory={needed} MB or more"
    raise MemoryLimitError(
        f"the {name.replace('_', ' ')} need {where}. Allow more memory, or correlate fewer orbitals.", needed
    )
