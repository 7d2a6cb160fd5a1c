"""Amplitudes, residuals and steps: named blocks that act as one vector."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping
from math import prod, sqrt
from typing import Any

import numpy as np

from .. import files
from ..executor import kinds


class Amplitudes(dict[Any, Any]):
    """Arrays by name. In place of an array, a name may have `Amplitudes` with a block for each fragment's number.

    Arithmetic goes block by block, and keeps the blocks of the left operand. One that the right operand lacks is
    left as it is, so a step in the singles can be added to all amplitudes. On a device, the blocks of the
    doubles are its tensors during the iterations, and those of the singles are still NumPy's.

    >>> t = Amplitudes(t1=np.array([3.0]), t2=Amplitudes({0: np.array([2.0]), 1: np.array([2.0])}))
    >>> (t + Amplitudes(t1=np.array([-2.0]))).norm()
    3.0
    """

    def map(self, function: Callable[[Any], Any]) -> Amplitudes:
        return Amplitudes(
            {key: x.map(function) if isinstance(x, Amplitudes) else function(x) for key, x in self.items()}
        )

    def _combined(self, operation: Callable[[Any, Any], Any], other: Mapping | float) -> Amplitudes:
        if not isinstance(other, Mapping):
            return self.map(lambda block: operation(block, other))
        return Amplitudes({key: operation(x, other[key]) if key in other else x for key, x in self.items()})

    def __add__(self, other: Mapping | float) -> Amplitudes:
        return self._combined(operator.add, other)

    def __sub__(self, other: Mapping | float) -> Amplitudes:
        return self._combined(operator.sub, other)

    def __mul__(self, other: Mapping | float) -> Amplitudes:
        return self._combined(operator.mul, other)

    def __truediv__(self, other: Mapping | float) -> Amplitudes:
        return self._combined(operator.truediv, other)

    def __neg__(self) -> Amplitudes:
        return self.map(operator.neg)

    def __or__(self, other: Any) -> Amplitudes:
        return Amplitudes({**self, **other})

    def only(self, names: Mapping[Any, Any]) -> Amplitudes:
        return Amplitudes({name: block for name, block in self.items() if name in names})

    def keyed(self, keys: Mapping[Any, Any]) -> dict[Any, Any]:
        """Return the blocks that have a key, under that key, such as the tensor that a plan knows them by."""
        return {keys[name]: block for name, block in self.items() if name in keys}

    def arrays(self) -> Iterator[Any]:
        for _, block in sorted(self.items(), key=operator.itemgetter(0)):
            yield from block.arrays() if isinstance(block, Amplitudes) else [block]

    def dot(self, other: Amplitudes) -> float:
        """Return the scalar product with amplitudes that have the same blocks."""
        return sum(map(kinds.dot, self.arrays(), other.arrays()), 0.0)

    def norm(self) -> float:
        return sqrt(self.dot(self))

    def largest(self) -> float:
        """Return the largest absolute value of any entry."""
        ends = (end for block in self.arrays() if prod(block.shape) for end in (block.max(), -block.min()))
        return max(map(float, ends), default=0.0)

    def add_multiple(self, factor: float, other: Amplitudes) -> None:
        """Add a multiple of amplitudes with the same blocks to these arrays, in place."""
        for block, theirs in zip(self.arrays(), other.arrays(), strict=True):
            kinds.add_multiple(block, factor, theirs)

    def copied(self) -> Amplitudes:
        """Return the same amplitudes in new arrays, which may be changed in place."""
        return self.map(kinds.copied)

    def zeros(self) -> Amplitudes:
        """Return zeros in blocks of the same shapes and kinds as these."""
        return self.map(lambda block: kinds.zeros(block.shape, like=block))

    def on_host(self) -> Amplitudes:
        """Return the same amplitudes in NumPy's arrays."""
        return self.map(kinds.on_host)

    def flat(self) -> np.ndarray:
        return np.concatenate([np.empty(0), *(block.ravel() for block in self.arrays())])

    def unflattened(self, vector: np.ndarray) -> Amplitudes:
        """Return blocks like these, which are views of the vector."""
        result = Amplitudes()
        for key, block in sorted(self.items(), key=operator.itemgetter(0)):
            if isinstance(block, Amplitudes):
                result[key] = block.unflattened(vector)
                size = sum(x.size for x in block.arrays())
            else:
                result[key] = vector[: block.size].reshape(block.shape)
                size = block.size
            vector = vector[size:]
        return result

    def write(self, group: Any) -> None:
        """Write the blocks into an HDF5 group."""
        for key, block in self.items():
            if isinstance(block, Amplitudes):
                block.write(group.create_group(key))
            else:
                files.write_array(group, str(key), kinds.on_host(block))

    @classmethod
    def read(cls, group: Any) -> Amplitudes:
        def block(entry: Any) -> Any:
            return cls({int(number): x[()] for number, x in entry.items()}) if hasattr(entry, "items") else entry[()]

        return cls({name: block(entry) for name, entry in group.items()})
