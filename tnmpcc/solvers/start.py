"""The amplitudes that a user gives to start from, as PySCF has them: in the correlated columns of `mo_coeff`."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..factorizations.covariance import rotated
from ..methods.amplitudes import Amplitudes
from ..stages.setup import Setup


@dataclass(frozen=True)
class Start:
    """The singles and the doubles that a user has given."""

    singles: Sequence[np.ndarray]
    doubles: Sequence[np.ndarray]
    """Each has its blocks in PySCF's order, or none if it was not given."""

    @classmethod
    def checked(cls, t1: Any, t2: Any, occupations: Sequence[np.ndarray]) -> Start:
        """Return a start, and refuse arrays that do not fit the `occupations` of each channel's correlated orbitals."""
        singles = [(int((x > 0).sum()), int((x == 0).sum())) for x in occupations]
        doubles = [(i, j, a, b) for (i, a), (j, b) in itertools.combinations_with_replacement(singles, 2)]
        return cls(_blocks("t1", t1, singles), _blocks("t2", t2, doubles))

    def amplitudes(self, setup: Setup) -> Amplitudes:
        """Return all singles and the fragments' doubles in the working orbitals. The other doubles follow."""
        method = setup.method
        fragments = setup.fragments
        whole = setup.rotations
        amplitudes = Amplitudes()
        own = [{x: y[:, fragments.where(n, [x])[0]] for x, y in whole.items()} for n in range(len(fragments))]
        for (name, kind), block in zip(method.singles.items(), self.singles, strict=False):
            amplitudes[name] = rotated(block, kind.tensor.spaces, whole)
        for name, block in zip(method.doubles, self.doubles, strict=False):
            amplitudes[name] = Amplitudes(enumerate(rotated(block, method.tensors[name].spaces, x) for x in own))
        return method.symmetrized(amplitudes)


def _blocks(name: str, given: Any, shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    if given is None or len(shapes) == 1:
        return [] if given is None else [_checked(name, given, shapes[0])]
    blocks = list(given) if np.iterable(given) else []
    if len(blocks) != len(shapes):
        raise InputError(f"{name} of an open shell must be {len(shapes)} arrays, as in PySCF, of the shapes {shapes}")
    return [_checked(f"{name}[{n}]", blocks[n], shape) for n, shape in enumerate(shapes)]


def _checked(name: str, amplitudes: Any, shape: tuple[int, ...]) -> np.ndarray:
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
