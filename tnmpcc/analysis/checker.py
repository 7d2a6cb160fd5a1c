"""A test of factorizations: each equation on the factors, against the same equation on their dense product."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..algebra import Definition, Sizes, Tensor
from ..algebra.definitions import dependencies, from_rule
from ..executor import Executor
from ..factorizations.validation import POOR_FIT, relative_error
from ..methods.amplitudes import Amplitudes
from ..optimizer import optimize
from ..reports import CheckReport
from ..sides import without_spin
from ..stages.system import System


def check_forms(system: System) -> CheckReport:
    model = system.plans.model
    method = system.method
    sizes = Sizes(model.sizes)
    random = np.random.default_rng(0)
    exact: dict[Any, Any] = {key: x if isinstance(x, np.ndarray) else x.rows() for key, x in system.arrays.items()}
    noise = Amplitudes((name, random.normal(0, 0.1, sizes.shape(x.spaces))) for name, x in method.tensors.items())
    exact |= method.symmetrized(noise).keyed(method.tensors)

    def evaluate(equation: Definition, arrays: dict[Any, Any]) -> np.ndarray:
        return Executor(optimize(equation, sizes=sizes, repeats=1), check=False).run(arrays)[0]

    def dense(tensor: Tensor, rule: Any) -> Any:
        return evaluate(from_rule(tensor.name, tensor.spaces, rule), exact) if rule else 0.0

    forms = model.forms.factorized
    rebuilt = {tensor: dense(tensor, form.rule) for tensor, form in forms.items()}
    corrections = {tensor: dense(tensor, form.correction) for tensor, form in forms.items()}
    blocks = {
        name: {
            "fit_error": relative_error(rebuilt[tensor], exact[tensor]),
            "asymmetry": max(relative_error(rebuilt[tensor].transpose(p), rebuilt[tensor]) for p in tensor.symmetries),
        }
        for name, tensor in method.integrals.items()
        if tensor in forms
    }
    poor = [
        name
        for name, tensor in method.integrals.items()
        if tensor in forms
        and relative_error(rebuilt[tensor] + corrections[tensor], exact[tensor]) > POOR_FIT[without_spin(name)]
    ]
    equations = {}
    for equation in dependencies(method.equations):
        if isinstance(equation, Definition) and any(tensor in forms for tensor in dependencies([equation])):
            expected = evaluate(equation, exact | rebuilt)
            if any(form.correction for form in forms.values()):
                # The equations are at most quadratic in J, so a central difference is their first order exactly.
                for sign in (1, -1):
                    shifted = {tensor: rebuilt[tensor] + sign * corrections[tensor] for tensor in forms}
                    expected = expected + sign / 2 * evaluate(equation, exact | shifted)
            factored = evaluate(model.forms.singly_applied([equation])[0], exact)
            equations[equation.name] = {
                "deviation": relative_error(factored, expected),
                "error": relative_error(factored, evaluate(equation, exact)),
            }
    for key, rule in model.forms.pair_rules.items():
        whole = evaluate(rule, exact)
        (first, second) = key.split("|")
        holds = {
            (1, 0, 2, 3): first[0] == first[1],
            (0, 1, 3, 2): second[0] == second[1],
            (2, 3, 0, 1): first == second,
        }
        swaps = [swap for swap in holds if holds[swap]]
        left = exact[method.integrals[first]]
        right = exact[method.integrals[second]]
        error = relative_error(whole, np.tensordot(left, right, (0, 0)))
        blocks[key] = {"fit_error": error, "asymmetry": max(relative_error(whole.transpose(p), whole) for p in swaps)}
    return CheckReport(blocks, equations, poor)
