"""The passes that make up for the error of factorized blocks, and the error that is left between them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..algebra import Definition, Tensor
from ..algebra.definitions import dependencies
from ..chemistry.direct import DirectIntegrals
from ..factorizations.validation import energy_error
from ..methods.amplitudes import Amplitudes
from ..methods.formulator import together
from ..methods.method import Method, When
from ..sides import without_spin

SINGLES_ERROR = 0.4
"""Uncorrected, the singles' relative error is about this times the fit's."""


class Correction:
    """The state of the exact correction during a run. `errors` has the relative error of each block's fit."""

    def __init__(
        self,
        method: Method,
        integrals: DirectIntegrals,
        orbitals: Mapping[str, np.ndarray],
        errors: Mapping[str, float],
    ):
        assert method.correction
        self.blocks = [name for name in method.correction.blocks if name in errors]
        self.passes = 0
        self.stages = [stage.name for stage in method.stages if stage.when is When.CORRECTION]
        """An exact pass takes the outputs of these stages."""
        self.is_complete = _reaches_every_use(method, self.blocks)
        self._products = method.correction
        self._integrals = integrals
        self._orbitals = orbitals
        self._fit_error = max(errors[name] for name in self.blocks)
        self._uncorrected = energy_error(without_spin(self.blocks[0]), self._fit_error, integrals.mol)
        self._singles = Amplitudes()

    def errors(self, singles: Amplitudes) -> tuple[float, float]:
        """Return what another pass at these singles would take away from their own error, and from the energy's."""
        change = (singles - self._singles).norm()
        return SINGLES_ERROR * self._fit_error * change, self._uncorrected * change / max(singles.norm(), 1e-4)

    def energy_error(self, singles: Amplitudes) -> float:
        """Return the whole error that the factors leave in the energy."""
        return self.errors(singles)[1] if self.is_complete else self._uncorrected

    def refresh(self, arrays: dict[Any, Any], singles: Amplitudes, at: Mapping[Tensor, Any], precision: int) -> None:
        """Run one pass over the integrals, whose results take the place of the last one's in `arrays`."""
        for tensor in self._products.constants:
            del arrays[tensor]
        arrays |= self._products.arrays(self._integrals, self._orbitals, at, f"f{precision}")
        self._singles = singles.map(np.copy)
        self.passes += 1


def _reaches_every_use(method: Method, blocks: Sequence[str]) -> bool:
    """Return whether a pass corrects every use of the blocks in the low level. A user's equations may have others."""
    products = method.correction
    assert products
    low_level = [*(x.low_level for x in method.singles.values()), *(x.source for x in method.doubles.values())]
    (equations,) = together(products.rewrite, dict(enumerate([*method.fock.values(), *low_level])))
    definitions = (x for x in dependencies(equations.values()) if isinstance(x, Definition))
    readers = (x for x in definitions if any(method.integrals[name] in x.operands for name in blocks))
    return all(set(reader.operands) & set(products.constants) for reader in readers)
