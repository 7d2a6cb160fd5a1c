"""The amplitudes that a user gives to start from, as PySCF has them: in the correlated columns of `mo_coeff`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..factorizations.covariance import rotated
from ..methods.amplitudes import Amplitudes
from ..stages.setup import Setup


@dataclass(frozen=True)
class Start:
    t1: np.ndarray | None
    t2: np.ndarray | None

    @classmethod
    def checked(cls, t1: Any, t2: Any, occupations: np.ndarray) -> Start:
        """`occupations` are those of the correlated orbitals."""
        occ, vir = int((occupations > 0).sum()), int((occupations == 0).sum())
        return cls(_checked("t1", t1, (occ, vir)), _checked("t2", t2, (occ, occ, vir, vir)))

    def amplitudes(self, setup: Setup) -> Amplitudes:
        """All singles, and the fragments' doubles, in the working orbitals. The other doubles follow from those."""
        method, fragments, whole, amplitudes = setup.method, setup.fragments, setup.rotations, Amplitudes()
        own = [{x: y[:, fragments.where(n, [x])[0]] for x, y in whole.items()} for n in range(len(fragments))]
        for name, tensor in method.tensors.items():
            if name in method.singles and self.t1 is not None:
                amplitudes[name] = rotated(self.t1, tensor.spaces, whole)
            elif name in method.doubles and self.t2 is not None:
                amplitudes[name] = Amplitudes(enumerate(rotated(self.t2, tensor.spaces, x) for x in own))
        return method.symmetrized(amplitudes)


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
