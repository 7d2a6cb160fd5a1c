"""The determinant that a calculation starts from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..sides import channel_of
from .orbitals.matching import signature


@dataclass(frozen=True, eq=False)
class Reference:
    """A molecule with its two basis sets, and the orbitals, the Fock matrix and the energy of its mean field."""

    mol: Any
    auxmol: Any
    mo_coeff: np.ndarray
    occupations: np.ndarray
    fock: np.ndarray
    """Like the orbitals and their occupations, the Fock matrix in the basis functions is given for each channel."""
    energy: float
    frozen: Any
    """These columns of `mo_coeff` are not correlated. They are given as PySCF takes them."""
    mf: Any
    """This is the user's mean field. A tile has none, so that it can be sent to a worker."""

    @property
    def is_open(self) -> bool:
        return len(self.mo_coeff) > 1

    @cached_property
    def signature(self) -> np.ndarray:
        """Numbers that tell this geometry and these two basis sets from others."""
        return signature(self.mol, self.auxmol)

    def fock_block(self, block: str, coefficients: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return a block such as "ov" in some orbitals, whose coefficients are given under the keys of their sides."""
        left, right = (coefficients[key] for key in block)
        return left.T @ self.fock[channel_of(block)] @ right
