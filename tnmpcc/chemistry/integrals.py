"""The density-fitted integrals J[Q,p,q] in the working orbitals."""

from __future__ import annotations

import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyscf import df, lib

from ..errors import InputError
from ..executor import DiskArray

BLOCK_BYTES = 32e6


def auxiliary_molecule(mol: Any, auxbasis: Any, warn: Callable[[str], None]) -> Any:
    """The RI (MP2-fit) basis that goes with the orbital basis, unless another one is given."""
    quiet = mol.copy(deep=False)
    quiet.verbose = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PySCF suggests an online basis library for each missing element
        generated = []
        if auxbasis is None:
            auxbasis = df.make_auxbasis(quiet, mp2fit=True)
            generated = sorted(name for name, basis in auxbasis.items() if not isinstance(basis, str))
        try:
            auxmol = df.make_auxmol(quiet, auxbasis)
        except (RuntimeError, KeyError, ValueError, TypeError) as error:
            reason = " ".join(str(error).split())
            raise InputError(f"the auxiliary basis {auxbasis!r} is unknown or lacks an element ({reason})") from None
    if generated:
        warn(f"there is no RI basis for {', '.join(generated)}: even-tempered fitting functions are used instead")
    return auxmol


def signature(mol: Any, auxmol: Any) -> np.ndarray:
    """The positions, and each shell's atom, angular momentum, exponents and coefficients, in both basis sets."""
    parts = [mol.atom_coords().ravel(), [mol.cart]]
    for basis in (mol, auxmol):
        for shell in range(basis.nbas):
            parts += [[basis.bas_atom(shell), basis.bas_angular(shell)], basis.bas_exp(shell)]
            parts.append(basis.bas_ctr_coeff(shell).ravel())
    return np.concatenate(parts, dtype=float)


class Target(NamedTuple):
    """One block to be filled: `out[Q] = left.T @ J[Q] @ right`."""

    left: np.ndarray
    right: np.ndarray
    out: np.ndarray | DiskArray


def transform(mol: Any, auxmol: Any, targets: Sequence[Target], spare_bytes: float, on_disk: bool) -> None:
    """Fill the targets in one pass. The AO integrals go through a file if asked to, or if they do not fit."""
    start = 0
    for block in _ao_blocks(mol, auxmol, spare_bytes, on_disk):
        halves: dict[int, np.ndarray] = {}
        for left, right, out in targets:
            if id(left) not in halves:
                halves[id(left)] = (block.reshape(-1, mol.nao) @ left).reshape(len(block), mol.nao, -1)
            _write(out, start, halves[id(left)].transpose(0, 2, 1) @ right)
        start += len(block)
    # PySCF drops the linearly dependent combinations of auxiliary functions.
    for _, _, out in targets:
        _write(out, start, np.zeros((auxmol.nao - start, *out.shape[1:])))


def _write(out: np.ndarray | DiskArray, start: int, rows: np.ndarray) -> None:
    if isinstance(out, DiskArray):
        out.write(start, rows)
    else:
        out[start : start + len(rows)] = rows


def _ao_blocks(mol: Any, auxmol: Any, spare_bytes: float, on_disk: bool) -> Iterator[np.ndarray]:
    packed_bytes = 4 * auxmol.nao * mol.nao * (mol.nao + 1)
    rows = max(int(min(BLOCK_BYTES, spare_bytes / 6) / (8 * mol.nao**2)), 1)
    if packed_bytes < 0.6 * spare_bytes and not on_disk:
        buffers = min(spare_bytes - packed_bytes, 0.5 * packed_bytes + 50e6) / 1e6
        packed = df.incore.cholesky_eri(mol, auxmol=auxmol, max_memory=packed_bytes / 1e6 + buffers, verbose=0)
        for start in range(0, len(packed), rows):
            yield lib.unpack_tril(packed[start : start + rows])
        return
    with tempfile.TemporaryDirectory(dir=lib.param.TMPDIR) as directory:
        fitting = df.DF(mol)
        fitting._cderi = os.path.join(directory, "integrals.h5")
        buffers = min(0.7 * spare_bytes, max(packed_bytes / 2, 20e6)) / 1e6
        df.outcore.cholesky_eri_b(mol, fitting._cderi, auxmol=auxmol, max_memory=buffers, verbose=0)
        for packed in fitting.loop(rows):
            yield lib.unpack_tril(packed)
