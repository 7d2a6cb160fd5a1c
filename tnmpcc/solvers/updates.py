"""What the solvers' amplitude updates have in common."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from ..algebra import Space
from ..errors import Diverged
from ..methods.amplitudes import Amplitudes
from ..methods.spectrum import SMALLEST_GAP
from ..stages.system import System

LONGEST_STEP = 1e3
MOST_GRADIENT_STEPS = 200


def gaps(system: System, energies: Mapping[Space, np.ndarray], level_shift: float = 0.0) -> Amplitudes:
    """Return the diagonal of the Jacobian, for one fragment."""
    found = Amplitudes()
    for name, tensor in system.method.tensors.items():
        along = np.ix_(*(energies[space] for space in tensor.spaces))
        rank = len(tensor.spaces) // 2
        excitations = zip(along[:rank], along[rank:], strict=True)
        terms = [np.maximum(vir - occ, SMALLEST_GAP) + level_shift for occ, vir in excitations]
        found[name] = sum(map(system.on_device, terms)) if name in system.method.doubles else sum(terms)
    return found


def conjugate_gradients(
    operator: Callable[[Amplitudes], Amplitudes], wanted: Amplitudes, inverse_diagonal: Amplitudes, tolerance: float
) -> Amplitudes | None:
    """Return the x whose image under a definite operator misses `wanted` by less than the tolerance, if one is found.

    SciPy's solver would take the arrays off their device.
    """
    solution = wanted.zeros()
    left = wanted.copied()
    direction = None
    last_overlap = 0.0
    for _ in range(MOST_GRADIENT_STEPS):
        if left.norm() < tolerance:
            return solution
        step = left * inverse_diagonal
        overlap = left.dot(step)
        if direction is not None:
            step.add_multiple(overlap / last_overlap, direction)
        direction = step
        image = operator(direction)
        length = overlap / direction.dot(image)
        solution.add_multiple(length, direction)
        left.add_multiple(-length, image)
        last_overlap = overlap
    return None


def checked_norm(step: Amplitudes, what: str) -> float:
    if not (norm := step.norm()) < LONGEST_STEP:
        raise Diverged(f"the {what} amplitudes diverged (step norm {norm:.1e})")
    return norm
