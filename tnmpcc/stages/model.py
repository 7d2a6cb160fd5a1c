"""A calculation as the optimizer sees it: sizes, equations and the forms of the integrals, but no numbers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, prod
from numbers import Integral
from typing import Any

from ..algebra import Definition, Space, Tensor
from ..errors import InputError
from ..factorizations import Block, Factorization, Form
from ..factorizations.rewriting import factor_tensors, factorized_blocks
from ..networks import J_oo, J_ov, f_oo, f_ov, f_vv
from ..networks.fragment import HAMILTONIAN
from ..networks.spaces import auxiliary, fragment_occupied, fragment_virtual, occupied, quadrature, virtual
from ..optimizer.plan import DOUBLE
from ..optimizer.problem import Objective
from .equations import working_equations

DIIS_SPACE = 10
"""How many steps each solver remembers."""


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
        ranks = {space: size for form in forms.values() for space, size in form.sizes.items()}
        return cls({**sizes, **ranks}, forms, working_equations(equations), objective, doubles)

    @cached_property
    def factors(self) -> dict[str, list[Tensor]]:
        """The tensors that each block's form is made of."""
        return {name: factor_tensors(name, form) for name, form in self.forms.items()}

    @property
    def factorized(self) -> list[Tensor]:
        """The blocks of J that the environment sees as factors."""
        return list(factorized_blocks(self.forms))

    @property
    def constants(self) -> list[Tensor]:
        """What the environment and the fragment read in every iteration, apart from the fragment's rows of J_vv."""
        factors = (tensor for tensors in self.factors.values() for tensor in tensors)
        return list(dict.fromkeys([f_oo, f_ov, f_vv, J_oo, J_ov, *factors]))

    def resized(self, sizes: Mapping[Space, int]) -> Model:
        return replace(self, sizes={**self.sizes, **sizes})

    def on_workers(self, workers: int, worker_bytes: float = inf) -> Model:
        if not isinstance(workers, Integral) or workers < 1:
            raise InputError(f"workers must be a positive whole number, not {workers!r}")
        return replace(self, workers=int(workers), worker_bytes=worker_bytes)

    def bytes(self, *spaces: Space) -> int:
        return DOUBLE * prod(self.sizes[space] for space in spaces)

    @property
    def solver_bytes(self) -> int:
        """Amplitudes with their DIIS histories, the Fock blocks' functions, and the fragment's Hamiltonian."""
        amplitudes = self.bytes(occupied, virtual) + self.bytes(*[fragment_occupied, fragment_virtual] * 2)
        matrices = self.bytes(occupied, occupied) + self.bytes(virtual, virtual)
        hamiltonian = sum(self.bytes(*tensor.spaces) for tensor in HAMILTONIAN.values())
        return (4 * DIIS_SPACE + 14) * amplitudes + (3 * self.sizes[quadrature] + 10) * matrices + 2 * hamiltonian

    @property
    def setup_bytes(self) -> int:
        """The least that integrals and fits need, for their metric and Gram matrices."""
        ranks = (space for form in self.forms.values() for space in form.sizes)
        return 5 * max(self.bytes(space, space) for space in (auxiliary, *ranks))
