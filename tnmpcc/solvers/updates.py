"""What the solvers' amplitude updates have in common."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..algebra import Space
from ..errors import Diverged
from ..methods.amplitudes import Amplitudes
from ..methods.method import Method
from ..methods.spectrum import SMALLEST_GAP

LONGEST_STEP = 1e3


def gaps(method: Method, energies: Mapping[Space, np.ndarray], level_shift: float = 0.0) -> Amplitudes:
    """Return the diagonal of the Jacobian, for one fragment."""
    found = Amplitudes()
    for name, tensor in method.tensors.items():
        along = np.ix_(*(energies[space] for space in tensor.spaces))
        rank = len(tensor.spaces) // 2
        excitations = zip(along[:rank], along[rank:], strict=True)
        found[name] = sum(np.maximum(vir - occ, SMALLEST_GAP) + level_shift for occ, vir in excitations)
    return found


def checked_norm(step: Amplitudes, what: str) -> float:
    if not (norm := step.norm()) < LONGEST_STEP:
        raise Diverged(f"the {what} amplitudes diverged (step norm {norm:.1e})")
    return norm
