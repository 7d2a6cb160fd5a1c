"""Whether a mean field's two-electron integrals are those of its molecule.

The correlation always uses the molecule's own. A Fock matrix from any others, be they a model Hamiltonian or
left over from another geometry, would give a wrong energy.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import df, lib, scf

from ..errors import InputError
from .auxiliary import Metric, default_auxbasis, fitting_molecule
from .copying import independent_copy

SAME = 1e-8
APPROXIMATE = 2e-4
"""Density fitting or a Cholesky decomposition stays below this relative error in the Coulomb energy."""
RESET = "After moving atoms in place, call mf.reset(mol) and then mf.run()."
_DENSE_PROBE = 60
"""Up to this many basis functions, every integral is compared."""


def check_integrals(mf: Any, density: np.ndarray, warn: Callable[[str], None]) -> None:
    fitting = getattr(mf, "with_df", None)
    if _solvent_is_stale(mf, density) or (isinstance(fitting, df.DF) and _has_moved(fitting, mf.mol)):
        raise InputError(f"the mean field holds integrals of another geometry. {RESET}")
    suspects = [f"mf.{name}" for name in ("get_jk", "get_j", "get_k") if name in vars(mf)]
    if isinstance(fitting, df.DF):
        if fitting._cderi is not None and not _is_fit_of(fitting, mf.mol):
            suspects.append("mf.with_df._cderi")
    elif mf._eri is not None and not _is_exact(mf._eri, mf.mol):
        suspects.append("mf._eri")
    if suspects:
        _judge_approximation(mf, density, suspects[0], warn)


def _has_moved(fitting: Any, mol: Any) -> bool:
    molecules = (x for x in (fitting.mol, fitting.auxmol) if x is not None and x.natm == mol.natm)
    return any(abs(x.atom_coords() - mol.atom_coords()).max() > 1e-9 for x in molecules)


def _solvent_is_stale(mf: Any, density: np.ndarray) -> bool:
    solvent = getattr(mf, "with_solvent", None)
    if solvent is None or solvent.frozen:
        return False
    kept = independent_copy(solvent)
    fresh = independent_copy(solvent).reset(mf.mol)
    return bool(abs(kept.kernel(density)[0] - fresh.kernel(density)[0]) > SAME)


def _probe(mol: Any) -> np.ndarray:
    """Return a random symmetric matrix on each shell and its neighbour, so on all atoms but cheap to contract."""
    shell = np.repeat(np.arange(mol.nbas), np.diff(mol.ao_loc))
    probe = np.random.default_rng(0).uniform(0.5, 1.5, (mol.nao, mol.nao))
    return (probe + probe.T) * (abs(shell[:, None] - shell) <= (1 if mol.nao > _DENSE_PROBE else mol.nbas))


def _exact_coulomb(mol: Any, density: np.ndarray) -> np.ndarray:
    return scf.hf.SCF.get_jk(scf.hf.SCF(mol).set(verbose=0), mol, density, with_k=False)[0]


def _is_exact(eri: np.ndarray, mol: Any) -> bool:
    def agrees(probe: np.ndarray, block: slice = slice(None)) -> bool:
        ours = _exact_coulomb(mol, probe)
        theirs = scf.hf.dot_eri_dm(eri, probe, hermi=1, with_k=False)[0]
        return bool(abs(ours - theirs)[block, block].max() <= SAME * abs(ours).max())

    probe = _probe(mol)
    if agrees(probe):
        return True
    # A move leaves the one-centre integrals as they were, and an approximation does not.
    atom = slice(*mol.aoslice_by_atom()[mol.bas_atom(0), 2:])
    one_centre = np.zeros_like(probe)
    one_centre[atom, atom] = probe[atom, atom]
    if agrees(one_centre, atom):
        raise InputError(f"mf._eri holds integrals of another geometry, or was edited. {RESET}")
    return False


def _is_fit_of(fitting: Any, mol: Any) -> bool:
    """Compare the Coulomb energy of a probe in the stored fit and in a new one."""
    probe = _probe(mol)
    auxbasis = fitting.auxbasis or default_auxbasis(mol, for_correlation=False)
    auxmol = fitting.auxmol or fitting_molecule(mol, auxbasis, lambda message: None)
    width = 1 if mol.nao > _DENSE_PROBE else mol.nbas
    potential = np.zeros(auxmol.nao)
    starts = mol.ao_loc
    for first in range(0, mol.nbas, 8):
        last = min(first + 8, mol.nbas)
        low = max(first - width, 0)
        high = min(last + width, mol.nbas)
        integrals = df.incore.aux_e2(mol, auxmol, shls_slice=(first, last, low, high, 0, auxmol.nbas))
        potential += np.tensordot(probe[starts[first] : starts[last], starts[low] : starts[high]], integrals, 2)
    ours = np.square(Metric(auxmol).inverse_root @ potential).sum()
    packed = lib.pack_tril(2 * probe - np.diag(probe.diagonal()))
    blocks = fitting.loop(max(int(4e6 / len(packed)), 1))
    theirs = sum(np.square(block @ packed).sum() if block.shape[1] == len(packed) else np.nan for block in blocks)
    return bool(abs(ours - theirs) <= 10 * SAME * ours)


def _judge_approximation(mf: Any, density: np.ndarray, name: str, warn: Callable[[str], None]) -> None:
    exact = scf.hf.SCF.get_jk(scf.hf.SCF(mf.mol).set(verbose=0), mf.mol, density)
    errors = [np.vdot(x, density) / np.vdot(y, density) - 1 for x, y in zip(mf.get_jk(dm=density), exact, strict=True)]
    if not max(abs(errors[0]), abs(errors[1]) / 10) < APPROXIMATE:
        raise InputError(
            f"{name} does not give this molecule's two-electron integrals. MPCC computes its own, so it cannot "
            f"correlate a custom Hamiltonian. Remove {name}, and run the mean field again."
        )
    if max(map(abs, errors)) > SAME:
        warn(
            f"{name} only approximates this molecule's integrals (its Coulomb energy is off by {errors[0]:.0e}, "
            "relatively). It enters the Fock matrix; the correlation uses MPCC's own fit."
        )
