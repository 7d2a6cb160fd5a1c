"""What a factorization of the three-index integrals must provide."""

from __future__ import annotations

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, is_dataclass
from numbers import Number
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from ..algebra import Expression, Index, Space, Tensor
from ..sides import channel_of
from .blocks import Block, Integrals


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
        """Return the block as a `Form`, from its sizes alone."""

    @abstractmethod
    def fit(self, integrals: Integrals) -> Fit:
        """Return the arrays of that form's tensors, as a `Fit`."""

    def check(self, mol: Any, signature: np.ndarray, orbitals: tuple[np.ndarray, ...]) -> None:  # noqa: B027
        """Refuse a molecule that this factorization cannot serve, before its integrals are computed."""

    @property
    def recipe(self) -> str:
        """The settings, by which a checkpoint knows a fit that need not be done again: the class and its attributes."""
        return f"{type(self).__qualname__} {_digest(getattr(self, '__dict__', {}))}"

    def __repr__(self) -> str:
        return type(self).__name__


def code_digest(factorization: Factorization) -> int:
    """Return a number that changes when a method of the factorization's own classes is edited."""
    classes = (kind for kind in type(factorization).__mro__ if not kind.__module__.startswith("tnmpcc."))
    methods = (value for kind in classes for value in vars(kind).values() if isinstance(value, FunctionType))
    return zlib.crc32(" ".join(_instructions(method.__code__) for method in methods).encode())


def _instructions(code: CodeType) -> str:
    constants = (_instructions(x) if isinstance(x, CodeType) else _digest(x) for x in code.co_consts)
    return f"{code.co_code.hex()} {code.co_names} {list(constants)}"


def _digest(value: Any, depth: int = 4) -> str:
    """Return a text that changes with a value, and is the same in another process."""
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
        """Return one block's `Form`. By default it stays as it is."""
        return DF().form(block)

    def four_index_form(self, blocks: Mapping[str, Block]) -> Form | None:
        """Return a `Form` for (pq|rs), which takes the place of J[Q,p,q] J[Q,r,s] for any two of these blocks.

        Default: none.

        Its rule gets four indices; `index.space.root` tells an occupied one from a virtual one.
        """
        return None

    @abstractmethod
    def fit_together(self, blocks: Mapping[str, Integrals]) -> Fit:
        """Return the arrays of all the forms' tensors, from the `Integrals` of each block by its name."""

    def fit(self, integrals: Integrals) -> Fit:
        return self.fit_together({integrals.name: integrals})


def groups_of(factorizations: Mapping[str, Factorization]) -> dict[str, Factorization]:
    """Return one entry for each fit, under the names of its blocks joined by "+". Each spin has fits of its own."""
    groups = {}
    for name, one in factorizations.items():
        joint = (x for x, other in factorizations.items() if other is one and channel_of(x) == channel_of(name))
        groups["+".join(joint) if isinstance(one, JointFactorization) else name] = one
    return groups


class DF(Factorization):
    """The density-fitted block as it is. It takes no arguments."""

    def form(self, block: Block) -> Form:
        return Form(lambda Q, p, q: block.tensor[Q, p, q])

    def fit(self, integrals: Integrals) -> Fit:
        return Fit({})
