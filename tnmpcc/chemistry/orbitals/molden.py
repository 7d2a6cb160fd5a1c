"""Orbitals for a viewer."""

from __future__ import annotations

import io
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import files
from ...errors import InputError
from .working import WorkingOrbitals


class _Orbitals(NamedTuple):
    """The orbitals of one spin, as a Molden file lists them."""

    coefficients: np.ndarray
    labels: Sequence[str]
    energies: np.ndarray
    occupations: np.ndarray


def write_fragments(path: str | os.PathLike, working: WorkingOrbitals) -> None:
    """The fragments' occupied, then virtual orbitals, for each spin. The symmetry label is the fragment: F0, F1..."""
    if not (sizes := working.partition.counts):
        raise InputError("there are no fragment orbitals to write")
    counts, spins = {side.key: sum(size[side.place] for size in sizes) for side in working.sides}, []
    for sides in zip(working.sides[::2], working.sides[1::2], strict=True):
        coefficients = np.hstack([working.coefficients[x.key][:, : counts[x.key]] for x in sides])
        labels = [f"F{number}" for x in sides for number, size in enumerate(sizes) for _ in range(size[x.place])]
        energies = np.concatenate([working.fock(2 * x.key).diagonal()[: counts[x.key]] for x in sides])
        occupations = np.repeat([2 - working.is_open, 0], [counts[x.key] for x in sides])
        spins.append(_Orbitals(coefficients, labels, energies, occupations))
    _write(path, working, spins)


def write_natural(path: str | os.PathLike, working: WorkingOrbitals, densities: Sequence[np.ndarray]) -> None:
    """The eigenvectors of each channel's density in the columns of `mo_coeff`, the most occupied first."""
    spins = []
    for columns, fock, density in zip(working.mo_coeff, working.fock_and_energy[0], densities, strict=True):
        occupations, vectors = (x[..., ::-1] for x in np.linalg.eigh(density))
        natural = columns @ vectors
        spins.append(_Orbitals(natural, ["NO"] * len(vectors), (natural.T @ fock @ natural).diagonal(), occupations))
    _write(path, working, spins)


def _write(path: str | os.PathLike, working: WorkingOrbitals, spins: Sequence[_Orbitals]) -> None:
    from pyscf.tools import molden

    mol = working.mol
    if max(map(mol.bas_angular, range(mol.nbas))) > 4:
        working.warn(
            "the Molden format ends at g functions, so the orbitals in this file lack their h and higher functions"
        )
    text = io.StringIO()
    molden.header(mol, text)
    for spin, (coefficients, *columns) in zip(("Alpha", "Beta"), spins, strict=False):
        if coefficients.size:
            molden.orbital_coeff(mol, text, coefficients, spin, *columns)
    files.write_text(path, text.getvalue())
