"""Forms applied to equations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from ..algebra import Definition, Rule, Tensor, substitute
from ..algebra.definitions import dependencies
from ..algebra.linearization import linearize
from ..errors import InputError
from .protocol import TENSORS, Form


def factorized_blocks(forms: Mapping[str, Form]) -> dict[Tensor, Form]:
    """The blocks that their forms really change."""
    return {
        TENSORS[name]: form
        for name, form in forms.items()
        if form.correction or form.rule(*TENSORS[name].whole.indices).terms != TENSORS[name].whole.terms
    }


def apply_forms(equations: Sequence[Definition], forms: Mapping[str, Form], suffix: str = "") -> list[Definition]:
    changed = factorized_blocks(forms)
    rules: dict[Tensor, Rule] = {tensor: form.rule for tensor, form in changed.items()}
    corrections = {}
    for tensor, form in changed.items():
        if form.correction:
            corrections[tensor] = Tensor(f"δ{tensor.name}", tensor.spaces)
            rules[corrections[tensor]] = form.correction
    return substitute(linearize(equations, corrections), rules, suffix=suffix)


def factor_tensors(name: str, form: Form) -> list[Tensor]:
    """The inputs that a block's form is made of."""
    values = [rule(*TENSORS[name].whole.indices) for rule in (form.rule, form.correction) if rule]
    used = (factor.tensor for value in values for term in value.terms for factor in term.factors)
    tensors = [tensor for tensor in dependencies(used) if type(tensor) is Tensor]
    if len({tensor.name for tensor in tensors}) < len(tensors):
        raise InputError(f"the form of {name} has two tensors with one name, so a fit could not tell them apart")
    return tensors
