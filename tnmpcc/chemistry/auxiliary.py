"""The auxiliary basis that integrals are fitted in, and its Coulomb metric."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import df, gto
from pyscf.data import elements
from scipy.linalg import blas

from ..errors import InputError
from ..executor.backends import NUMPY, Backend
from ..executor.copies import copy_on
from ..executor.threads import in_parallel
from .basis import basis_name, element_of, entry_for, has_d_functions, shells_of
from .basis_files import Block, read_basis_file, read_basis_text
from .library import LIBRARY_ERRORS, load_basis, without_polarization

SMALLEST_PIVOT = 1e-10
"""Below this, rounding decides whether the metric has a Cholesky factor, and what its last rows are."""
COLUMNS_AT_ONCE = 512
"""A thread applies the metric to so many columns at a time."""


def default_auxbasis(mol: Any, *, for_correlation: bool) -> dict[str, Any]:
    """PySCF's RI or JK-fit basis for each kind of atom: a name, or even-tempered shells where it has none."""
    kinds = _kinds_of_atoms(mol)
    quiet = _silent(mol)
    if lacking := [label for label, atom in kinds.items() if _lacks_its_default(mol, atom, for_correlation)]:
        # PySCF would warn as it looks. For a basis without a name, it goes straight to even-tempered shells.
        named = {label: basis_name(mol, atom) for label, atom in kinds.items() if label not in lacking}
        quiet.basis = {label: named.get(label) or shells_of(mol, atom) for label, atom in kinds.items()}
    auxbasis = df.make_auxbasis(quiet, mp2fit=for_correlation)
    for label, atom in kinds.items():
        if elements.is_ghost_atom(label) and not isinstance(auxbasis.get(label, ""), str):
            # PySCF generates shells by the nuclear charge, which leaves a ghost with s functions alone.
            symbol = element_of(mol, atom)
            real = gto.Mole(atom=[(symbol, (0, 0, 0))], basis={symbol: shells_of(mol, atom)}, spin=None, verbose=0)
            auxbasis[label] = df.aug_etb(real.build(dump_input=False, parse_arg=False))[symbol]
    return auxbasis


def _lacks_its_default(mol: Any, atom: int, for_correlation: bool) -> bool:
    predefined = getattr(df.addons, "predefined_auxbasis", None)  # the versions without it do not warn
    if predefined is None or not (name := basis_name(mol, atom)):
        return False
    default = predefined(_silent(mol), without_polarization(name), mp2fit=for_correlation)
    return bool(default) and load_basis(default, element_of(mol, atom)) is None


def _kinds_of_atoms(mol: Any) -> dict[str, int]:
    """Return one atom for each label."""
    return {mol.atom_symbol(atom): atom for atom in range(mol.natm)}


def auxiliary_molecule(mol: Any, auxbasis: Any, warn: Callable[[str], None]) -> Any:
    """Return the RI (MP2-fit) basis that goes with the orbital basis, unless another one is given."""
    is_default = auxbasis is None
    if is_default:
        auxbasis = default_auxbasis(mol, for_correlation=True)
        if generated := sorted(name for name, basis in auxbasis.items() if not isinstance(basis, str)):
            warn(f"there is no RI basis for {', '.join(generated)}: even-tempered fitting functions are used instead")
    auxmol = fitting_molecule(mol, auxbasis, warn)
    orbital, fitting = (_functions_by_atom(x) for x in (mol, auxmol))
    if missing := _labels(mol, (orbital > 0) & (fitting == 0)):
        raise InputError(
            f"the auxiliary basis has no functions for {missing}. Name a basis for every element, or add a 'default'."
        )
    if sparse := _labels(mol, fitting <= orbital * (orbital > 1)):
        complaint = (
            f"the auxiliary basis of {sparse} is no larger than the orbital basis, so it cannot fit products of "
            "orbitals. Choose a larger RI basis with auxbasis (--auxbasis)."
        )
        if not is_default:
            raise InputError(complaint)
        warn(complaint)
    return auxmol


def fitting_molecule(mol: Any, auxbasis: Any, warn: Callable[[str], None]) -> Any:
    """Return the molecule of the fitting functions, from any form of `auxbasis` that PySCF takes.

    Files and texts are read here, since PySCF would evaluate them.
    """
    unknown = f"the auxiliary basis {str(auxbasis)[:200]!r} is unknown or lacks"
    blocks: dict[str, Block] = {}

    def resolved(basis: Any, symbol: str) -> Any:
        if isinstance(basis, list | tuple) and any(isinstance(part, str) for part in basis):
            parts = (resolved(part, symbol) for part in basis)
            return [shell for x in parts for shell in (load_basis(x, symbol) if isinstance(x, str) else x)]
        if not isinstance(basis, str | os.PathLike) or basis == "autoaux":
            return basis
        if os.path.isfile(basis) or "\n" in str(basis):
            contents = read_basis_file(str(basis)) if os.path.isfile(basis) else read_basis_text(str(basis))
            if block := contents.block(symbol, for_fitting=True):
                return blocks.setdefault(symbol, block).shells[symbol]
        elif load_basis(str(basis), symbol):
            return basis
        raise InputError(f"{unknown} {symbol}")

    try:
        given = {label: (entry_for(auxbasis, mol, atom), atom) for label, atom in _kinds_of_atoms(mol).items()}
        by_label = {label: resolved(x, element_of(mol, atom)) for label, (x, atom) in given.items() if x is not None}
        auxmol = df.make_auxmol(_silent(mol), by_label)
    except InputError as error:
        raise InputError(f"{error}" if unknown in str(error) else f"the auxiliary basis is unusable: {error}") from None
    except LIBRARY_ERRORS as error:
        raise InputError(f"{unknown} an element ({' '.join(str(error).split())})") from None
    check_shapes(mol, blocks, warn)
    return auxmol


def check_shapes(mol: Any, blocks: Mapping[str, Block], warn: Callable[[str], None]) -> None:
    """Fitting functions are cartesian if the orbital basis is, whatever their file says."""
    said = {shape for symbol, x in blocks.items() if has_d_functions(x.shells[symbol]) for shape in x.shapes}
    if "cartesian" in said and not mol.cart:
        raise InputError(
            "the auxiliary basis file asks for cartesian functions, but the orbital basis is spherical, and both must "
            "be of one kind. Pass --cartesian (cart=True in PySCF), or mark the file as spherical."
        )
    if "spherical" in said and mol.cart:
        warn("the auxiliary basis file asks for spherical functions, but they are cartesian like the orbital basis")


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
        self.size = len(coulomb)
        """An array has this many rows Q. Those beyond the metric's length are zero."""
        self.combinations: np.ndarray | None = None
        """If it was compressed, its rows Q as columns in those that it had before."""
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

    def compressed(self, combinations: np.ndarray) -> Metric:
        """Return the metric for some orthonormal combinations of its rows."""
        metric = copy.copy(self)
        metric.inverse_root = NUMPY.multiply(np.ascontiguousarray(combinations.T), self.inverse_root)
        metric.size = combinations.shape[1]
        metric.combinations = np.pad(combinations, [(0, self.size - len(self)), (0, 0)])
        metric._triangular = metric.is_reproducible = False
        return metric

    def fit(self, three_centre: np.ndarray, backend: Backend = NUMPY) -> Any:
        """Return J[Q,x] as an array of the back end, from (P|x), which may be overwritten."""
        if backend.device:
            return copy_on(backend, self.inverse_root, float) @ backend.put(three_centre, float)
        if self._triangular and three_centre.size:
            # Fortran sees the transpose, so the triangular matrix acts from the right.
            return blas.dtrmm(1.0, self.inverse_root, three_centre.T, side=1, lower=1, trans_a=1, overwrite_b=1).T

        def fit_columns(start: int) -> None:
            columns = three_centre[:, start : start + COLUMNS_AT_ONCE]
            columns[: len(self)] = self.inverse_root @ columns

        in_parallel(fit_columns, range(0, three_centre.shape[1], COLUMNS_AT_ONCE))
        return three_centre[: len(self)]
