"""The gradient by the atoms' positions: the relaxed densities times the derivative integrals."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyscf import df, grad, scf
from pyscf.ao2mo.outcore import balance_partition

from ..chemistry.basis import atoms_of_functions
from ..chemistry.direct import DirectIntegrals, Wanted
from ..chemistry.tables import COLUMNS_AT_ONCE
from .relaxation import Frame, Relaxation

BLOCK_BYTES = 100e6
"""A batch of derivative integrals takes at most so many bytes."""


def nuclear_gradient(
    relaxed: Relaxation, correlation: DirectIntegrals, mean_field: DirectIntegrals | None
) -> np.ndarray:
    """Return the gradient of the energy by the nuclear positions, in Eh/bohr.

    The mean field's integrals are given if they are fitted. The three-index densities are used up.
    """
    mol = relaxed.mol
    frames = relaxed.frames
    gradient = grad.rhf.grad_nuc(mol) + _of_correlation(correlation, frames)
    gradient += _of_fitted_mean_field(mean_field, frames) if mean_field else _of_exact_mean_field(mol, frames)
    core = grad.rhf.Gradients(scf.hf.RHF(mol)).hcore_generator(mol)
    density = sum(x.in_basis(x.whole_density) for x in frames)
    gradient += [np.tensordot(core(atom), density) for atom in range(mol.natm)]
    by_overlap = sum(_by_overlap(mol, *pair) for pair in zip(frames, relaxed.generalized_fock(), strict=True))
    for weights in (frame.smooth for frame in frames if frame.smooth):
        gradient += weights.gradient()
        by_overlap += weights.basis_overlap.symmetric_slope
    gradient -= 2 * _by_atom(mol, (mol.intor("int1e_ipovlp") * by_overlap).sum(axis=2))
    for frame in frames:
        gradient += sum(relaxed.references[number].gradient(frame.in_basis(x)) for number, x in frame.weights.items())
    return gradient


def _by_overlap(mol: Any, frame: Frame, generalized_fock: np.ndarray) -> np.ndarray:
    """Return the slope by the basis overlap. The orbitals stay orthonormal, and clear of the dropped functions."""
    count = frame.dropped.start
    orbitals = frame.coefficients[:, :count]
    slope = -orbitals @ generalized_fock[:count, :count] @ orbitals.T / 2
    if count < mol.nao:
        # The kept eigenvectors of the overlap turn towards the dropped ones, by first-order perturbation theory.
        values, vectors = np.linalg.eigh(mol.intor_symmetric("int1e_ovlp"))
        low = slice(mol.nao - count)
        high = slice(mol.nao - count, None)
        by_orbitals = frame.coefficients[:, frame.dropped] @ generalized_fock[frame.dropped, :count]
        by_vectors = vectors[:, low].T @ by_orbitals @ orbitals.T @ vectors[:, high]
        slope += vectors[:, low] @ (by_vectors / (values[high] - values[low, None])) @ vectors[:, high].T
    return (slope + slope.T) / 2


def _by_atom(mol: Any, by_function: np.ndarray) -> np.ndarray:
    total = np.zeros((mol.natm, 3))
    np.add.at(total, atoms_of_functions(mol), by_function.T)
    return total


def _partner(frame: Frame) -> np.ndarray:
    """Return the density whose energy in the potential of the mean field's density is the two-electron energy."""
    return np.diag(frame.occupations / 2) + frame.density


def _of_exact_mean_field(mol: Any, frames: Sequence[Frame]) -> np.ndarray:
    densities = np.array([[x.in_basis(np.diag(x.occupations)), x.in_basis(_partner(x))] for x in frames])
    matrices = grad.rhf.get_jk(mol, densities.reshape(-1, mol.nao, mol.nao))
    coulomb, exchange = (x.reshape(len(frames), 2, 3, mol.nao, mol.nao) for x in matrices)
    potentials = coulomb.sum(axis=0) - exchange * len(frames) / 2
    return 2 * _by_atom(mol, (potentials * densities[:, ::-1, None]).sum(axis=(0, 1, 4)))


class _Block(NamedTuple):
    """J[Q,p,q] between two sets of orbitals, and the slope by it."""

    left: np.ndarray
    right: np.ndarray
    integrals: np.ndarray
    slope: np.ndarray


def _of_correlation(direct: DirectIntegrals, frames: Sequence[Frame]) -> np.ndarray:
    blocks = [_Block(x.coefficients, x.coefficients, x.integrals, x.three_index) for x in frames if len(x.integrals)]
    for frame in frames:
        frame.integrals = frame.three_index = frame.integrals[:0].copy()
    return _of_fit(direct, blocks) if blocks else np.zeros((direct.mol.natm, 3))


def _of_fitted_mean_field(direct: DirectIntegrals, frames: Sequence[Frame]) -> np.ndarray:
    """Return the fitted mean field's part of the gradient.

    Only the integrals with an occupied orbital are held, which is all that the exchange needs.
    """
    mol = direct.mol
    auxmol = direct.auxmol
    partner = np.sum([x.in_basis(_partner(x)) for x in frames], axis=0)
    projections = (np.tensordot(partner, df.incore.aux_e2(mol, auxmol, shls_slice=x)) for x, _ in _batches(direct))
    partner_vector = direct.metric.inverse_root @ np.concatenate(list(projections))
    own_vector = np.zeros(auxmol.nao)
    sides = [(x.coefficients[:, x.occupied], x.coefficients) for x in frames]
    blocks = []
    for frame, (left, right), integrals in zip(frames, sides, direct.blocks([Wanted(*x) for x in sides]), strict=True):
        occupations = np.diag(frame.occupations)[frame.occupied]
        own_vector += np.tensordot(integrals, occupations)
        slope = integrals @ (-2 * _partner(frame))
        slope[:, range(len(occupations)), range(len(occupations))] += np.outer(partner_vector, occupations.diagonal())
        blocks.append(_Block(left, right, integrals, slope))
    return _of_fit(direct, blocks, (partner, partner_vector, own_vector))


def _batches(direct: DirectIntegrals) -> Iterator[tuple[tuple[int, ...], slice]]:
    """Yield batches of auxiliary functions, each as PySCF's ranges of shells and as a slice of the rows P."""
    mol = direct.mol
    ends = direct.auxmol.ao_loc
    count = max(int(min(BLOCK_BYTES, direct.spare_bytes / 2) / (7 * 8 * mol.nao**2)), 1)
    for first, last, _ in balance_partition(ends, count):
        yield (0, mol.nbas, 0, mol.nbas, first, last), slice(ends[first], ends[last])


def _of_fit(direct: DirectIntegrals, blocks: Sequence[_Block], coulomb: Sequence[np.ndarray] = ()) -> np.ndarray:
    """Return the part from J, through the three-centre integrals and the metric. It overwrites the slopes.

    `coulomb` adds one more term: a density between the basis functions, its product with J, and the slope by that.
    """
    mol = direct.mol
    auxmol = direct.auxmol
    inverse_root = direct.metric.inverse_root
    by_metric = np.outer(*coulomb[1:]) if coulomb else np.zeros(inverse_root.shape)
    for block in blocks:
        rows = block.slope.reshape(auxmol.nao, -1, copy=False)
        by_metric += rows @ block.integrals.reshape(rows.shape).T
        for start in range(0, rows.shape[1], COLUMNS_AT_ONCE):
            columns = rows[:, start : start + COLUMNS_AT_ONCE]
            columns[...] = inverse_root.T @ columns
    by_metric = inverse_root.T @ (by_metric + by_metric.T) @ inverse_root
    on_auxiliary = np.einsum("xpq,pq->xp", auxmol.intor("int2c2e_ip1"), by_metric) / 2
    on_basis = np.zeros((3, mol.nao))
    for shells, span in _batches(direct):
        slope: Any = sum(block.left @ block.slope[span] @ block.right.T for block in blocks)
        if coulomb:
            slope += (coulomb[2] @ inverse_root[:, span])[:, None, None] * coulomb[0]
        integrals = df.incore.aux_e2(mol, auxmol, "int3c2e_ip1", shls_slice=shells).transpose(0, 3, 2, 1)
        products = np.einsum("xpnm,pnm->xpm", integrals, slope + slope.mT)
        on_basis -= products.sum(axis=1)
        on_auxiliary[:, span] += products.sum(axis=2)  # an integral stays the same if all three centres move
    return _by_atom(mol, on_basis) + _by_atom(auxmol, on_auxiliary)
