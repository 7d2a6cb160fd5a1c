"""What a factorization of the three-index integrals must provide."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra import Expression, Index, Space, Tensor
from ..executor import DiskArray
from ..executor.dask.cluster import ShardedArray
from ..networks import J_oo, J_ov, J_vv

TENSORS = {"oo": J_oo, "ov": J_ov, "vv": J_vv}


@dataclass(frozen=True)
class Block:
    """One of the three blocks J[Q,p,q], known by its sizes alone."""

    name: str
    """"oo", "ov" or "vv"."""
    shape: tuple[int, ...]

    @staticmethod
    def of(name: str, sizes: Mapping[Space, int]) -> Block:
        return Block(name, tuple(sizes[space] for space in TENSORS[name].spaces))

    @property
    def tensor(self) -> Tensor:
        return TENSORS[self.name]

    @property
    def spaces(self) -> tuple[Space, ...]:
        return self.tensor.spaces

    @property
    def symmetric(self) -> bool:
        return self.name != "ov"

    @property
    def pairs(self) -> int:
        """The number of distinct orbital pairs."""
        _, rows, columns = self.shape
        return rows * (rows + 1) // 2 if self.symmetric else rows * columns


@dataclass(frozen=True, eq=False)
class Integrals(Block):
    """A block with its numbers, in the working orbitals."""

    source: np.ndarray | DiskArray | ShardedArray
    orbitals: tuple[np.ndarray, ...]
    """The coefficients of the orbitals p and q."""
    rotations: tuple[np.ndarray, ...]
    """What turns the correlated columns of `mo_coeff` into those."""
    mol: Any
    signature: np.ndarray
    """Numbers that tell this geometry and these two basis sets from others."""
    max_bytes: float
    """The memory that a fit may use."""
    progress: Callable[[str], None]
    reproducible: bool = True
    """False if the auxiliary basis is so dependent that its rows Q may be other combinations in another run."""

    @cached_property
    def squared_norm(self) -> float:
        if isinstance(self.source, ShardedArray):
            return self.source.squared_norm()
        return float(sum(np.vdot(part, part) for _, part in self.slices()))

    def slices(self, entries: int = 1 << 20) -> Iterator[tuple[slice, np.ndarray]]:
        """The block in ranges of Q with about this many entries each."""
        count, rows, columns = self.shape
        step = max(entries // max(rows * columns, 1), 1)
        for start in range(0, count, step):
            where = slice(start, min(start + step, count))
            if isinstance(self.source, np.ndarray):
                yield where, self.source[where]
            else:
                yield where, self.source.rows(range(where.start, where.stop))


@dataclass(frozen=True)
class Form:
    """A block as a network of factors."""

    rule: Callable[[Index, Index, Index], Expression]
    """Gives J[Q,p,q] from the indices Q, p and q. Its other indices are summed."""
    sizes: Mapping[Space, int] = field(default_factory=dict)
    """The expected size of each space that the rule brings in. The fitted arrays have the last word."""
    correction: Callable[[Index, Index, Index], Expression] | None = None
    """Like `rule` and added to it, but to first order only: products of two corrections are left out."""


@dataclass(frozen=True)
class Fit:
    arrays: Mapping[str, np.ndarray]
    """By the names of the form's tensors."""
    summary: Mapping[str, float] = field(default_factory=dict)
    """Figures for the log, such as the error."""
    reusable: Factorization | None = None
    """A factorization that gives this result again without fitting."""


class Factorization(ABC):
    """A rewrite rule, its sizes and a fit. The environment's equations run on the factors."""

    @abstractmethod
    def form(self, block: Block) -> Form: ...

    @abstractmethod
    def fit(self, integrals: Integrals) -> Fit: ...

    def check(self, mol: Any, signature: np.ndarray, orbitals: tuple[np.ndarray, ...]) -> None:  # noqa: B027
        """A chance to refuse a molecule before its integrals are computed."""

    def __repr__(self) -> str:
        return type(self).__name__


class DF(Factorization):
    """The density-fitted block as it is."""

    def form(self, block: Block) -> Form:
        return Form(lambda Q, p, q: block.tensor[Q, p, q])

    def fit(self, integrals: Integrals) -> Fit:
        return Fit({})
