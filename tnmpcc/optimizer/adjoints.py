"""Adjoints: the derivative of a plan, as another plan.

The chain rule is applied to the plan's steps, not to its equations, so the adjoint inherits their order: each product
gives two products of the same size. Here the adjoint never multiplies two matrices, since the plan does not:

>>> from tnmpcc.optimizer.samples import *
>>> plan = plan_of(define("y", [i], A[i, j] * B[j, k] * v[k]))
>>> print(*adjoint(plan, [B, v]).steps, sep="\\n")
dx1[i] = A[j,i] dy[j]
dB[i,j] = v[j] dx1[i]
dv[i] = B[j,i] dx1[j]
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from math import inf

from ..algebra import Access, Definition, Tensor
from ..algebra.definitions import dependencies
from ..algebra.differentiation import ChainRule, spread
from ..algebra.expressions import ONE, Term, indices_of, joined
from ..errors import NetworkError
from .arguments import checked_cap, tensors_among
from .plan import Loop, Phase, Plan
from .planner import optimize_best
from .problem import Problem
from .steps import Step, Sum


def adjoint(
    plan: Plan,
    by: Sequence[Tensor],
    *,
    weights: Sequence[Tensor | None] | None = None,
    eigenvalues: Collection[Tensor] = (),
    constants: Collection[Tensor] = (),
    repeats: int = 10,
    max_bytes: float | None = inf,
) -> Plan:
    """Return the vector-Jacobian product of a plan: the derivatives of the sum of its outputs times their weights.

    It scales as the plan does, and takes about three times its flops.

    Args:
        plan: From `optimize`, or from this function for a higher derivative.
        by: Some of its inputs. Each derivative has the spaces and the symmetries of its tensor.
        weights: For each output of the plan a tensor over the same spaces, or None to leave that output out. By
            default they are new inputs, and that of an output Y is named "dY". A lone scalar needs no weight.
        eigenvalues: Those of `by` that are vectors in denominators, and stand for diagonal matrices. The derivative
            is then by the whole matrix, which holds even where eigenvalues are equal.
        constants: Inputs that are the same in all evaluations. With all of the plan's, its own steps are done once.
        repeats: How many evaluations to expect.
        max_bytes: A cap on the `working_bytes` of the adjoint.

    Returns:
        A plan that takes the same inputs and the weights, and gives a derivative for each of `by`. It has the plan's
        phases in reverse, and each gives those by the inputs which that phase was the first to need.

    Raises:
        NetworkError: One of `by` is no input, a weight does not suit its output, or a `Function` has no slope.
        DoesNotFit: No plan was found within `max_bytes`.

    Examples:
        >>> from tnmpcc.executor import Executor
        >>> from tnmpcc.optimizer.samples import *
        >>> plan = optimize(define("E", [], v[i] * A[i, j] * v[j]), sizes={N: 2})
        >>> Executor(adjoint(plan, [v])).run({A: [[1, 0], [0, 3]], v: [1, 1]})
        [array([2., 6.])]
    """
    if not isinstance(plan, Plan):
        raise NetworkError(f"adjoint takes a plan, not {plan!r}. Make one with optimize(equation, sizes=...).")
    by = _checked_inputs(by)
    max_bytes = checked_cap(max_bytes)
    outputs, equations = _as_definitions(plan)
    scalar = Definition("weighted", (), _weighted(plan, [x for phase in outputs for x in phase], weights))
    slopes = ChainRule(scalar, by, stepwise=True, eigenvalues=eigenvalues).slopes
    problem = Problem(
        sizes=plan.sizes,
        constants=tensors_among(constants, dependencies([scalar])),
        repeats=max(repeats, 1),
        blocks=tuple(key for key in plan.inputs.values() if isinstance(key, Access)),
        streamed=plan.streamed,
        entry_bytes=plan.entry_bytes,
        prices=plan.prices,
    )
    phases = [[slopes[tensor] for tensor in phase] for phase in by_phase(plan, by)]
    return _by_equation(optimize_best([phases], problem, max_bytes)[1], equations)


def by_phase(plan: Plan, by: Sequence[Tensor]) -> list[list[Tensor]]:
    """Return, for each phase of the adjoint, the tensors that it gives the derivatives by."""
    needed = [dependencies(x.tensor for x in phase.requests) for phase in plan.phases]
    first = {x: next((n for n, tensors in enumerate(needed) if x in tensors), 0) for x in by}
    return [[x for x in by if first[x] == n] for n in reversed(range(len(needed)))]


def _checked_inputs(by: Sequence[Tensor]) -> list[Tensor]:
    listed = list(by) if isinstance(by, Iterable) else [by]
    if not listed or not all(type(x) is Tensor for x in listed):
        raise NetworkError(f"an adjoint is by a list of inputs, without indices, not by {by!r}")
    return listed


def _as_definitions(plan: Plan) -> tuple[list[list[Access]], dict[str, str]]:
    """Return each phase's outputs with every step as a definition of its own, and the equation of each by name."""
    new: dict[Tensor, Tensor] = {x: key.tensor for x, key in plan.inputs.items() if isinstance(key, Access)}

    def moved(access: Access) -> Access:
        return new.get(access.tensor, access.tensor).at(access.indices)

    for step in plan.ordering.steps:
        new[step.result.tensor] = _as_definition(step.rewritten(moved))
    equations = {step.result.tensor.name: step.equation for step in plan.ordering.steps}
    return [list(map(moved, phase)) for phase in plan.ordering.outputs], equations


def _as_definition(step: Step) -> Definition:
    tensor = step.result.tensor
    indices = step.result.indices
    options = {"keep": True, **tensor.symmetry_arguments}
    if not isinstance(step, Sum):
        return Definition(tensor.name, indices, [Term(1.0, joined(step.operands))], **options)
    terms, denominator = ([Term(weight, (x,)) for weight, x in side] for side in (step.terms, step.denominator))
    return Definition(tensor.name, indices, spread(terms, indices), denominator, function=step.function, **options)


def _weighted(plan: Plan, outputs: Sequence[Access], weights: Sequence[Tensor | None] | None) -> list[Term]:
    requests = [request for phase in plan.phases for request in phase.requests]
    axes = [indices_of([request]) for request in requests]
    spaces = [tuple(index.space for index in indices) for indices in axes]
    if weights is None:
        new = [Tensor(f"d{x.tensor.name}", own) for x, own in zip(requests, spaces, strict=True)]
        weights = [ONE.tensor] if spaces == [()] else new
    if not isinstance(weights, Sequence) or len(weights) != len(requests):
        raise NetworkError(f"weights must list a tensor or None for each of the outputs {requests}, not {weights!r}")
    for request, own, weight in zip(requests, spaces, weights, strict=True):
        if weight is not None and not (isinstance(weight, Tensor) and weight.spaces == own):
            raise NetworkError(f"the weight of {request} must be a tensor over {list(own)}, not {weight!r}")
    listed = zip(outputs, axes, weights, strict=True)
    return [Term(1.0, joined([output, weight.at(indices)])) for output, indices, weight in listed if weight]


def _by_equation(plan: Plan, equations: Mapping[str, str]) -> Plan:
    """Give each step the equation of the step that it repeats or differentiates, since reports group the steps so."""

    def relabelled(step: Step) -> Step:
        name = step.equation.removesuffix("_plain").removesuffix("_top").removesuffix("_bottom")
        origin = equations.get(name.removeprefix("d/").removeprefix("d"))
        return replace(step, equation=equations.get(name) or (f"d{origin}" if origin else name))

    def phase(old: Phase) -> Phase:
        return replace(old, loops=tuple(Loop(tuple(map(relabelled, x.steps)), x.blocks) for x in old.loops))

    return replace(plan, hoisted=phase(plan.hoisted), phases=tuple(map(phase, plan.phases)))
