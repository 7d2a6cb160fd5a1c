"""Costs from bare sizes, with no molecule and no integrals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import inf
from numbers import Integral
from typing import Any

from ...algebra import Definition, Sizes, Space
from ...errors import InputError
from ...factorizations.rewriting import apply_forms, apply_pair_forms
from ...factorizations.selection import select_factorizations
from ...networks.spaces import auxiliary, fragment_occupied, fragment_virtual, occupied, quadrature, virtual
from ...optimizer import Plan
from ...reports import Comparison, CostReport
from ..model import Model
from ..options import check_values
from ..triples import triples_plan
from .choice import resolve_factors
from .planning import plan_stages
from .stage import plan_stage

_SPACES = {x.symbol: x for x in (occupied, virtual, auxiliary, fragment_occupied, fragment_virtual, quadrature)}
TYPICAL_POINTS = 10
FAR = 100
"""A second plan for a system this many times larger shows the orders that the optimizer would turn to."""


def cost_report(
    sizes: Mapping[str, int],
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
) -> CostReport:
    """What a calculation of these sizes would cost. It needs no molecule.

    Args:
        sizes: The counts "O", "V", "X", "O_F" and "V_F", and optionally "alpha", the quadrature's (default 10).
        factors: As for `MPCC`.
        objective: As for `MPCC`.
        doubles: As for `MPCC`.
        equations: As for `MPCC`.
        max_memory: A cap in MB, on each worker if there are any. The default is none.
        workers: Also give the traffic and the memory on so many Dask workers.
        triples: Add (T) as a stage.
        factor_stages: As for `MPCC`.
        paths: As for `MPCC`.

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
    max_bytes = inf if max_memory is None else max_memory * 1e6

    def model_for(factors: Any) -> Model:
        model = _model(sizes, factors, objective, doubles, equations)
        model = replace(model, factor_stages=frozenset(factor_stages), paths=paths)
        return model if workers is None else model.on_workers(workers, max_bytes)

    choice = resolve_factors(factors, model_for, max_bytes)
    plans = plan_stages(model_for(choice.factors), max_bytes)
    return plans.report(choice.remarks, triples_plan(plans) if triples else None)


def compare_factors(
    sizes: Mapping[str, int], choices: Mapping[str, Any], *, objective: str = "time", equations: Any = None
) -> Comparison:
    """The costs under several values of `factors`, side by side, and the size at which one overtakes another.

    The environment is shown in the order that scales best, and also in the one that is fastest at these sizes.

    Args:
        sizes: As for `cost_report`.
        choices: Two or more values of `factors`, by name, such as `{"DF": "df", "CP": "cp"}`.
        objective: As for `MPCC`.
        equations: As for `MPCC`.

    Raises:
        InputError: There are fewer than two choices, or a size or an option is malformed.
    """
    return compare_models({name: _model(sizes, x, objective, "auto", equations) for name, x in choices.items()})


def factorize(equation: Definition, sizes: Mapping[str, int], factors: Any = "df") -> tuple[Definition, Sizes]:
    """Rewrite an equation on factors, in order to plan, print or draw it.

    Args:
        equation: A definition on the tensors of `tnmpcc.networks`.
        sizes: As for `cost_report`.
        factors: As for `MPCC`.

    Returns:
        The equation with factors in place of the integrals, and the sizes of all its spaces, ranks included.
    """
    model = _model(sizes, factors, "time", "auto", None)
    return apply_forms(apply_pair_forms([equation], model.pair_forms), model.forms)[0], Sizes(model.sizes)


def compare_models(models: Mapping[str, Model]) -> Comparison:
    if len(models) < 2:
        raise InputError("a comparison needs at least two choices of factors")
    reports, environments = {}, {}
    for name, model in models.items():
        plans, lowest = plan_stages(model), plan_stage(replace(model, objective="scaling"), "environment")
        environments[name] = [plans["environment"], lowest[1], _far_plan(model)]
        plans.doubles["environment"], plans.plans["environment"] = lowest
        reports[name] = plans.report()
    return Comparison(reports, environments)


def _far_plan(model: Model) -> Plan:
    return plan_stage(model.resized({x: FAR * size for x, size in model.sizes.items() if x.grows}), "environment")[1]


def _model(sizes: Mapping[str, int], factors: Any, objective: Any, doubles: str, equations: Any) -> Model:
    check_values({"objective": objective, "doubles": doubles})
    return Model.of(_by_space(sizes), select_factorizations(factors), objective, doubles, equations)


def _by_space(sizes: Mapping[str, int]) -> dict[Space, int]:
    given = {"α": TYPICAL_POINTS, **{"α" if symbol == "alpha" else symbol: size for symbol, size in sizes.items()}}
    if given.keys() != _SPACES.keys():
        raise InputError(
            f"the sizes must be O, V, X, O_F, V_F and, if you like, alpha; not {', '.join(map(str, sizes))}"
        )
    for symbol, size in given.items():
        if not isinstance(size, Integral) or size < 0:
            raise InputError(f"the size {symbol} must be a whole number from zero up, not {size!r}")
    if given["O_F"] > given["O"] or given["V_F"] > given["V"]:
        raise InputError("the fragment is larger than the system: O_F and V_F may not exceed O and V")
    return {space: int(given[symbol]) for symbol, space in _SPACES.items()}
