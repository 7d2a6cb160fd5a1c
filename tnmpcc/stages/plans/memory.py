"""Plans within the user's `max_memory`, or a refusal that says how much would do."""

from __future__ import annotations

from dataclasses import replace
from math import ceil

from pyscf import lib

from ...errors import MemoryLimitError
from ...factorizations import CP, Block
from ...networks import J_vv
from ..model import Model
from .choice import check_disk
from .planning import NotEnoughMemory, Plans, plan_stages
from .reuse import plans_for

MB = 1e6
RESERVE = 30 * MB
"""For BLAS buffers and the interpreter."""


def held_bytes() -> float:
    return lib.current_memory()[0] * MB + RESERVE


def plan_within(model: Model, max_memory: float) -> Plans:
    """Within what the process has left of `max_memory`."""
    held = held_bytes()
    try:
        check_disk(plans := plans_for(model, max_memory * MB - held))
        return plans
    except NotEnoughMemory as error:
        needed = ceil((least_memory(model, error) + max(held, held_bytes())) / MB) + 10
    raise MemoryLimitError(
        f"this calculation needs max_memory={needed} MB or more, not {max_memory:g}; "
        f"the process already holds {(held - RESERVE) / MB:.0f} MB of that. {cp_advice(model, max_memory * MB - held)}",
        needed,
    )


def least_memory(model: Model, too_little: NotEnoughMemory, step: float = 1.04) -> float:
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
    if J_vv not in model.constants:
        return 'J_vv is factorized already. Lower ranks, or factors="df" with J_vv on disk, may need less.'
    form = CP().form(Block.of("vv", model.sizes))
    if "vv" not in model.fits or "environment" not in model.factor_stages:
        return ""
    factored = replace(model, forms={**model.forms, "vv": form}).resized(form.sizes)
    factors, dense = sum(factored.bytes(*x.spaces) for x in factored.factors["vv"]), model.bytes(*J_vv.spaces)
    sizes = f"CP factors for vv would take {factors / MB:.3g} MB in place of the {dense / MB:.3g} MB of J_vv"
    try:
        plan_stages(factored, max_bytes)
    except MemoryLimitError:
        return f"{sizes}, but would not fit either: this figure has J_vv on disk already."
    return f'{sizes}, and would fit: set factors="auto" or {{"vv": CP()}} (--factors auto).'
