"""The converged doubles in factored form: the paper's step 6, which no solver here needs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from ..algebra import Space, Tensor, define
from ..algebra.spaces import fresh_indices
from ..errors import InputError
from ..executor import Executor
from ..optimizer import optimize
from .doubles import has_plain_denominators
from .formulator import Formulator
from .fragments import Fragments


class DoublesFactors:
    """The factors of the doubles in the orbitals of `mo_coeff`. Every index that is not on the left is summed:

    t2[i,j,a,b] = occupied[α,i,I] occupied[α,j,J] virtual[α,a,A] virtual[α,b,B] multipliers[I,J,A,B]
                  - Y[Q,α,a,i] Y[Q,α,b,j]
    """

    def __init__(
        self,
        model: Formulator,
        fragments: Fragments,
        sizes: Mapping[Space, int],
        arrays: Mapping[Any, Any],
        rotations: Mapping[Space, np.ndarray],
    ):
        if len((method := model.method).channels) > 1:
            raise InputError("the factor Y is that of a closed shell's doubles. For an open shell, read t2.")
        ((name, doubles),) = method.doubles.items()
        (occupied, virtual) = method.sides.values()
        (i, j, a, b) = doubles.source.indices
        first = doubles.source.terms[0].factors[0]
        is_square = first.indices[1:] == (a, i) and doubles.source.terms == (first * first.renamed({a: b, i: j})).terms
        is_plain = is_square and has_plain_denominators(method) and not model.forms.pairs
        if not is_plain or any(form.correction for form in model.forms.single.values()):
            raise InputError(
                "the doubles have no factor Y when their source or their formula is replaced, or has a correction or "
                "a four-index form"
            )
        E_o, E_v = (Tensor(x.exponentials.name, [method.quadrature, x.other, x.whole]) for x in (occupied, virtual))
        rotated = [rotations[side.whole] @ arrays[side.exponentials] for side in (occupied, virtual)]
        self._arrays: dict[Any, Any] = {**arrays, E_o: rotated[0], E_v: rotated[1]}
        self._sizes = {**sizes, **{side.other: len(rotations[side.whole]) for side in (occupied, virtual)}}
        self._block = method.auxiliary.subspace("X_B", "Q")
        Q, alpha, m, e = fresh_indices([self._block, method.quadrature, occupied.other, virtual.other])
        factor = model.on_factors("environment", {name: first.tensor})[0][name]
        self._Y = define("Y", [Q, alpha, e, m], E_v[alpha, e, b] * factor[Q, b, j] * E_o[alpha, m, j])
        self._rows = [x.at((Q, *x.whole.indices[1:])) for x in model.three_index]
        self.occupied = rotated[0][:, :, : fragments.total[occupied]]
        self.virtual = rotated[1][:, :, : fragments.total[virtual]]
        self.multipliers = fragments.side_by_side(arrays[method.multipliers[name]], doubles.tensor.spaces)

    def blocks(self, size: int = 64) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield ranges of Q, each with its block of Y[Q,α,a,i]."""
        if not isinstance(size, Integral) or size < 1:
            raise InputError(f"the size of a block must be a positive whole number, not {size!r}")
        auxiliary = range(self._sizes[self._block.root])
        for start in auxiliary[::size]:
            span = auxiliary[start : start + size]
            plan = optimize(
                self._Y, sizes={**self._sizes, self._block: span}, objective="scaling", repeats=1, blocks=self._rows
            )
            rows = {x: self._read(x.tensor, span) for x in self._rows if x in plan.inputs.values()}
            yield slice(span.start, span.stop), Executor(plan, check=False).run(self._arrays | rows)[0]

    def _read(self, tensor: Tensor, span: range) -> np.ndarray:
        source = self._arrays[tensor]
        return source[span.start : span.stop] if isinstance(source, np.ndarray) else source.rows(span)
