"""The auxiliary basis that integrals are fitted in, and its Coulomb metric."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import df, gto
from pyscf.data import elements

from ..errors import InputError
from .basis import LIBRARY_ERRORS, basis_library, shells_of

SMALLEST_PIVOT = 1e-10
"""Below this, rounding decides whether the metric has a Cholesky factor, and what its last rows are."""


def default_auxbasis(mol: Any, *, for_correlation: bool) -> dict[str, Any]:
    """PySCF's RI or JK-fit basis for each kind of atom: a name, or even-tempered shells where it has none."""
    with basis_library():
        auxbasis = df.make_auxbasis(_silent(mol), mp2fit=for_correlation)
        for label, atom in {mol.atom_symbol(atom): atom for atom in range(mol.natm)}.items():
            if elements.is_ghost_atom(label) and not isinstance(auxbasis.get(label, ""), str):
                # PySCF generates shells by the nuclear charge, which leaves a ghost with s functions alone.
                symbol = elements._std_symbol_without_ghost(label)
                real = gto.Mole(atom=[(symbol, (0, 0, 0))], basis={symbol: shells_of(mol, atom)}, spin=None, verbose=0)
                auxbasis[label] = df.aug_etb(real.build(dump_input=False, parse_arg=False))[symbol]
    return auxbasis


def auxiliary_molecule(mol: Any, auxbasis: Any, warn: Callable[[str], None]) -> Any:
    """The RI (MP2-fit) basis that goes with the orbital basis, unless another one is given."""
    if auxbasis is None:
        auxbasis = default_auxbasis(mol, for_correlation=True)
        if generated := sorted(name for name, basis in auxbasis.items() if not isinstance(basis, str)):
            warn(f"there is no RI basis for {', '.join(generated)}: even-tempered fitting functions are used instead")
    try:
        with basis_library():
            auxmol = df.make_auxmol(_silent(mol), dict(auxbasis) if isinstance(auxbasis, dict) else auxbasis)
    except LIBRARY_ERRORS as error:
        reason = " ".join(str(error).split())
        raise InputError(f"the auxiliary basis {auxbasis!r} is unknown or lacks an element ({reason})") from None
    orbital, fitting = (_functions_by_atom(x) for x in (mol, auxmol))
    if missing := _labels(mol, (orbital > 0) & (fitting == 0)):
        raise InputError(
            f"the auxiliary basis has no functions for {missing}. Name a basis for every element, or add a 'default'."
        )
    if sparse := _labels(mol, fitting <= orbital * (orbital > 1)):
        warn(
            f"the auxiliary basis of {sparse} is no larger than the orbital basis, so it cannot fit products of "
            "orbitals, and the correlation energy may be far off. Choose a larger RI basis with auxbasis."
        )
    return auxmol


def _silent(mol: Any) -> Any:
    return mol.copy(deep=False).set(verbose=0)


def _functions_by_atom(mol: Any) -> np.ndarray:
    return np.bincount(mol._bas[:, gto.ATOM_OF], np.diff(mol.ao_loc), minlength=mol.natm)


def _labels(mol: Any, chosen: np.ndarray) -> str:
    atoms = (atom for atom in np.flatnonzero(chosen) if mol.atom_nshells(atom))
    return ", ".join(dict.fromkeys(map(mol.atom_symbol, atoms)))


class Metric:
    """(P|Q) to the power -½, which turns three-centre integrals into J. A calculation makes it once.

    It is the inverse Cholesky factor or, if there is none, made of the eigenvectors that are not dependent.
    """

    def __init__(self, auxmol: Any):
        coulomb = auxmol.intor("int2c2e", hermi=1)
        try:
            factor = scipy.linalg.cholesky(coulomb, lower=True)
        except np.linalg.LinAlgError:
            values, vectors = scipy.linalg.eigh(coulomb)
            independent = values > df.incore.LINEAR_DEP_THR
            self.inverse_root = (vectors[:, independent] / np.sqrt(values[independent])).T
            self._triangular = self.is_reproducible = False
        else:
            self.is_reproducible = bool(factor.diagonal().min() ** 2 > SMALLEST_PIVOT)
            """Whether every machine and thread count gets the same rows Q."""
            self.inverse_root = scipy.linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
            self._triangular = True

    def __len__(self) -> int:
        return len(self.inverse_root)

    def fit(self, three_centre: np.ndarray) -> np.ndarray:
        """J[Q,x] from a C-ordered (P|x), which is overwritten."""
        if not self._triangular:
            return self.inverse_root @ three_centre
        flags = {"side": 1, "lower": 1, "trans_a": 1, "overwrite_b": 1}
        return scipy.linalg.blas.dtrmm(1.0, self.inverse_root, three_centre.T, **flags).T
