"""The density-fitted integrals J[Q,p,q] in the working orbitals."""

from __future__ import annotations

import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyscf import df, lib
from pyscf.df.outcore import _guess_shell_ranges
from scipy.linalg import solve_triangular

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
    _fill(targets, _ao_blocks(mol, auxmol, spare_bytes, on_disk))


def shards(rows: range, mol: Any, auxmol: Any, orbitals: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
    """Some rows Q of the blocks with these left and right orbitals, computed with no help from anyone else."""
    metric = auxmol.intor("int2c2e", hermi=1)
    try:
        inverse_root = solve_triangular(np.linalg.cholesky(metric), np.eye(len(metric)), lower=True)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(metric)
        independent = values > df.incore.LINEAR_DEP_THR
        inverse_root = (vectors[:, independent] / np.sqrt(values[independent])).T
    inverse_root = inverse_root[rows.start : rows.stop]
    packed, done = np.empty((len(inverse_root), mol.nao * (mol.nao + 1) // 2)), 0
    for first, last, pairs in _guess_shell_ranges(mol, max(int(BLOCK_BYTES / 8 / auxmol.nao), 1), "s2ij"):
        raw = df.incore.aux_e2(mol, auxmol, aosym="s2ij", shls_slice=(first, last, 0, mol.nbas, 0, auxmol.nbas))
        packed[:, done : done + pairs] = inverse_root @ raw.T
        done += pairs
    arrays = [np.empty((len(rows), left.shape[1], right.shape[1])) for left, right in orbitals]
    targets = [Target(left, right, out) for (left, right), out in zip(orbitals, arrays, strict=True)]
    _fill(targets, _unpacked(packed, max(int(BLOCK_BYTES / (8 * mol.nao**2)), 1)))
    return arrays


def _fill(targets: Sequence[Target], blocks: Iterator[np.ndarray]) -> None:
    start = 0
    for block in blocks:
        count, size, _ = block.shape
        halves: dict[int, np.ndarray] = {}
        for left, right, out in targets:
            if id(left) not in halves:
                halves[id(left)] = (block.reshape(-1, size) @ left).reshape(count, size, left.shape[1])
            _write(out, start, halves[id(left)].transpose(0, 2, 1) @ right)
        start += count
    # Linearly dependent combinations of auxiliary functions were dropped.
    for _, _, out in targets:
        _write(out, start, np.zeros((out.shape[0] - start, *out.shape[1:])))


def _unpacked(packed: np.ndarray, rows: int) -> Iterator[np.ndarray]:
    return (lib.unpack_tril(packed[start : start + rows]) for start in range(0, len(packed), rows))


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
        yield from _unpacked(packed, rows)
        return
    with tempfile.TemporaryDirectory(dir=lib.param.TMPDIR) as directory:
        fitting = df.DF(mol)
        fitting._cderi = os.path.join(directory, "integrals.h5")
        buffers = min(0.7 * spare_bytes, max(packed_bytes / 2, 20e6)) / 1e6
        df.outcore.cholesky_eri_b(mol, fitting._cderi, auxmol=auxmol, max_memory=buffers, verbose=0)
        for packed in fitting.loop(rows):
            yield lib.unpack_tril(packed)
