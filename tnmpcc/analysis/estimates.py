"""Costs from bare sizes, with no molecule and no integrals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import inf
from numbers import Integral
from typing import Any

from ..algebra import Definition, Sizes
from ..errors import InputError
from ..factorizations.selection import select_factorizations
from ..methods.equations import working_method
from ..methods.fragments import Fragments
from ..optimizer import Plan
from ..reports import Comparison, CostReport
from ..stages.model import Model, sizes_of
from ..stages.options import check_values
from ..stages.plans.choice import resolve_factors
from ..stages.plans.planning import plan_stages
from ..stages.plans.stage import plan_stage
from .report import report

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
    """What a calculation of these sizes would cost. It needs no molecule.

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
    max_bytes = inf if max_memory is None else max_memory * 1e6

    def model_for(factors: Any) -> Model:
        model = model_of(sizes, factors, objective, doubles, equations, method)
        model = replace(model, factor_stages=frozenset(factor_stages), paths=paths, is_local=energy == "local")
        return model if workers is None else model.on_workers(workers, max_bytes)

    choice = resolve_factors(factors, model_for, max_bytes)
    return report(plan_stages(model_for(choice.factors), max_bytes), choice.remarks, triples=triples)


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
    if len(models) < 2:
        raise InputError("a comparison needs at least two choices of factors")
    reports, environments = {}, {}
    for name, model in models.items():
        plans, lowest = plan_stages(model), plan_stage(replace(model, objective="scaling"), "environment")
        environments[name] = [plans["environment"], lowest.plan, _far_plan(model)]
        plans.planned["environment"] = lowest
        reports[name] = report(plans)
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
    method = working_method(method, equations, is_open=_is_open(sizes))
    wholes, parts = [x.symbol for x in method.sides], [side.fragments.symbol for side in method.sides.values()]
    auxiliary, points = method.auxiliary.symbol, method.quadrature.symbol
    given = {
        points: TYPICAL_POINTS,
        **{points if symbol == "alpha" else symbol: size for symbol, size in sizes.items()},
    }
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
    fragments = Fragments(method, tuple(x for x in counts if any(x)))
    by_space = sizes_of(fragments, [int(given[x]) for x in wholes], int(given[auxiliary]))
    by_space[method.quadrature] = int(given[points])
    factorizations = select_factorizations(factors, is_open=_is_open(sizes))
    return Model.of(fragments, by_space, factorizations, objective=objective, doubles=doubles)


def _is_open(sizes: Mapping[str, Any]) -> bool:
    return any(str(symbol).endswith(("_a", "_b")) for symbol in sizes)
