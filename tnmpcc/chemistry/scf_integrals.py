"""The fitted integrals of an SCF, which we compute sooner than PySCF does.

Where they do not fit in memory, PySCF would write them to a named file, which stays if the process is killed. Ours has
no name.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from typing import Any

import h5py
import numpy as np
from pyscf import df, lib
from pyscf.ao2mo.outcore import balance_partition

from ..errors import InputError
from . import scratch
from .auxiliary import Metric, default_auxbasis, fitting_molecule
from .basis import entry_for, real_atoms

WHAT = "the SCF's integrals"
BLOCK_BYTES = 32e6
"""About so many bytes of the integrals are computed and written at a time."""


def file_sizes(mf: Any) -> list[float]:
    """Return the size of the file that a mean field has yet to write its fitted integrals to, by PySCF's rule."""
    fitting = getattr(mf, "with_df", None)
    if not isinstance(fitting, df.DF) or fitting._cderi is not None or isinstance(fitting._cderi_to_save, str):
        return []
    needed = _fitted_bytes(fitting)
    return [needed] if needed / 1e6 >= 0.9 * (fitting.max_memory - lib.current_memory()[0]) else []


def fitted_bytes_elsewhere(mf: Any) -> int:
    """Return the size of a mean field's fitted integrals if they are on disk or yet to be computed, and else zero."""
    fitting = getattr(mf, "with_df", None)
    return _fitted_bytes(fitting) if isinstance(fitting, df.DF) and not isinstance(fitting._cderi, np.ndarray) else 0


def functions_to_fit(mf: Any) -> float:
    """Return the number of auxiliary functions in those integrals of a mean field that are not in memory."""
    size = int(mf.mol.nao)
    return fitted_bytes_elsewhere(mf) / (4 * size * (size + 1))


def exact_bytes_to_come(mf: Any) -> float:
    """Return the size of the exact integrals that an SCF without a fit will leave in memory, by PySCF's rule."""
    size = float(mf.mol.nao) ** 4
    is_to_come = mf.mo_coeff is None and mf._eri is None and not getattr(mf, "with_df", None)
    return size if is_to_come and size / 1e6 < 0.95 * mf.max_memory else 0


def move_to_disk(mf: Any, max_bytes: float) -> None:
    """Move a mean field's fitted integrals from memory to a file, if they are of PySCF's plain kind and this large."""
    fitting: Any = getattr(mf, "with_df", None)
    if type(fitting) is df.DF and isinstance(fitting._cderi, np.ndarray) and fitting._cderi.nbytes > max_bytes:
        with scratch.room_for(WHAT, [fitting._cderi.nbytes]):
            fitting._cderi = _nameless_file(fitting.mol, [fitting._cderi])


def _fitted_bytes(fitting: Any) -> int:
    size = int(fitting.mol.nao)
    return 4 * int((fitting.auxmol or _auxiliary(fitting)).nao) * size * (size + 1)


def check_auxiliary(mf: Any) -> None:
    """Refuse a fit that leaves an atom out, as that of a mean field which was made for other elements does."""
    fitting = getattr(mf, "with_df", None)
    if isinstance(fitting, df.DF) and isinstance(fitting.auxbasis, dict) and fitting._cderi is None:
        for atom in real_atoms(mf.mol):
            if mf.mol.atom_nshells(atom) and entry_for(fitting.auxbasis, mf.mol, atom) is None:
                raise InputError(
                    f"the mean field's auxiliary basis has no functions for {mf.mol.atom_symbol(atom)}. Make a new "
                    "mean field for this molecule."
                )


def prepare(mf: Any) -> None:
    """Compute a mean field's integrals now, if they are to go to disk or its SCF is yet to run.

    A fit of the user's own kind, or with a named file, is left to PySCF.
    """
    for solver in mf, getattr(mf, "_scf", mf):  # a second-order solver may have a fit of its own
        fitting: Any = getattr(solver, "with_df", None)
        if type(fitting) is not df.DF or fitting._cderi is not None or isinstance(fitting._cderi_to_save, str):
            continue
        if sizes := file_sizes(solver):
            with scratch.room_for(WHAT, sizes):
                _write(fitting)
        elif mf.mo_coeff is None:
            _compute(fitting)


def _auxiliary(fitting: Any) -> Any:
    auxbasis = fitting.auxbasis or default_auxbasis(fitting.mol, for_correlation=False)
    return fitting_molecule(fitting.mol, auxbasis, lambda message: None)


def _compute(fitting: Any) -> None:
    """Give a fit its integrals in memory. The metric is applied in place, so they are never held twice."""
    auxmol = _auxiliary(fitting)
    fitting._cderi = Metric(auxmol).fit(df.incore.aux_e2(fitting.mol, auxmol, aosym="s2ij").T)
    fitting.auxmol = auxmol


def _write(fitting: Any) -> None:
    auxmol = _auxiliary(fitting)
    fitting._cderi = _nameless_file(fitting.mol, _fitted_columns(fitting.mol, auxmol))
    fitting.auxmol = auxmol


def _nameless_file(mol: Any, columns: Iterable[np.ndarray]) -> h5py.File:
    """Return a file with J[Q, pair] for PySCF, from its blocks for one range of pairs of basis functions after another.

    The blocks go into one dataset. With one for each, the time to read a few rows would grow with the file's size.
    """
    pairs = int(mol.nao) * (int(mol.nao) + 1) // 2
    with tempfile.NamedTemporaryFile(dir=scratch.directory()) as named:
        file = h5py.File(named.name, "w")  # It stays open when the name is removed.
    try:
        start = 0
        for block in columns:
            rows, width = block.shape
            file.require_dataset("j3c", (rows, pairs), block.dtype)[:, start : start + width] = block
            start += width
        file.flush()
    except BaseException:
        file.close()
        raise
    return file


def _fitted_columns(mol: Any, auxmol: Any) -> Iterator[np.ndarray]:
    """Yield J[Q, pair] for one range of pairs of basis functions after another."""
    metric = Metric(auxmol)
    functions_before = mol.ao_loc.astype(np.int64)
    pairs_before = functions_before * (functions_before + 1) // 2
    for first, last, _ in balance_partition(pairs_before, max(int(BLOCK_BYTES / 8 / auxmol.nao), 1)):
        shells = first, last, 0, mol.nbas, 0, auxmol.nbas
        yield metric.fit(df.incore.aux_e2(mol, auxmol, aosym="s2ij", shls_slice=shells).T)
