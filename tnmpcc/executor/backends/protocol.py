"""What the executor asks of a back end."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from math import inf
from typing import Any

import numpy as np

from ...optimizer.prices import Prices
from ..operations import Apply, Combine, Contract, Operation
from ..profile import Stopwatch
from ..threads import single_blas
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

    The methods that are not abstract suit NumPy's arrays. A back end with arrays of another kind has a `device`, and
    replaces them.
    """

    name: str
    prices: Prices
    """The planner makes its choices by these prices."""
    own_bytes: float = 0
    """Loading the back end adds this much memory to the process."""
    device: str | None = None
    """The back end's arrays lie on this device, unless they are NumPy's."""
    has_own_memory: bool = False
    """Whether its arrays lie outside the process's memory, so that `put` has to copy."""

    @property
    def is_loaded(self) -> bool:
        """Whether the process holds those bytes already."""
        return True

    def free_bytes(self) -> float:
        """Return how much of the device's own memory the plans can take now."""
        return inf

    def running(self) -> AbstractContextManager:
        """Return the context in which the kernels run."""
        return single_blas()

    def stopwatch(self) -> Stopwatch:
        """Return a new stopwatch for the kernels that one thread starts."""
        return Stopwatch()

    def put(self, array: Any, dtype: Any) -> Any:
        """Return an array of NumPy's, or of this back end's, as a dense one of this back end in the given precision."""
        return np.require(array, dtype, ["C_CONTIGUOUS", "ALIGNED", "ENSUREARRAY"])

    def fetch(self, array: Any) -> np.ndarray:
        """Return an array of this back end's as one of NumPy's."""
        return array

    def fill(self, out: Any, write: Callable[[np.ndarray], None]) -> None:
        """Fill an array of this back end's through a function that can write only to one of NumPy's."""
        write(out)

    def reinterpret(self, flat: Any, dtype: np.dtype) -> Any:
        """Return the memory of a flat array as entries of another precision."""
        return flat.view(dtype)

    @abstractmethod
    def allocate(self, entries: int, dtype: np.dtype) -> Any:
        """Return a flat array with any contents."""

    @abstractmethod
    def view(self, flat: Any, view: View, offset: int) -> Any:
        """Return the array that has the view's shape and strides, and starts at this entry of a flat one."""

    @abstractmethod
    def multiply(self, left: Any, right: Any) -> Any:
        """Return the product of two matrices or stacks of them as a new array. This is for work outside plans."""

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
