"""Fragment orbitals for a viewer."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from ... import room
from ...errors import InputError
from .working import WorkingOrbitals

BYTES_PER_COEFFICIENT = 27


def write_fragments(path: str | os.PathLike, working: WorkingOrbitals) -> None:
    """The fragments' occupied, then virtual orbitals. The symmetry label gives the fragment: F0, F1 and so on."""
    from pyscf.tools import molden

    mol, orbitals, sizes = working.mol, working.coefficients, working.partition.fragment_sizes
    if not sizes:
        raise InputError("there are no fragment orbitals to write")
    if max(map(mol.bas_angular, range(mol.nbas))) > 4:
        working.warn(
            "the Molden format ends at g functions, so the orbitals in this file lack their h and higher functions"
        )
    occ, vir = ([f"F{number}" for number, size in enumerate(sizes) for _ in range(size[side])] for side in (0, 1))
    coefficients = np.hstack([orbitals["o"][:, : len(occ)], orbitals["v"][:, : len(vir)]])
    energies = (coefficients * (working.fock_and_energy[0] @ coefficients)).sum(axis=0)
    labels: dict[str, Any] = {"symm": occ + vir, "ene": energies, "occ": [2] * len(occ) + [0] * len(vir)}
    directory, name = os.path.split(os.path.abspath(path))
    with room.explained(name, directory, BYTES_PER_COEFFICIENT * coefficients.size, room.ADVICE):
        molden.from_mo(mol, os.fspath(path), coefficients, **labels)
