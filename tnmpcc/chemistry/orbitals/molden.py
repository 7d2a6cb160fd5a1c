"""Fragment orbitals for a viewer."""

from __future__ import annotations

import os

import numpy as np

from ... import room
from ...errors import InputError
from .working import WorkingOrbitals

BYTES_PER_COEFFICIENT = 27


def write_fragments(path: str | os.PathLike, working: WorkingOrbitals) -> None:
    """The fragments' occupied, then virtual orbitals, for each spin. The symmetry label is the fragment: F0, F1..."""
    from pyscf.tools import molden

    mol, orbitals, sizes = working.mol, working.coefficients, working.partition.counts
    if not sizes:
        raise InputError("there are no fragment orbitals to write")
    if max(map(mol.bas_angular, range(mol.nbas))) > 4:
        working.warn(
            "the Molden format ends at g functions, so the orbitals in this file lack their h and higher functions"
        )
    counts = {side.key: sum(size[side.place] for size in sizes) for side in working.sides}
    directory, name = os.path.split(os.path.abspath(path))
    needed = BYTES_PER_COEFFICIENT * mol.nao * sum(counts.values())
    with room.explained(name, directory, needed, room.ADVICE), open(path, "w") as file:
        molden.header(mol, file)
        for spin, sides in zip(("Alpha", "Beta"), (working.sides[:2], working.sides[2:]), strict=True):
            if any(counts[side.key] for side in sides):
                symm = [f"F{number}" for x in sides for number, size in enumerate(sizes) for _ in range(size[x.place])]
                ene = np.concatenate([working.fock(2 * x.key).diagonal()[: counts[x.key]] for x in sides])
                occ = np.repeat([2 - working.is_open, 0], [counts[side.key] for side in sides])
                coefficients = np.hstack([orbitals[side.key][:, : counts[side.key]] for side in sides])
                molden.orbital_coeff(mol, file, coefficients, spin, symm, ene, occ)
