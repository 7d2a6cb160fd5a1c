"""A method's equations as one calculation sees them: on the integrals' factors, and with doubles in closed form."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from ..algebra import Definition, Rule, Tensor, substitute
from ..factorizations.rewriting import Forms
from ..networks.doubles import padded
from .doubles import FORMS, has_plain_denominators, solved
from .method import Formulations, Method, Phases, When

Equations = Mapping[Any, Tensor]


def together(rewrite: Callable[[list[Definition]], Sequence[Definition]], *groups: Equations) -> list[dict]:
    """Several groups of equations, rewritten in one go, so that they still share their intermediates."""
    tensors: list = [x for group in groups for x in group.values()]
    rewritten = iter(rewrite(substitute(tensors, {})))  # which gives a plain tensor a definition
    return [dict(zip(group, itertools.islice(rewritten, len(group)), strict=True)) for group in groups]


@dataclass(frozen=True)
class Formulator:
    """A method with the choices that change its equations. Each stage gets its outputs from one."""

    method: Method
    forms: Forms
    factor_stages: frozenset[str] = frozenset(["environment"])
    doubles: str = "auto"
    """The doubles have this form, unless each stage is to take the cheaper."""
    is_local: bool = False
    has_domain: bool = False
    is_short_of_memory: bool = False
    """Whether a stage on its own orbitals should do without the integrals that have three virtual indices."""

    @property
    def occasions(self) -> tuple[When, ...]:
        """The occasions whose stages the calculation's iterations and its energy need."""
        if not self.is_local:
            return When.ALWAYS, When.WHOLE_ENERGY
        if self.has_domain:
            return When.ALWAYS, When.LOCAL_ENERGY
        return When.ALWAYS, When.LOCAL_ENERGY, When.LOCAL_WITHOUT_DOMAIN

    @cached_property
    def is_corrected(self) -> bool:
        """Whether passes over the AO integrals make up for the error of the factors."""
        correction = self.method.correction
        forms = self.forms
        if not correction or "environment" not in self.factor_stages or forms.pairs:
            return False
        own = [form for name in correction.blocks if (form := forms.factorized.get(forms.tensors[name]))]
        return any(len(forms.factorized) == len(own) if form.exact is None else form.exact for form in own)

    @cached_property
    def constants(self) -> list[Tensor]:
        """The arrays that the iterations keep, apart from the fragments' rows of the largest integrals."""
        method = self.method
        forms = self.forms
        spared = method.virtual_pairs if "environment" in self.factor_stages else []
        exact = [tensor for tensor in method.integrals.values() if tensor not in spared]
        factors = (tensor for tensors in forms.factors.values() for tensor in tensors)
        corrections = method.correction.constants if method.correction and self.is_corrected else ()
        own = [*method.inputs, *(channel.occupied.projector for channel in method.channels if self.is_local)]
        return list(dict.fromkeys([*method.fock_blocks.values(), *exact, *factors, *corrections, *own]))

    @property
    def factors(self) -> list[Tensor]:
        """The constants that the forms have brought in."""
        return [x for tensors in self.forms.factors.values() for x in tensors if x not in self.method.bare]

    @property
    def three_index(self) -> list[Tensor]:
        """The constants that have the integrals' precision, and that workers share out."""
        corrections = self.method.correction.constants if self.method.correction else ()
        return [*self.method.integrals.values(), *(tensor for tensor in corrections if len(tensor.spaces) == 3)]

    @property
    def keeps_virtual_pairs(self) -> bool:
        """Whether the largest integrals are needed in every iteration."""
        return any(tensor in self.constants for tensor in self.method.virtual_pairs)

    def on_factors(self, stage: str, *groups: Equations, suffix: str = "") -> list[dict]:
        """Return the equations on the integrals that a stage sees."""

        def rewrite(equations: list[Definition]) -> list[Definition]:
            if stage not in self.factor_stages:
                return equations
            if self.method.correction and self.is_corrected:
                equations = self.method.correction.rewrite(equations)
            return self.forms.applied(equations, suffix)

        return together(rewrite, *groups)

    def in_each_form(self, usual: str, phases: Callable[[str], Phases]) -> Formulations:
        """Return a stage in each form of the doubles that it may use."""
        forms = dict.fromkeys([usual, *FORMS]) if self.doubles == "auto" else [self.doubles]
        return {form: phases(form) for form in (forms if has_plain_denominators(self.method) else ["denominators"])}

    @property
    def sources(self) -> dict[str, Definition]:
        """The sources of the doubles. Where one reads the fragments' doubles, those are an input."""
        method = self.method
        rules: dict[Tensor, Rule] = {method.tensors[name]: partial(padded, held) for name, held in method.held.items()}
        sources = substitute([block.source for block in method.doubles.values()], rules)
        return dict(zip(method.doubles, sources, strict=True))

    def closed_doubles(self, form: str, sources: Equations, *, held: bool = True) -> dict[str, Definition]:
        return {name: solved(self.method, name, form, source=source, held=held) for name, source in sources.items()}

    def with_doubles(self, doubles: Equations, *groups: Equations) -> list[dict]:
        rules = {self.method.tensors[name]: formula for name, formula in doubles.items()}
        return together(lambda equations: substitute(equations, rules), *groups)

    def on_all_amplitudes(self, *groups: Equations, fragment_blocks: bool = False, held: bool = True) -> Formulations:
        """Return a stage of one phase, with the doubles that the environment gives, on whatever integrals that sees."""
        (sources,) = self.on_factors("environment", self.sources, suffix="_env")

        def phases(form: str) -> Phases:
            outputs = self.with_doubles(self.closed_doubles(form, sources, held=held), *groups)
            return [list(map(self.fragment_blocks, outputs)) if fragment_blocks else outputs]

        return self.in_each_form("denominators", phases)

    def fragment_blocks(self, equations: Mapping[Any, Any]) -> dict:
        return {key: self.method.in_fragments(equation) for key, equation in equations.items()}
