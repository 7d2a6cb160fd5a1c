"""The amplitudes that a user gives to start from, as PySCF has them: in the correlated columns of `mo_coeff`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import networks
from ..chemistry.orbitals.working import WorkingOrbitals
from ..errors import InputError
from ..factorizations.covariance import ORBITALS, rotated
from ..stages.system import System


@dataclass(frozen=True)
class Start:
    t1: np.ndarray | None
    t2: np.ndarray | None

    @classmethod
    def checked(cls, t1: Any, t2: Any, occupations: np.ndarray) -> Start:
        """`occupations` are those of the correlated orbitals."""
        occ, vir = int((occupations > 0).sum()), int((occupations == 0).sum())
        return cls(_checked("t1", t1, (occ, vir)), _checked("t2", t2, (occ, occ, vir, vir)))

    def for_solver(self, orbitals: WorkingOrbitals, system: System) -> tuple[np.ndarray | None, np.ndarray | None]:
        """All singles, and the fragments' doubles, in the working orbitals. The other doubles follow from those."""
        whole = dict(zip(ORBITALS, orbitals.rotations, strict=True))
        singles = None if self.t1 is None else rotated(self.t1, networks.t1.spaces, whole)
        if self.t2 is None:
            return singles, None
        fragments = {space: whole[space][:, part] for space, part in zip(ORBITALS, system.fragment_block, strict=True)}
        doubles = rotated(self.t2, networks.t2.spaces, fragments) * system.fragment_doubles
        return singles, (doubles + doubles.transpose(1, 0, 3, 2)) / 2


def _checked(name: str, amplitudes: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    if amplitudes is None:
        return None
    if not isinstance(amplitudes, np.ndarray) or amplitudes.dtype.kind not in "fiu":
        raise InputError(f"{name} must be a real NumPy array of the shape {shape}, not {str(amplitudes)[:40]!r}")
    if amplitudes.shape != shape:
        raise InputError(
            f"{name} has the shape {amplitudes.shape}, not {shape}. Its axes run over the correlated occupied and "
            "virtual orbitals, so it must come from a calculation with the same basis and the same frozen orbitals."
        )
    if not np.isfinite(amplitudes).all():
        raise InputError(f"{name} has entries that are NaN or infinite, so it cannot serve as a start")
    return amplitudes
