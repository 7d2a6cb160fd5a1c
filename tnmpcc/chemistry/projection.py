"""The same mean field in a larger basis, and the orbitals that it starts from there."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from pyscf import df, gto

from ..errors import InputError
from . import meanfield
from .auxiliary import default_auxbasis
from .copying import independent_copy

DEPENDENT = 1e-8
"""Combinations of basis functions with a smaller norm than this are left out of the projected orbitals."""


class Determinant(NamedTuple):
    """The orbitals of a solved mean field, without its integrals. They are in the forms that PySCF gives them."""

    mol: Any
    mo_coeff: np.ndarray
    mo_occ: np.ndarray

    @classmethod
    def of(cls, mf: Any) -> Determinant:
        return cls(mf.mol, np.asarray(mf.mo_coeff), np.asarray(mf.mo_occ))

    def projected(self, mol: Any) -> Determinant:
        """Return orthonormal orbitals in another basis, whose occupied ones are the nearest to these."""
        norms, vectors = np.linalg.eigh(mol.intor_symmetric("int1e_ovlp"))
        orthonormal = vectors[:, norms > DEPENDENT] / np.sqrt(norms[norms > DEPENDENT])
        across = orthonormal.T @ gto.intor_cross("int1e_ovlp", mol, self.mol)
        orbitals = []
        occupations = []
        for columns, filled in zip(np.array(self.mo_coeff, ndmin=3), np.atleast_2d(self.mo_occ), strict=True):
            fullest_first = np.argsort(-filled, kind="stable")[: np.count_nonzero(filled)]
            completed = np.linalg.qr(across @ columns[:, fullest_first], mode="complete").Q
            orbitals.append(orthonormal @ completed)
            occupations.append(np.pad(filled[fullest_first], (0, len(completed) - len(fullest_first))))
        if self.mo_occ.ndim == 1:
            return Determinant(mol, orbitals[0], occupations[0])
        return Determinant(mol, np.array(orbitals), np.array(occupations))


def in_basis(mf: Any, basis: dict[str, str]) -> Any:
    """Return a mean field of the same kind in another basis. It has not run yet."""
    solved = meanfield.hamiltonian_of(mf)
    for name in (name for name, value in vars(solved).items() if name.startswith("get_") and callable(value)):
        raise InputError(f"mf.{name} was replaced by hand, so this mean field cannot be taken to a larger basis")
    mol = mf.mol.copy().build(dump_input=False, parse_arg=False, basis=basis)
    other = independent_copy(solved)
    meanfield.move(other, mol)
    if isinstance(getattr(other, "with_df", None), df.DF):
        other.with_df.auxbasis = default_auxbasis(mol, for_correlation=False)
    return other
