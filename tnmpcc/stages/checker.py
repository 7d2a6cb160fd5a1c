"""A test of factorizations: each equation on the factors, against the same equation on their dense product."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..algebra import Definition, Sizes, Tensor
from ..algebra.definitions import dependencies, from_rule
from ..executor import Executor
from ..factorizations.blocks import TENSORS
from ..factorizations.rewriting import apply_forms, factorized_blocks, rules_of
from ..factorizations.validation import POOR_FIT, relative_error
from ..networks import t1, t2
from ..optimizer import optimize
from ..reports import CheckReport
from .system import System


def check_forms(system: System) -> CheckReport:
    model = system.plans.model
    sizes = Sizes(model.sizes)
    exact: dict[Any, Any] = {key: x if isinstance(x, np.ndarray) else x.rows() for key, x in system.arrays.items()}
    random = np.random.default_rng(0)
    doubles = random.normal(0, 0.05, sizes.shape(t2.spaces))
    exact |= {t1: random.normal(0, 0.05, sizes.shape(t1.spaces)), t2: doubles + doubles.transpose(1, 0, 3, 2)}

    def evaluate(equation: Definition, arrays: dict[Any, Any]) -> np.ndarray:
        return Executor(optimize(equation, sizes=sizes, repeats=1), check=False).run(arrays)[0]

    def dense(tensor: Tensor, rule: Any) -> Any:
        return evaluate(from_rule(tensor.name, tensor.spaces, rule), exact) if rule else 0.0

    forms = factorized_blocks(model.forms)
    rebuilt = {tensor: dense(tensor, form.rule) for tensor, form in forms.items()}
    corrections = {tensor: dense(tensor, form.correction) for tensor, form in forms.items()}
    blocks = {
        name: {
            "fit_error": relative_error(rebuilt[tensor], exact[tensor]),
            "asymmetry": max(relative_error(rebuilt[tensor].transpose(p), rebuilt[tensor]) for p in tensor.symmetries),
        }
        for name, tensor in TENSORS.items()
        if tensor in forms
    }
    poor = [
        name
        for name, tensor in TENSORS.items()
        if tensor in forms and relative_error(rebuilt[tensor] + corrections[tensor], exact[tensor]) > POOR_FIT[name]
    ]
    equations = {}
    for equation in dependencies(model.equations.values()):
        if isinstance(equation, Definition) and any(tensor in forms for tensor in dependencies([equation])):
            expected = evaluate(equation, exact | rebuilt)
            if any(form.correction for form in forms.values()):
                # The equations are at most quadratic in J, so a central difference is their first order exactly.
                for sign in (1, -1):
                    shifted = {tensor: rebuilt[tensor] + sign * corrections[tensor] for tensor in forms}
                    expected = expected + sign / 2 * evaluate(equation, exact | shifted)
            factored = evaluate(apply_forms([equation], model.forms)[0], exact)
            equations[equation.name] = {
                "deviation": relative_error(factored, expected),
                "error": relative_error(factored, evaluate(equation, exact)),
            }
    for key, rule in rules_of({}, model.pair_forms).items():
        whole, (first, second) = evaluate(rule, exact), key.split("|")
        swaps = (
            [(1, 0, 2, 3)] * (first != "ov") + [(0, 1, 3, 2)] * (second != "ov") + [(2, 3, 0, 1)] * (first == second)
        )
        error = relative_error(whole, np.tensordot(exact[TENSORS[first]], exact[TENSORS[second]], (0, 0)))
        blocks[key] = {"fit_error": error, "asymmetry": max(relative_error(whole.transpose(p), whole) for p in swaps)}
    return CheckReport(blocks, equations, poor)
