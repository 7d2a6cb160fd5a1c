"""Orbitals for a viewer."""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import files
from ...errors import InputError
from ..reference import Reference
from .working import WorkingOrbitals


class _Orbitals(NamedTuple):
    """The orbitals of one spin, as a Molden file lists them."""

    coefficients: np.ndarray
    labels: Sequence[str]
    energies: np.ndarray
    occupations: np.ndarray


def write_fragments(path: str | os.PathLike, working: WorkingOrbitals, warn: Callable[[str], None]) -> None:
    """Write the fragments' occupied and virtual orbitals for each spin. Their symmetry labels are F0, F1 and so on."""
    if not working.partition.fragments:
        raise InputError("there are no fragment orbitals to write")
    reference = working.reference
    spins = []
    for sides, fock in zip(working.partition.channels, reference.fock, strict=True):
        counts = [side.in_fragments.shape[1] for side in sides]
        columns = np.hstack([working.coefficients[x.key][:, :count] for x, count in zip(sides, counts, strict=True)])
        labels = [f"F{number}" for side in sides for number, own in enumerate(side.fragments) for _ in own.vectors.T]
        occupations = np.repeat([1 if reference.is_open else 2, 0], counts)
        spins.append(_Orbitals(columns, labels, (columns.T @ fock @ columns).diagonal(), occupations))
    _write(path, reference.mol, spins, warn)


def write_natural(
    path: str | os.PathLike, reference: Reference, densities: Sequence[np.ndarray], warn: Callable[[str], None]
) -> None:
    """Write the eigenvectors of each channel's density in the columns of `mo_coeff`, the most occupied first."""
    spins = []
    for columns, fock, density in zip(reference.mo_coeff, reference.fock, densities, strict=True):
        occupations, vectors = (x[..., ::-1] for x in np.linalg.eigh(density))
        natural = columns @ vectors
        spins.append(_Orbitals(natural, ["NO"] * len(vectors), (natural.T @ fock @ natural).diagonal(), occupations))
    _write(path, reference.mol, spins, warn)


def _write(path: str | os.PathLike, mol: Any, spins: Sequence[_Orbitals], warn: Callable[[str], None]) -> None:
    from pyscf.tools import molden

    if max(map(mol.bas_angular, range(mol.nbas))) > 4:
        warn("the Molden format ends at g functions, so the orbitals in this file lack their h and higher functions")
    text = io.StringIO()
    molden.header(mol, text)
    for spin, (coefficients, *columns) in zip(("Alpha", "Beta"), spins, strict=False):
        if coefficients.size:
            molden.orbital_coeff(mol, text, coefficients, spin, *columns)
    files.write_text(path, text.getvalue())
