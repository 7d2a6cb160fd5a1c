"""The exact correction of a factorized J_vv: its place in the equations, its passes, and the error that is left."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..algebra import Definition, Index, Tensor, substitute
from ..algebra.definitions import dependencies
from ..algebra.expressions import Term
from ..chemistry.direct import DirectIntegrals
from ..networks import J_vv, X, t1
from ..networks.correction import JX, JX_0, X_0, Jt1, Jt1_0, t1_0

CONSTANTS = t1_0, X_0, Jt1_0, JX_0
SINGLES_ERROR = 0.4
"""Uncorrected, the singles' relative error is about this times the fit's."""


def energy_error(name: str, fit_error: float, mol: Any) -> float:
    """About what uncorrected factors of ov or vv leave in the energy, in Eh, from the runs in the manual."""
    heavy_atoms = max(int((mol.atom_charges() > 2).sum()), 1)
    return heavy_atoms * (4e-4 * fit_error**2 if name == "vv" else 3e-3 * fit_error)


def with_exact_products(equations: Sequence[Definition]) -> list[Definition]:
    """The equations with `Jt1` and `JX` wherever they have those products."""
    equations = list(equations)
    for old in reversed(dependencies(equations)):
        if isinstance(old, Definition) and J_vv in old.operands:
            new = old.with_terms([_with_product(term, old.indices) for term in old.terms])
            equations = substitute(equations, {old: new})
    return equations


def is_complete(equations: Iterable[Definition]) -> bool:
    """Whether these equations meet J_vv in those products alone."""
    definitions = (x for x in dependencies(with_exact_products(list(equations))) if isinstance(x, Definition))
    return all(x in (Jt1, JX) or J_vv not in x.operands for x in definitions)


def _with_product(term: Term, free: Sequence[Index]) -> Term:
    factors = term.factors

    def is_private(index: Index) -> bool:
        return index not in free and not index.space.parent and sum(x.indices.count(index) for x in factors) == 2

    for block in (factor for factor in factors if factor.tensor is J_vv):
        for Q, a, c in (x.indices for x in block.equivalents()):
            for other in factors:
                rest = tuple(x for x in factors if x is not block and x is not other)
                if other.tensor is t1 and other.indices[1] is c and is_private(c):
                    return _with_product(Term(term.coefficient, (*rest, Jt1[Q, other.indices[0], a])), free)
                if other is X[Q] and is_private(Q):
                    return _with_product(Term(term.coefficient, (*rest, JX[a, c])), free)
    return term


@dataclass
class Correction:
    integrals: DirectIntegrals
    virtuals: np.ndarray
    """Their AO coefficients."""
    singles: np.ndarray
    """At which the last pass was made."""
    fit_error: float
    is_complete: bool
    passes: int = 0

    def energy_error(self, singles: np.ndarray) -> float:
        """What the factors leave at these singles."""
        return self._correctable(singles) if self.is_complete else self._uncorrected

    def is_due(self, singles: np.ndarray, conv_tol: float, conv_tol_normt: float) -> bool:
        singles_error = SINGLES_ERROR * self.fit_error * np.linalg.norm(singles - self.singles)
        return bool(singles_error > conv_tol_normt or self._correctable(singles) > conv_tol)

    def constants_at(self, singles: np.ndarray, x: np.ndarray, dtype: Any) -> Mapping[Tensor, Any]:
        """One pass over the AO integrals. `x` is X at these singles."""
        products, coulomb = self.integrals.blocks([(self.virtuals @ singles.T, self.virtuals)], dtype, x)
        self.singles, self.passes = singles.copy(), self.passes + 1
        return {t1_0: self.singles, X_0: x, Jt1_0: products, JX_0: self.virtuals.T @ coulomb @ self.virtuals}

    @property
    def _uncorrected(self) -> float:
        return energy_error("vv", self.fit_error, self.integrals.mol)

    def _correctable(self, singles: np.ndarray) -> float:
        change, norm = (float(np.linalg.norm(x)) for x in (singles - self.singles, singles))
        return self._uncorrected * change / max(norm, 1e-4)
