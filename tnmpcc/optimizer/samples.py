"""Small tensors, and a way to print plans, for the examples in the passes' docstrings."""

from __future__ import annotations

from typing import Any

from ..algebra import Definition, Space, Tensor, define, delta
from .plan import Plan
from .planner import optimize

__all__ = ["A", "B", "C", "F", "I", "N", "T", "define", "delta", "i", "j", "k", "l", "optimize", "plan_of", "show", "v"]

N = Space("N", "i j k l")
F = N.subspace("F", "I J")
(i, j, k, l) = N.indices("i j k l")
I = F.index("I")
A, B, C = (Tensor(name, [N, N]) for name in "ABC")
T = Tensor("T", [N, N, N])
v = Tensor("v", [N])


def plan_of(*equations: Definition, **options: Any) -> Plan:
    return optimize(equations, sizes={N: 200, F: 10}, **{"repeats": 10_000, **options})


def show(*equations: Definition, **options: Any) -> None:
    """Print the steps that the equations become, without their costs."""
    plan = plan_of(*equations, **options)
    for phase in plan.hoisted, *plan.phases:
        for loop in phase.loops:
            if loop.blocks:
                print(loop.heading)
            for step in loop.steps:
                text = f"  {step}  (over {step.over})" if step.cuts else str(step)
                print(f"once: {text}" if phase is plan.hoisted else text)
