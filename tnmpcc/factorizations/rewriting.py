"""Forms applied to equations."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence

from ..algebra import Definition, Expression, Index, Rule, Space, Tensor, substitute
from ..algebra.definitions import dependencies, from_rule, inline
from ..algebra.expressions import Term
from ..algebra.linearization import linearize
from ..errors import EquationError
from ..networks.spaces import auxiliary, occupied
from .blocks import TENSORS
from .protocol import Form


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


def pair_key(indices: Sequence[Index]) -> str:
    """Such as "ov|vv", for the four indices of (pq|rs)."""
    p, q, r, s = ("o" if index.space.root is occupied else "v" for index in indices)
    return f"{p}{q}|{r}{s}"


def rules_of(forms: Mapping[str, Form], pair_forms: Mapping[str, Form] | None = None) -> dict[str, Definition]:
    """Each rule as a definition: by its block's name, with a δ for a correction, or by its `pair_key`."""
    rules: dict[str, Definition] = {}

    def add(key: str, spaces: Sequence[Space], rule: Callable[..., Expression]) -> None:
        try:
            rules[key] = from_rule(f"({key})" if "|" in key else f"J_{key}", spaces, rule)
        except TypeError as error:
            wanted = "p, q, r and s" if "|" in key else "Q, p and q"
            raise EquationError(f"the rule for {key} failed ({error}). It must take the indices {wanted}.") from error

    for name, form in forms.items():
        for key, rule in (name, form.rule), (f"δ{name}", form.correction):
            if rule:
                add(key, TENSORS[name].spaces, rule)
    for names, form in (pair_forms or {}).items():
        for first, second in itertools.combinations_with_replacement(names.split("+"), 2):
            add(f"{first}|{second}", TENSORS[first].spaces[1:] + TENSORS[second].spaces[1:], form.rule)
    return rules


def apply_pair_forms(
    equations: Sequence[Definition], pair_forms: Mapping[str, Form], suffix: str = ""
) -> list[Definition]:
    """The equations with four-index forms for their products J[Q,p,q] J[Q,r,s].

    To bring each such pair into one term, the definitions that carry Q are multiplied out.
    """
    rules, equations = rules_of({}, pair_forms), list(equations)
    for old in reversed(dependencies(equations) if rules else []):
        if isinstance(old, Definition) and auxiliary not in old.spaces:
            terms = [_paired(x, rules, old.indices) for term in old.terms for x in _multiplied_out(term, old.indices)]
            if any(x.tensor in rules.values() for term in terms for x in term.factors):
                equations = substitute(equations, {old: old.with_terms(terms, old.name + suffix)})
    return equations


def _multiplied_out(term: Term, free: Sequence[Index]) -> list[Term]:
    for position, factor in enumerate(term.factors):
        tensor = factor.tensor
        if (
            isinstance(tensor, Definition)
            and auxiliary in tensor.spaces
            and not (tensor.denominator or tensor.function)
        ):
            return [x for part in inline(term, position, tensor, free) for x in _multiplied_out(part, free)]
    return [term]


def _paired(term: Term, rules: Mapping[str, Definition], free: Sequence[Index]) -> Term:
    factors, blocks = list(term.factors), list(TENSORS.values())
    for Q in (index for index in term.indices if index.space is auxiliary and index not in free):
        pair = [factor for factor in factors if Q in factor.indices]
        if len(pair) == 2 and all(factor.tensor in blocks for factor in pair):
            first, second = sorted(pair, key=lambda factor: blocks.index(factor.tensor))
            if rule := rules.get(pair_key(indices := first.indices[1:] + second.indices[1:])):
                factors = [factor for factor in factors if factor not in pair] + [rule.at(indices)]
    return Term(term.coefficient, tuple(factors))


def factor_tensors(name: str, rules: Iterable[Definition]) -> list[Tensor]:
    """The inputs that the rules of one fit are made of."""
    tensors = [tensor for tensor in dependencies(rules) if type(tensor) is Tensor]
    if len({tensor.name for tensor in tensors}) < len(tensors):
        raise EquationError(
            f"the form of {name} has two tensors with one name, so a fit could not tell them apart. Make a tensor "
            "that is shared only once, and give the others names of their own."
        )
    return tensors
