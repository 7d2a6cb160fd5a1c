"""What a factorization of the three-index integrals must provide."""

from __future__ import annotations

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, is_dataclass
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np

from ..algebra import Expression, Index, Space, Tensor
from ..chemistry.direct import DirectIntegrals
from ..executor import DiskArray
from ..executor.dask.cluster import ShardedArray
from ..networks import J_oo, J_ov, J_vv

TENSORS = {"oo": J_oo, "ov": J_ov, "vv": J_vv}
PROBES = 32


@dataclass(frozen=True)
class Block:
    """One of the three blocks J[Q,p,q], known by its sizes alone. `Factorization.form` gets one.

    Attributes:
        name (str): "oo", "ov" or "vv".
        shape (tuple): The sizes of Q, p and q.
    """

    name: str
    shape: tuple[int, ...]

    @staticmethod
    def of(name: str, sizes: Mapping[Space, int]) -> Block:
        return Block(name, tuple(sizes[space] for space in TENSORS[name].spaces))

    @property
    def tensor(self) -> Tensor:
        """The exact block: `J_oo`, `J_ov` or `J_vv`."""
        return TENSORS[self.name]

    @property
    def spaces(self) -> tuple[Space, ...]:
        """Those of Q, p and q."""
        return self.tensor.spaces

    @property
    def symmetric(self) -> bool:
        """Whether p and q can be swapped, which the form must then allow too."""
        return self.name != "ov"

    @property
    def pairs(self) -> int:
        """The number of distinct orbital pairs."""
        _, rows, columns = self.shape
        return rows * (rows + 1) // 2 if self.symmetric else rows * columns


class DeferredArray:
    """A block that is computed only if it is read."""

    def __init__(self, shape: tuple[int, ...], compute: Callable[[], DiskArray | ShardedArray]):
        self.shape, self._compute = shape, compute

    @cached_property
    def stored(self) -> DiskArray | ShardedArray:
        return self._compute()

    def rows(self, span: range | None = None) -> np.ndarray:
        return self.stored.rows(span)

    def read(self, start: int, out: np.ndarray) -> None:
        self.stored.read(start, out)


def probe_vectors(size: int, axis: int) -> np.ndarray:
    """Orthonormal random columns. For a small block they are complete, so that what they measure is exact."""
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
    """What turns the correlated columns of `mo_coeff` into those."""
    mol: Any
    signature: np.ndarray
    """Numbers that tell this geometry and these two basis sets from others."""
    max_bytes: float
    progress: Callable[[str], None]
    reproducible: bool = True
    """False if the auxiliary basis is so dependent that its rows Q may be other combinations in another run."""
    direct: DirectIntegrals | None = None
    sample: np.ndarray | None = None
    """The value of `probed`, if it is known without reading the block."""
    is_corrected: bool = False
    """Whether exact passes will make up for the fit's error."""
    all_orbitals: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The AO coefficients of the occupied ("o") and the virtual ("v") ones."""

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


@dataclass(frozen=True)
class Form:
    """A block as a network of factors.

    Args:
        rule: Gives J[Q,p,q] as an expression, from the indices Q, p and q. Its other indices are summed.
            In a four-index form it gives (pq|rs), from p, q, r and s.
        sizes: The expected size of each space that the rule brings in. The fitted arrays have the last word.
        correction: Like `rule` and added to it, but to first order only: products of two corrections are left out.
        exact: For vv: take its products with the singles from passes over the AO integrals, so that the factors carry
            only the change since the last pass. None does so if no other block is factorized.
    """

    rule: Callable[..., Expression]
    sizes: Mapping[Space, int] = field(default_factory=dict)
    correction: Callable[[Index, Index, Index], Expression] | None = None
    exact: bool | None = False


@dataclass(frozen=True)
class Fit:
    """The result of `Factorization.fit`.

    Args:
        arrays: By the names of the form's tensors.
        summary: Figures for `MPCC.fits` and the log, such as the error.
        reusable: A factorization that gives this result again without fitting. By default MPCC makes one from the
            forms and the arrays, which is also what checkpoints and `save_factors` store.
    """

    arrays: Mapping[str, np.ndarray]
    summary: Mapping[str, float] = field(default_factory=dict)
    reusable: Factorization | None = None


class Factorization(ABC):
    """The base of all factorizations: a rewrite rule, its sizes and a fit. The environment's equations run on the
    factors.

    Subclass it with `form` and `fit`, and pass an instance in `factors`. `MPCC.check_factors` tests it.
    """

    @abstractmethod
    def form(self, block: Block) -> Form:
        """The block as a `Form`, from its sizes alone."""

    @abstractmethod
    def fit(self, integrals: Integrals) -> Fit:
        """The arrays of that form's tensors, as a `Fit`."""

    def check(self, mol: Any, signature: np.ndarray, orbitals: tuple[np.ndarray, ...]) -> None:  # noqa: B027
        """A chance to refuse a molecule before its integrals are computed."""

    @property
    def recipe(self) -> str:
        """The settings, by which a checkpoint knows a fit that need not be done again: the class and its attributes."""
        return f"{type(self).__qualname__} {_digest(getattr(self, '__dict__', {}))}"

    def __repr__(self) -> str:
        return type(self).__name__


def _digest(value: Any, depth: int = 4) -> str:
    """A text that changes with a value, and is the same in another process."""
    if isinstance(value, np.ndarray):
        return f"{value.shape}:{zlib.crc32(value.tobytes())}"
    if isinstance(value, Space | Tensor | str | bytes | Number | None):
        return repr(value)
    if isinstance(value, Mapping | list | tuple) and depth:
        parts = value.items() if isinstance(value, Mapping) else enumerate(value)
        return "(" + " ".join(f"{key}={_digest(part, depth - 1)}" for key, part in parts) + ")"
    name = getattr(value, "__qualname__", type(value).__qualname__)
    return name + (_digest(vars(value), depth - 1) if is_dataclass(value) or isinstance(value, Factorization) else "")


class JointFactorization(Factorization):
    """One fit for several blocks: all those that the same instance is given for. `factors=instance` means all three.

    Subclass it with `fit_together`, and with `form`, `four_index_form` or both. Tensors and spaces that the forms share
    are made once, in `__init__`.
    """

    def form(self, block: Block) -> Form:
        """One block's `Form`. By default it stays as it is."""
        return DF().form(block)

    def four_index_form(self, blocks: Mapping[str, Block]) -> Form | None:
        """A `Form` for (pq|rs), which takes the place of J[Q,p,q] J[Q,r,s] for any two of these blocks. Default: none.

        Its rule gets four indices; `index.space.root` tells an occupied one from a virtual one.
        """
        return None

    @abstractmethod
    def fit_together(self, blocks: Mapping[str, Integrals]) -> Fit:
        """The arrays of all the forms' tensors, from the `Integrals` of each block by its name."""

    def fit(self, integrals: Integrals) -> Fit:
        return self.fit_together({integrals.name: integrals})


def groups_of(factorizations: Mapping[str, Factorization]) -> dict[str, Factorization]:
    """One entry for each fit, under the names of its blocks joined by "+"."""
    groups = {}
    for name, one in factorizations.items():
        is_joint = isinstance(one, JointFactorization)
        groups["+".join(x for x, other in factorizations.items() if other is one) if is_joint else name] = one
    return groups


class DF(Factorization):
    """The density-fitted block as it is. It takes no arguments."""

    def form(self, block: Block) -> Form:
        return Form(lambda Q, p, q: block.tensor[Q, p, q])

    def fit(self, integrals: Integrals) -> Fit:
        return Fit({})
