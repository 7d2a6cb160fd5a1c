"""What the executor asks of a back end."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...optimizer.prices import Prices
from ..operations import Apply, Combine, Contract, Operation
from ..views import Owner, View

Kernel = Callable[..., Any]
"""A kernel takes the arrays of an operation's views. It returns True if it could spare the work."""
Chain = Callable[[Callable[[Owner, np.dtype], Any], Sequence[Sequence[int]]], Sequence[float]]
"""A chain runs several operations in turn, for one block after another, and returns the seconds that each has taken.

It takes a function that gives the flat array of a view's owner in its precision, and the shift of each block.
"""


class Backend(ABC):
    """A kind of array, with the kernels that work on it.

    A kernel is prepared once from an operation, whose views have shapes and strides but no entries. It may then run
    any number of times, on the number of threads that it was prepared for.
    """

    name: str
    prices: Prices
    """The planner makes its choices by these prices."""
    own_bytes: float = 0
    """Loading the back end adds this much memory to the process."""

    @property
    def is_loaded(self) -> bool:
        """Whether the process holds those bytes already."""
        return True

    @abstractmethod
    def allocate(self, entries: int, dtype: np.dtype) -> Any:
        """Return a flat array with any contents."""

    @abstractmethod
    def view(self, flat: Any, view: View, offset: int) -> Any:
        """Return the array that has the view's shape and strides, and starts at this entry of a flat one."""

    @abstractmethod
    def contract(self, operation: Contract, threads: int) -> Kernel:
        """Return the kernel of a matrix product."""

    @abstractmethod
    def combine(self, operation: Combine, threads: int) -> Kernel:
        """Return the kernel of a sum, a copy or an entrywise product."""

    @abstractmethod
    def apply(self, operation: Apply, threads: int) -> Kernel:
        """Return the kernel that applies a function."""

    def chain(self, operations: Sequence[Operation]) -> Chain | None:
        """Return a chain that runs the operations on one thread without the interpreter, if the back end has one."""
        return None

    def __repr__(self) -> str:
        return f"<the back end {self.name}>"
