"""The passes that make up for the error of factorized blocks, and the error that is left between them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..algebra import Definition, Tensor
from ..algebra.definitions import dependencies
from ..chemistry.direct import DirectIntegrals
from ..factorizations.validation import energy_error
from ..methods.amplitudes import Amplitudes
from ..methods.formulator import together
from ..methods.method import Method, When

SINGLES_ERROR = 0.4
"""Uncorrected, the singles' relative error is about this times the fit's."""


class Correction:
    def __init__(
        self,
        method: Method,
        integrals: DirectIntegrals,
        orbitals: Mapping[str, np.ndarray],
        errors: Mapping[str, float],
    ):
        assert method.correction
        self._products, self._integrals, self._orbitals = method.correction, integrals, orbitals
        self.blocks, self.passes = [name for name in method.correction.blocks if name in errors], 0
        self.stages = [stage.name for stage in method.stages if stage.when is When.CORRECTION]
        """An exact pass takes the outputs of these stages."""
        self._fit_error, self._singles = max(errors[name] for name in self.blocks), Amplitudes()
        self._uncorrected = energy_error(self.blocks[0].lower(), self._fit_error, integrals.mol)
        low_level = [*(x.low_level for x in method.singles.values()), *(x.source for x in method.doubles.values())]
        (equations,) = together(self._products.rewrite, dict(enumerate([*method.fock.values(), *low_level])))
        readers = (x for x in dependencies(equations.values()) if isinstance(x, Definition))
        readers = (x for x in readers if any(method.integrals[name] in x.operands for name in self.blocks))
        self.is_complete = all(set(x.operands) & set(self._products.constants) for x in readers)

    def errors(self, singles: Amplitudes) -> tuple[float, float]:
        """What another pass at these singles would take away: of their own error, and of the energy's."""
        change = (singles - self._singles).norm()
        return SINGLES_ERROR * self._fit_error * change, self._uncorrected * change / max(singles.norm(), 1e-4)

    def energy_error(self, singles: Amplitudes) -> float:
        """All that the factors leave. Equations of a user's own may meet the block where no pass reaches it."""
        return self.errors(singles)[1] if self.is_complete else self._uncorrected

    def refresh(self, arrays: dict[Any, Any], singles: Amplitudes, at: Mapping[Tensor, Any], precision: int) -> None:
        """One pass over the AO integrals, whose results take the place of the last one's in `arrays`."""
        for tensor in self._products.constants:
            del arrays[tensor]
        arrays |= self._products.arrays(self._integrals, self._orbitals, at, f"f{precision}")
        self._singles, self.passes = singles.map(np.copy), self.passes + 1
