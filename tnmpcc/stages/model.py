"""A calculation as the optimizer sees it: sizes, equations and the forms of the integrals, but no numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf, prod
from numbers import Integral
from typing import Any

from ..algebra import Definition, Space, Tensor
from ..errors import InputError
from ..factorizations import DF, Block, Factorization, Form
from ..factorizations.blocks import TENSORS
from ..factorizations.cp.factors import RANKS
from ..factorizations.protocol import JointFactorization, groups_of
from ..factorizations.rewriting import apply_forms, apply_pair_forms, factor_tensors, factorized_blocks, rules_of
from ..methods.equations import own_inputs, working_equations
from ..networks import J_oo, J_ov, J_vv, f_oo, f_ov, f_vv
from ..networks.fragment import HAMILTONIAN
from ..networks.spaces import (
    auxiliary,
    bath_occupied,
    bath_virtual,
    fragment_occupied,
    fragment_virtual,
    occupied,
    quadrature,
    virtual,
)
from ..optimizer.plan import DOUBLE, SINGLE
from ..optimizer.problem import Objective
from . import correction

DIIS_SPACE = 10
"""How many steps each solver remembers."""
SINGLE_TOLERANCES = 1e-7, 5e-6
"""The tightest `conv_tol` and `conv_tol_normt` that a run in single precision is trusted with."""
LARGE_FRAGMENT, MANY_SINGLES = 0.2, 150
"""The part of all singles that a large fragment has, and their number, at least."""
LONG_RUN = 1e9
"""In X O² V² or X V_F² V², which set the cost of a downfolding."""


@dataclass(frozen=True)
class Model:
    sizes: Mapping[Space, int]
    forms: Mapping[str, Form]
    equations: Mapping[Tensor, Definition]
    """What stands for each stock equation that the solvers ask for."""
    objective: Objective
    doubles: str
    workers: int = 0
    worker_bytes: float = inf
    entry_bytes: int = DOUBLE
    """Of the integrals, and of the stages that read them."""
    paths: Any = None
    factor_stages: frozenset[str] = frozenset(["environment"])
    pair_forms: Mapping[str, Form] = field(default_factory=dict)
    """Of the four-index integrals, by the blocks that each is for, such as "oo+ov+vv"."""
    fits: tuple[str, ...] = tuple(TENSORS)
    """The blocks of each fit, in the same way."""

    @classmethod
    def of(
        cls,
        sizes: Mapping[Space, int],
        factorizations: Mapping[str, Factorization],
        objective: Objective = "time",
        doubles: str = "auto",
        equations: Any = None,
    ) -> Model:
        forms = {name: factorization.form(Block.of(name, sizes)) for name, factorization in factorizations.items()}
        groups, pair_forms = groups_of(factorizations), {}
        for names, one in groups.items():
            blocks = {name: Block.of(name, sizes) for name in names.split("+")}
            if isinstance(one, JointFactorization) and (form := one.four_index_form(blocks)):
                pair_forms[names] = form
        ranks = {space: size for form in (*forms.values(), *pair_forms.values()) for space, size in form.sizes.items()}
        model = cls({**sizes, **ranks}, forms, working_equations(equations), objective, doubles)
        return replace(model, pair_forms=pair_forms, fits=tuple(groups))

    def forms_of(self, fit: str) -> tuple[dict[str, Form], dict[str, Form]]:
        """The three-index forms of one fit, and its four-index one."""
        return {name: self.forms[name] for name in fit.split("+")}, {
            x: y for x, y in self.pair_forms.items() if x == fit
        }

    @cached_property
    def factors(self) -> dict[str, list[Tensor]]:
        """The tensors that each fit's forms are made of."""
        return {fit: factor_tensors(fit, rules_of(*self.forms_of(fit)).values()) for fit in self.fits}

    @cached_property
    def inputs(self) -> tuple[Tensor, ...]:
        """The user's own."""
        return own_inputs(self.equations.values())

    @property
    def factorized(self) -> list[Tensor]:
        """The blocks of J that the environment sees as factors."""
        return list(factorized_blocks(self.forms))

    @cached_property
    def is_corrected(self) -> bool:
        """Whether passes over the AO integrals make up for the error of J_vv's factors."""
        exact = self.forms["vv"].exact
        is_wanted = self.factorized == [J_vv] if exact is None else exact
        return is_wanted and J_vv in self.factorized and "environment" in self.factor_stages and not self.pair_forms

    def on_factors(self, stage: str, equations: Sequence[Definition], suffix: str = "") -> list[Definition]:
        """The equations as a stage sees them."""
        if stage not in self.factor_stages:
            return list(equations)
        exact = correction.with_exact_products(equations) if self.is_corrected else equations
        return apply_forms(apply_pair_forms(exact, self.pair_forms, suffix), self.forms, suffix)

    @property
    def constants(self) -> list[Tensor]:
        """What the environment and the fragment read in every iteration, apart from the fragment's rows of J_vv."""
        factors = (tensor for tensors in self.factors.values() for tensor in tensors)
        exact = [J_oo, J_ov, *[J_vv] * ("environment" not in self.factor_stages)]
        return list(
            dict.fromkeys([f_oo, f_ov, f_vv, *exact, *factors, *correction.CONSTANTS * self.is_corrected, *self.inputs])
        )

    def resized(self, sizes: Mapping[Space, int]) -> Model:
        return replace(self, sizes={**self.sizes, **sizes})

    def on_workers(self, workers: int, worker_bytes: float = inf) -> Model:
        if not isinstance(workers, Integral) or workers < 1:
            raise InputError(f"workers must be a positive whole number, not {workers!r}")
        return replace(self, workers=int(workers), worker_bytes=worker_bytes, entry_bytes=DOUBLE)

    def without_bath(self) -> Model:
        return replace(
            self, sizes={x: size for x, size in self.sizes.items() if x not in (bath_occupied, bath_virtual)}
        )

    def in_bath(self) -> Model:
        """The same equations on the exact integrals, with the bath's orbitals as all there are."""
        sizes = {**self.sizes, occupied: self.sizes[bath_occupied], virtual: self.sizes[bath_virtual]}
        forms = {name: DF().form(Block.of(name, sizes)) for name in self.forms}
        return replace(self, sizes=sizes, forms=forms, objective="time", workers=0, pair_forms={}, fits=tuple(forms))

    def for_tolerances(self, conv_tol: float, conv_tol_normt: float) -> Model:
        """In single precision if its noise is far below the tolerances, and the run is long enough to gain.

        The factors of oo and ov, and those of a user's own, may rely on cancellations that it would lose.
        """
        pairs = max(self.sizes[occupied], self.sizes[fragment_virtual]) * self.sizes[virtual]
        is_long = self.sizes[auxiliary] * pairs**2 > LONG_RUN
        is_vv_in_cp = self.factorized == [J_vv] and self.forms["vv"].sizes.keys() == {RANKS["vv"]}
        is_stable = not self.pair_forms and (
            not self.factorized or (is_vv_in_cp and self.factor_stages == {"environment"})
        )
        is_loose = conv_tol >= SINGLE_TOLERANCES[0] and conv_tol_normt >= SINGLE_TOLERANCES[1]
        return replace(self, entry_bytes=SINGLE) if is_long and is_stable and is_loose and not self.workers else self

    @property
    def has_large_fragment(self) -> bool:
        """Whether the fragment's own CCSD is a good part of the work."""
        amplitudes = self.bytes(fragment_occupied, fragment_virtual)
        return amplitudes > max(LARGE_FRAGMENT * self.bytes(occupied, virtual), DOUBLE * MANY_SINGLES)

    def stored_bytes(self, *spaces: Space) -> int:
        """Of an array that has the precision of the integrals."""
        return self.bytes(*spaces) // DOUBLE * self.entry_bytes

    def bytes(self, *spaces: Space) -> int:
        return DOUBLE * prod(self.sizes[space] for space in spaces)

    @property
    def solver_bytes(self) -> int:
        """Amplitudes with two DIIS histories, the Fock blocks' functions, and the fragment's Hamiltonian."""
        amplitudes = self.bytes(occupied, virtual) + self.bytes(*[fragment_occupied, fragment_virtual] * 2)
        matrices = self.bytes(occupied, occupied) + self.bytes(virtual, virtual)
        hamiltonian = sum(self.bytes(*tensor.spaces) for tensor in HAMILTONIAN.values())
        arrays = (3 * self.sizes[quadrature] + 10) * matrices + self.is_corrected * self.bytes(auxiliary, auxiliary)
        return (2 * DIIS_SPACE + 14) * amplitudes + arrays + 2 * hamiltonian

    @property
    def setup_bytes(self) -> int:
        """The least that integrals and fits need, for their metric and Gram matrices."""
        ranks = (space for form in (*self.forms.values(), *self.pair_forms.values()) for space in form.sizes)
        matrices = 5 * max(self.bytes(space, space) for space in (auxiliary, *ranks))
        if J_vv in self.constants or self.workers:
            return matrices
        # A direct pass holds its blocks in double precision, before the metric.
        unfitted = self.bytes(auxiliary, occupied, virtual) + self.bytes(auxiliary, fragment_virtual, virtual)
        return max(matrices, unfitted + self.bytes(auxiliary, occupied, occupied) + 30 * self.bytes(virtual, virtual))
