"""The converged doubles in factored form: the paper's step 6, which no solver here needs."""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np

from ..algebra import Tensor, define
from ..errors import InputError
from ..executor import Executor
from ..methods.doubles import E_o, E_v, multipliers
from ..networks import J_vv, Jt_vo, doubles_source, t2_eigen
from ..networks.correction import Jt1_0
from ..networks.spaces import a, alpha, auxiliary, c, i, k, quadrature
from ..optimizer import optimize
from ..solvers.lowlevel import Environment
from ..stages.system import System

_BLOCK = auxiliary.subspace("X_B", "Q")
_OCCUPIED, _VIRTUAL = Tensor("E_o", E_o.spaces), Tensor("E_v", E_v.spaces)  # not symmetric, once rotated on one side


class DoublesFactors:
    """In the orbitals of `mo_coeff`, with everything that is not on the left summed:

    t2[i,j,a,b] = occupied[α,i,I] occupied[α,j,J] virtual[α,a,A] virtual[α,b,B] multipliers[I,J,A,B]
                  - Y[Q,α,a,i] Y[Q,α,b,j]
    """

    def __init__(self, system: System, environment: Environment, rotations: list[np.ndarray]):
        model = system.plans.model
        dressed = model.equations[Jt_vo]
        is_square = [[x.tensor for x in term.factors] for term in model.equations[doubles_source].terms] == [
            [dressed] * 2
        ]
        is_stock = is_square and model.equations[t2_eigen] is t2_eigen and not model.pair_forms
        if not is_stock or any(form.correction for form in model.forms.values()):
            raise InputError(
                "the doubles have no factor Y when their source or their formula is replaced, or has a correction or "
                "a four-index form"
            )
        exponentials = environment.arrays
        rotated = [rotation @ exponentials[x] for rotation, x in zip(rotations, (E_o, E_v), strict=True)]
        self._sizes = {**model.sizes, quadrature: len(exponentials[E_o])}
        self._arrays: dict[Any, Any] = {
            **system.arrays,
            **environment.arrays,
            _OCCUPIED: rotated[0],
            _VIRTUAL: rotated[1],
        }
        Q = _BLOCK.index("Q")
        (factored,) = model.on_factors("environment", [dressed])
        self._Y = define("Y", [Q, alpha, a, i], _VIRTUAL[alpha, a, c] * factored[Q, c, k] * _OCCUPIED[alpha, i, k])
        self._rows = [J_vv[Q, a, c], Jt1_0[Q, k, a]]
        self.occupied, self.virtual = (x[:, :, part] for x, part in zip(rotated, system.fragment_block, strict=True))
        self.multipliers = environment.arrays[multipliers]

    def blocks(self, size: int = 64) -> Iterator[tuple[slice, np.ndarray]]:
        """Ranges of Q, each with its block of Y[Q,α,a,i]."""
        if not isinstance(size, Integral) or size < 1:
            raise InputError(f"the size of a block must be a positive whole number, not {size!r}")
        for start in range(0, self._sizes[auxiliary], size):
            span = range(self._sizes[auxiliary])[start : start + size]
            plan = optimize(
                self._Y, sizes={**self._sizes, _BLOCK: span}, objective="scaling", repeats=1, blocks=self._rows
            )
            rows = {x: self._read(x.tensor, span) for x in self._rows if x in plan.inputs.values()}
            yield slice(span.start, span.stop), Executor(plan, check=False).run(self._arrays | rows)[0]

    def _read(self, tensor: Tensor, span: range) -> np.ndarray:
        source = self._arrays[tensor]
        return source[span.start : span.stop] if isinstance(source, np.ndarray) else source.rows(span)
