"""Harmonic frequencies from differences of gradients, and the thermochemistry of an ideal gas. Both are PySCF's."""

from __future__ import annotations

from math import log
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyscf.data import nist

from ..chemistry.molecule import moved_to
from ..chemistry.symmetry import operations
from .saddles import STEP, SYMMETRIC

ROOM_TEMPERATURE = 298.15
ATMOSPHERE = 101325.0
NOISE = 30.0
"""An imaginary frequency below so many 1/cm is within the error of the geometry and of the differences."""


def vibrations(scanner: Any, mol: Any, energy: float, temperature: float) -> dict[str, Any]:
    """Return the frequencies at a stationary geometry and its thermochemistry, as plain data.

    An imaginary frequency is given as a negative one, and has no part in the thermochemistry.
    """
    # These are slow to import, and the command imports this module whenever it starts.
    from pyscf.hessian import thermo
    from pyscf.tools import finite_diff

    scanner.mol = mol
    hessian = finite_diff.kernel(scanner, STEP)
    mol = _straightened(mol)
    modes = thermo.harmonic_analysis(mol, hessian, imaginary_freq=False)
    found = thermo.thermo(SimpleNamespace(mol=mol, e_tot=energy), modes["freq_au"], temperature, ATMOSPHERE)

    # PySCF sees only a symmetry that is exact, which that of an optimized geometry seldom is.
    number = symmetry_number(mol)
    entropy = found["S_tot"][0] + nist.BOLTZMANN / nist.HARTREE2J * log(found["sym_number"][0] / number)
    enthalpy = found["H_tot"][0]
    thermochemistry = {
        "temperature": temperature,
        "pressure": ATMOSPHERE,
        "symmetry_number": number,
        "zero_point": found["ZPE"][0],
        "enthalpy": enthalpy,
        "entropy": entropy,
        "free_energy": enthalpy - temperature * entropy,
    }
    return {"frequencies": modes["freq_wavenumber"].tolist(), "thermochemistry": thermochemistry}


def imaginary_count(frequencies: list[float]) -> int:
    return sum(frequency < -NOISE for frequency in frequencies)


def symmetry_number(mol: Any) -> int:
    """Return the number of ways in which a rotation can exchange a molecule's atoms, counting that of no exchange."""
    found = operations(mol.atom_coords(), mol.elements, SYMMETRIC)
    return len({tuple(operation.images) for operation in found if np.linalg.det(operation.rotation) > 0})


def _straightened(mol: Any) -> Any:
    """Return a molecule that is all but linear as an exactly linear one, which has one more vibration."""
    points = mol.atom_coords() - mol.atom_coords().mean(axis=0)
    axis = np.linalg.svd(points).Vh[0]
    on_axis = np.outer(points @ axis, axis)
    if np.linalg.norm(points - on_axis, axis=1).max() > SYMMETRIC:
        return mol
    return moved_to(mol, on_axis)
