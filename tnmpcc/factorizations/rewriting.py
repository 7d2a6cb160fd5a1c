"""Forms applied to equations."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

from ..algebra import Definition, Expression, Index, Rule, Space, SpinBlocks, Tensor, substitute
from ..algebra.definitions import as_rule, dependencies, from_rule, inline, spaces_in
from ..algebra.expressions import Term
from ..algebra.linearization import linearize
from ..algebra.substitution import moved, rewritten
from ..errors import EquationError
from ..networks.channels import CLOSED_SHELL, Channel
from ..networks.spaces import auxiliary, occupied
from ..sides import channel_of, in_channel, without_spin
from .blocks import Block
from .protocol import Factorization, Form, JointFactorization, groups_of


class OfSpin(NamedTuple):
    """The forms of one spin's blocks, which a factorization has declared as if for a closed shell."""

    forms: Forms
    counterparts: Mapping[Any, Any]
    """A space or tensor of those forms maps to the one that stands for it in the equations, if they differ."""

    def own(self, item: Any) -> Any:
        return self.counterparts.get(item, item)

    def seen(self, values: Mapping[Any, Any]) -> dict[Any, Any]:
        """Return arrays or sizes, also under the tensors or spaces of the forms."""
        return {**values, **{item: values[own] for item, own in self.counterparts.items() if own in values}}


@dataclass(frozen=True)
class Forms:
    """The factorized forms of some blocks of J. A fit goes by the names of its blocks, joined as in "oo+ov+vv"."""

    tensors: Mapping[str, Tensor]
    single: Mapping[str, Form]
    """`tensors` and `single` have each block's exact tensor and its form, under its name."""
    pairs: Mapping[str, Form] = field(default_factory=dict)
    """Each fit that has a four-index form has it here."""
    fits: tuple[str, ...] = ()
    spins: tuple[OfSpin, ...] = ()
    """An open shell has here the forms of each spin, as they were declared."""
    chosen: Mapping[str, Factorization] = field(default_factory=dict)

    @classmethod
    def of(
        cls, channels: Sequence[Channel], sizes: Mapping[Space, int], factorizations: Mapping[str, Factorization]
    ) -> Forms:
        spatial = []
        for channel in channels:
            blocks = {without_spin(name): Block.of(name, tensor, sizes) for name, tensor in channel.integrals.items()}
            spatial.append(
                cls._of_blocks(blocks, {without_spin(name): factorizations[name] for name in channel.integrals})
            )
        if len(channels) == 1:
            return replace(spatial[0], chosen=factorizations)
        (alpha, first), (beta, second) = map(_in_spin, spatial, channels, "ab")
        tensors, single, pairs = ({**getattr(alpha, x), **getattr(beta, x)} for x in ("tensors", "single", "pairs"))
        return cls(tensors, single, pairs, alpha.fits + beta.fits, (first, second), factorizations)

    @classmethod
    def _of_blocks(cls, blocks: Mapping[str, Block], factorizations: Mapping[str, Factorization]) -> Forms:
        single = {name: factorization.form(blocks[name]) for name, factorization in factorizations.items()}
        groups = groups_of(factorizations)
        pairs = {}
        for fit, one in groups.items():
            if isinstance(one, JointFactorization):
                pairs[fit] = one.four_index_form({name: blocks[name] for name in fit.split("+")})
        return cls(CLOSED_SHELL.integrals, single, {fit: form for fit, form in pairs.items() if form}, tuple(groups))

    def as_declared(self, fit: str) -> OfSpin:
        """Return one fit's forms as its factorization gave them, on the spaces of a closed shell."""
        if not self.spins:
            return OfSpin(self.of_fit(fit), {})
        forms, counterparts = self.spins[channel_of(fit)]
        return OfSpin(forms.of_fit(without_spin(fit)), counterparts)

    def of_fit(self, fit: str) -> Forms:
        pairs = {fit: self.pairs[fit]} if fit in self.pairs else {}
        return Forms(self.tensors, {name: self.single[name] for name in fit.split("+")}, pairs, (fit,))

    @property
    def sizes(self) -> dict[Space, int]:
        """The sizes of the spaces that the forms bring in, such as ranks."""
        return {x: size for form in (*self.single.values(), *self.pairs.values()) for x, size in form.sizes.items()}

    @cached_property
    def factorized(self) -> dict[Tensor, Form]:
        """The blocks that their forms really change."""
        forms = {self.tensors[name]: form for name, form in self.single.items()}
        return {x: y for x, y in forms.items() if y.correction or y.rule(*x.whole.indices).terms != x.whole.terms}

    @cached_property
    def factors(self) -> dict[str, list[Tensor]]:
        """The inputs that each fit's forms are made of."""
        return {fit: _factor_tensors(fit, self.of_fit(fit).rules.values()) for fit in self.fits}

    @property
    def rules(self) -> dict[str, Definition]:
        """Each rule as a definition: by its block's name, with a δ for a correction, or by its `pair_key`."""
        rules = {}
        for name, form in self.single.items():
            for key, rule in (name, form.rule), (f"δ{name}", form.correction):
                if rule:
                    rules[key] = _definition(key, self.tensors[name].spaces, rule)
        return rules | self.pair_rules

    @property
    def pair_rules(self) -> dict[str, Definition]:
        rules = {}
        for fit, form in self.pairs.items():
            for first, second in itertools.combinations_with_replacement(fit.split("+"), 2):
                spaces = self.tensors[first].spaces[1:] + self.tensors[second].spaces[1:]
                rules[f"{first}|{second}"] = _definition(f"{first}|{second}", spaces, form.rule)
        return rules

    def applied(self, equations: Sequence[Definition], suffix: str = "") -> list[Definition]:
        """Return the equations on the factors. The names of those that change get the suffix."""
        return self.singly_applied(self._applied_to_pairs(equations, suffix), suffix)

    def singly_applied(self, equations: Sequence[Definition], suffix: str = "") -> list[Definition]:
        """Return the equations with each block's own form in place of the block, and without the four-index forms."""
        rules: dict[Tensor, Rule] = {tensor: form.rule for tensor, form in self.factorized.items()}
        corrections = {}
        for tensor, form in self.factorized.items():
            if form.correction:
                corrections[tensor] = Tensor(f"δ{tensor.name}", tensor.spaces)
                rules[corrections[tensor]] = form.correction
        return substitute(linearize(equations, corrections), rules, suffix=suffix)

    def _applied_to_pairs(self, equations: Sequence[Definition], suffix: str) -> list[Definition]:
        """Return the equations with the four-index forms in place.

        To bring each product J[Q,p,q] J[Q,r,s] into one term, the definitions that carry Q are multiplied out.
        """
        rules = self.pair_rules
        blocks = {tensor: name for name, tensor in self.tensors.items()}

        def with_pairs(old: Definition) -> Definition | None:
            if auxiliary in old.spaces:
                return None
            terms = [x for term in old.terms for x in _multiplied_out(term, old.indices)]
            terms = [_paired(term, blocks, rules, old.indices) for term in terms]
            has_pairs = any(x.tensor in rules.values() for term in terms for x in term.factors)
            return old.with_terms(terms, old.name + suffix) if has_pairs else None

        return rewritten(equations, with_pairs) if rules else list(equations)


def _in_spin(forms: Forms, channel: Channel, spin: str) -> tuple[Forms, OfSpin]:
    """Return a closed shell's forms on one spin's orbitals.

    Ranks and factors get twins, since each spin has its own fit.
    """
    rules = forms.rules
    key = partial(in_channel, channel=channel_of(channel.occupied.key))
    spaces = dict(zip(CLOSED_SHELL.spaces, channel.spaces, strict=True))
    ranks = [x for x in (*spaces_in(rules.values()), *forms.sizes) if not (x.root.home or x in spaces)]
    twins = SpinBlocks({space.root for space in ranks}, {})
    spaces |= {space: twins.space(space, spin) for space in ranks}
    new = moved(rules.values(), spaces, dict(zip(CLOSED_SHELL.tensors, channel.tensors, strict=True)), f"_{spin}")
    by_spaces = {new[rule].spaces: as_rule(new[rule]) for name, rule in rules.items() if "|" in name}

    def form(old: Form, rule: Callable[..., Expression], correction: Definition | None = None) -> Form:
        sizes = {spaces.get(space, space): size for space, size in old.sizes.items()}
        return Form(rule, sizes, as_rule(new[correction]) if correction else None, old.exact)

    def pair_rule(*indices: Index) -> Expression:
        return by_spaces[tuple(index.space.root for index in indices)](*indices)

    single = {key(x): form(old, as_rule(new[rules[x]]), rules.get(f"δ{x}")) for x, old in forms.single.items()}
    pairs = {key(fit): form(old, pair_rule) for fit, old in forms.pairs.items()}
    return Forms(channel.integrals, single, pairs, tuple(map(key, forms.fits))), OfSpin(forms, {**spaces, **new})


def pair_key(indices: Sequence[Index]) -> str:
    """Return a key such as "ov|vv" for the four indices of (pq|rs)."""
    p, q, r, s = ("o" if index.space.root is occupied else "v" for index in indices)
    return f"{p}{q}|{r}{s}"


def _definition(key: str, spaces: Sequence[Space], rule: Callable[..., Expression]) -> Definition:
    try:
        return from_rule(f"({key})" if "|" in key else f"J_{key}", spaces, rule)
    except TypeError as error:
        wanted = "p, q, r and s" if "|" in key else "Q, p and q"
        raise EquationError(f"the rule for {key} failed ({error}). It must take the indices {wanted}.") from error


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


def _paired(term: Term, blocks: Mapping[Tensor, str], rules: Mapping[str, Definition], free: Sequence[Index]) -> Term:
    factors = list(term.factors)
    for Q in (index for index in term.indices if index.space is auxiliary and index not in free):
        pair = [factor for factor in factors if Q in factor.indices]
        if len(pair) == 2 and all(factor.tensor in blocks for factor in pair):
            first, second = sorted(pair, key=lambda factor: blocks[factor.tensor])
            if rule := rules.get(f"{blocks[first.tensor]}|{blocks[second.tensor]}"):
                factors = [x for x in factors if x not in pair] + [rule.at(first.indices[1:] + second.indices[1:])]
    return Term(term.coefficient, tuple(factors))


def _factor_tensors(name: str, rules: Iterable[Definition]) -> list[Tensor]:
    tensors = [tensor for tensor in dependencies(rules) if type(tensor) is Tensor]
    if len({tensor.name for tensor in tensors}) < len(tensors):
        raise EquationError(
            f"the form of {name} has two tensors with one name, so a fit could not tell them apart. Make a tensor "
            "that is shared only once, and give the others names of their own."
        )
    return tensors
