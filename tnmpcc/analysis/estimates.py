"""Costs from bare sizes, with no molecule and no integrals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import inf
from numbers import Integral
from typing import Any

from ..algebra import Definition, Sizes
from ..errors import InputError, MemoryLimitError
from ..optimizer import Plan
from ..reports import Comparison, CostReport
from ..stages.budget import MB, Budget, NotEnoughMemory, enough_for
from ..stages.model import Model
from ..stages.options import Options, check_values
from ..stages.plans.planning import plan_stages
from ..stages.plans.stage import plan_stage
from ..stages.sizing.dimensions import Dimensions, Sizing, make_model
from ..stages.sizing.estimate import TriplesWish, with_triples
from ..stages.sizing.outline import Outline, outline
from ..stages.sizing.refusals import QUICK_STEP
from .report import on_workers, report

TYPICAL_POINTS = 10
FAR = 100
"""A second plan for a system this many times larger shows the orders that the optimizer would turn to."""


def cost_report(
    sizes: Mapping[str, Any],
    factors: Any = "df",
    *,
    objective: str = "time",
    doubles: str = "auto",
    equations: Any = None,
    max_memory: float | None = None,
    workers: int | None = None,
    triples: bool = False,
    factor_stages: Sequence[str] = ("environment",),
    paths: Any = None,
    method: Any = None,
    energy: str = "whole",
) -> CostReport:
    """Return what a calculation of these sizes would cost. This needs no molecule.

    Args:
        sizes: The counts "O", "V", "X", "O_F" and "V_F", and optionally "alpha", the quadrature's (default 10).
            For several fragments, "O_F" and "V_F" are lists. An open shell has each count of orbitals for both spins:
            "O_a", "O_b", "V_a", "V_b", "O_Fa" and so on.
        factors: As for `MPCC`.
        objective: As for `MPCC`.
        doubles: As for `MPCC`.
        equations: As for `MPCC`.
        max_memory: A cap in MB, on each worker if there are any. The default is none.
        workers: Also give the traffic and the memory on so many Dask workers.
        triples: Add (T) as a stage.
        factor_stages: As for `MPCC`.
        paths: As for `MPCC`.
        method: As for `MPCC`.
        energy: As for `MPCC`.

    Raises:
        InputError: A size or an option is malformed.
        MemoryLimitError: The calculation cannot fit in `max_memory`.

    Examples:
        >>> report = cost_report({"O": 50, "V": 190, "X": 840, "O_F": 4, "V_F": 2})
        >>> report.to_dict()["environment"]["time_exponent"]
        4
    """
    check_values({"max_memory": max_memory} if max_memory is not None else {})
    check_values({"factor_stages": factor_stages, "paths": paths})
    check_values({"energy": energy, "method": method, "equations": equations}, is_open=_is_open(sizes))
    check_values({"objective": objective, "doubles": doubles})
    options = Options(
        factors=factors,
        objective=objective,
        doubles=doubles,
        equations=equations,
        factor_stages=factor_stages,
        paths=paths,
        method=method,
        energy=energy,
    )
    budget = Budget(inf if max_memory is None else max_memory)
    if workers is not None:
        budget = on_workers(budget, workers, budget.max_memory * MB)
    sizing = Sizing(_dimensions_of(sizes, options))
    if triples:
        sizing = with_triples(sizing, TriplesWish(), options)
    attempt = partial(outline, sizing, options, allow_single=False)
    try:
        return report(attempt(budget))
    except NotEnoughMemory as error:
        needed = enough_for(attempt, budget, error, QUICK_STEP).max_memory
        raise MemoryLimitError(f"{error.subject} max_memory={needed} MB or more, not {max_memory:g}", needed) from None


def compare_factors(
    sizes: Mapping[str, int], choices: Mapping[str, Any], *, objective: str = "time", equations: Any = None
) -> Comparison:
    """Return the costs under several values of `factors`, and the size at which one overtakes another.

    The environment is shown in the order that scales best, and also in the one that is fastest at these sizes.

    Args:
        sizes: As for `cost_report`.
        choices: Two or more values of `factors`, by name, such as `{"DF": "df", "CP": "cp"}`.
        objective: As for `MPCC`.
        equations: As for `MPCC`.

    Raises:
        InputError: There are fewer than two choices, or a size or an option is malformed.
    """
    return compare_models({name: model_of(sizes, x, objective, "auto", equations) for name, x in choices.items()})


def factorize(equation: Definition, sizes: Mapping[str, int], factors: Any = "df") -> tuple[Definition, Sizes]:
    """Rewrite an equation on factors, in order to plan, print or draw it.

    Args:
        equation: A definition on the tensors of `tnmpcc.networks`.
        sizes: As for `cost_report`.
        factors: As for `MPCC`.

    Returns:
        The equation with factors in place of the integrals, and the sizes of all its spaces, ranks included.
    """
    model = model_of(sizes, factors)
    return model.forms.applied([equation])[0], Sizes(model.sizes)


def compare_models(models: Mapping[str, Model]) -> Comparison:
    """Return the costs of several models without a cap, each with three plans of its environment."""
    if len(models) < 2:
        raise InputError("a comparison needs at least two choices of factors")
    reports = {}
    environments = {}
    for name, model in models.items():
        plans = plan_stages(model)
        lowest = plan_stage(replace(model, objective="scaling"), "environment")
        environments[name] = [plans["environment"], lowest.plan, _far_plan(model)]
        plans.planned["environment"] = lowest
        reports[name] = report(Outline(plans))
    return Comparison(reports, environments)


def _far_plan(model: Model) -> Plan:
    return plan_stage(model.resized({x: FAR * size for x, size in model.sizes.items() if x.grows}), "environment").plan


def model_of(
    sizes: Mapping[str, Any],
    factors: Any,
    objective: Any = "time",
    doubles: str = "auto",
    equations: Any = None,
    method: Any = None,
) -> Model:
    """Return the model of a calculation whose sizes are given by the symbols of their spaces."""
    check_values({"objective": objective, "doubles": doubles})
    options = Options(objective=objective, doubles=doubles, equations=equations, method=method)
    return make_model(_dimensions_of(sizes, options), options, Budget(inf), factors)


def _dimensions_of(sizes: Mapping[str, Any], options: Options) -> Dimensions:
    """Return the dimensions that a user has given by symbols, and refuse sizes that are missing or impossible."""
    method = options.method_for(2 if _is_open(sizes) else 1)
    wholes = [space.symbol for space in method.sides]
    parts = [side.fragments.symbol for side in method.sides.values()]
    auxiliary = method.auxiliary.symbol
    points = method.quadrature.symbol
    given = {points: TYPICAL_POINTS} | {points if symbol == "alpha" else symbol: size for symbol, size in sizes.items()}
    if given.keys() != {*wholes, auxiliary, *parts, points}:
        wanted = ", ".join([*wholes, auxiliary, *parts])
        raise InputError(f"the sizes must be {wanted} and, if you like, alpha; not {', '.join(map(str, sizes))}")
    listed = {x: list(size) if x in parts and isinstance(size, list | tuple) else [size] for x, size in given.items()}
    for symbol, size in ((symbol, size) for symbol, all_sizes in listed.items() for size in all_sizes):
        if not isinstance(size, Integral) or size < 0:
            raise InputError(f"the size {symbol} must be a whole number from zero up, not {size!r}")
    if len({len(listed[part]) for part in parts}) > 1:
        raise InputError(f"{' and '.join(parts)} must list the same number of fragments")
    if any(sum(listed[part]) > given[whole] for part, whole in zip(parts, wholes, strict=True)):
        raise InputError(
            f"the fragment is larger than the system: {' and '.join(parts)} may not exceed {' and '.join(wholes)}"
        )
    counts = (tuple(map(int, x)) for x in zip(*(listed[part] for part in parts), strict=True))
    orbitals = tuple(int(given[symbol]) for symbol in wholes)
    return Dimensions(orbitals, int(given[auxiliary]), tuple(filter(any, counts)), int(given[points]))


def _is_open(sizes: Mapping[str, Any]) -> bool:
    return any(str(symbol).endswith(("_a", "_b")) for symbol in sizes)
