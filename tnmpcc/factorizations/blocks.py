"""The blocks of J as a factorization gets them: by their sizes, and with their numbers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra import Space, Tensor
from ..chemistry.direct import DirectIntegrals
from ..executor import DiskArray
from ..executor.dask.cluster import ShardedArray
from ..networks.channels import CLOSED_SHELL
from ..optimizer.plan import DOUBLE
from ..sides import without_spin

BLOCKS = "oo", "ov", "vv"
PROBES = 32


@dataclass(frozen=True)
class Block:
    """One of the three blocks J[Q,p,q], known by its sizes alone. `Factorization.form` gets one.

    An open shell has each block once for each spin. They are fitted apart.

    Attributes:
        name (str): "oo", "ov" or "vv".
        shape (tuple): The sizes of Q, p and q.
    """

    name: str
    shape: tuple[int, ...]

    @staticmethod
    def of(name: str, tensor: Tensor, sizes: Mapping[Space, int]) -> Block:
        """Return a block of either spin as if it were a closed shell's, so that any factorization serves it."""
        return Block(without_spin(name), tuple(sizes[space] for space in tensor.spaces))

    @property
    def tensor(self) -> Tensor:
        """The exact block: `J_oo`, `J_ov` or `J_vv`."""
        return CLOSED_SHELL.integrals[self.name]

    @property
    def spaces(self) -> tuple[Space, ...]:
        """The spaces of the block's three axes Q, p and q."""
        return self.tensor.spaces

    @property
    def symmetric(self) -> bool:
        """Whether p and q can be swapped, which the form must then allow too."""
        return self.spaces[1] is self.spaces[2]

    @property
    def pairs(self) -> int:
        """The number of distinct orbital pairs."""
        _, rows, columns = self.shape
        return rows * (rows + 1) // 2 if self.symmetric else rows * columns


class DeferredArray:
    """A block that is computed only if it is read."""

    def __init__(self, shape: tuple[int, ...], compute: Callable[[], DiskArray | ShardedArray]):
        self.shape = shape
        self._compute = compute

    @cached_property
    def stored(self) -> DiskArray | ShardedArray:
        return self._compute()

    def rows(self, span: range | None = None) -> np.ndarray:
        return self.stored.rows(span)

    def read(self, start: int, out: np.ndarray) -> None:
        self.stored.read(start, out)


def probe_vectors(size: int, axis: int) -> np.ndarray:
    """Return orthonormal random columns. For a small block they are complete, so that what they measure is exact."""
    return np.linalg.qr(np.random.default_rng(axis).normal(size=(size, min(size, PROBES))))[0]


@dataclass(frozen=True, eq=False)
class Integrals(Block):
    """A `Block` with its numbers, in the working orbitals. `Factorization.fit` gets one.

    J_vv is computed only if the fit reads it.

    Attributes:
        orbitals (tuple): The AO coefficients of the orbitals p and q.
        mol (pyscf.gto.Mole): The molecule.
        max_bytes (float): The memory that the fit may use.
        progress (Callable): Shows a text in the status line.
    """

    source: np.ndarray | DiskArray | ShardedArray | DeferredArray
    orbitals: tuple[np.ndarray, ...]
    rotations: tuple[np.ndarray, ...]
    """These matrices turn the correlated columns of `mo_coeff` into the `orbitals`."""
    mol: Any
    signature: np.ndarray
    """These numbers tell this geometry and these two basis sets from others."""
    max_bytes: float
    progress: Callable[[str], None]
    reproducible: bool = True
    """This is false if the auxiliary basis is so dependent that another run may have other rows Q."""
    direct: DirectIntegrals | None = None
    sample: np.ndarray | None = None
    """This is the value of `probed`, if that is known without reading the block."""
    is_corrected: bool = False
    """Whether exact passes will make up for the fit's error."""
    precision: int = DOUBLE
    """The accuracy policy asks a fit for entries of so many bytes. More never harms."""
    all_orbitals: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The occupied orbitals are here under "o" and the virtual ones under "v", in the basis functions."""

    @property
    def stored(self) -> np.ndarray | DiskArray | ShardedArray:
        return self.source.stored if isinstance(self.source, DeferredArray) else self.source

    @property
    def probes(self) -> list[np.ndarray]:
        return [probe_vectors(self.shape[axis], axis) for axis in (1, 2)]

    @cached_property
    def probed(self) -> np.ndarray:
        """The block between its two sets of `probes`."""
        left, right = self.probes
        return np.concatenate([left.T @ x @ right for _, x in self.slices()]) if self.sample is None else self.sample

    @cached_property
    def squared_norm(self) -> float:
        """The sum of the squares of all entries."""
        if isinstance(self.stored, ShardedArray):
            return self.stored.squared_norm()
        return float(sum(np.vdot(part, part) for _, part in self.slices()))

    def slices(self, entries: int = 1 << 20) -> Iterator[tuple[slice, np.ndarray]]:
        """Read the block without holding all of it.

        Args:
            entries: About how many to read at a time.

        Yields:
            A range of Q, and those rows.
        """
        count, rows, columns = self.shape
        step = max(entries // max(rows * columns, 1), 1)
        for start in range(0, count, step):
            where = slice(start, min(start + step, count))
            if isinstance(self.source, np.ndarray):
                yield where, self.source[where].astype(float, copy=False)
            else:
                yield where, self.source.rows(range(where.start, where.stop)).astype(float, copy=False)
