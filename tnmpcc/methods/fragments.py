"""Where each fragment's blocks lie: among the working orbitals, and in the arrays that plans take and give."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from ..algebra import Access, Definition, Space, Tensor
from ..executor import kinds
from ..networks.channels import Side
from ..networks.spaces import stack
from .amplitudes import Amplitudes
from .method import Method


@dataclass(frozen=True)
class Fragments:
    """A plan for all fragments at once sees them side by side, as one block with zeros between them, or as a stack.

    In a stack each is padded to the size of the largest. So side by side is smaller if one fragment outweighs the rest.
    """

    method: Method
    counts: tuple[tuple[int, ...], ...]
    """Each fragment has an entry with the number of its orbitals on each of the method's sides."""

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def _sides(self) -> list[Side]:
        return list(self.method.sides.values())

    def sizes_of(self, number: int) -> dict[Side, int]:
        return dict(zip(self._sides, self.counts[number], strict=True))

    @cached_property
    def total(self) -> dict[Side, int]:
        return {side: sum(x[place] for x in self.counts) for place, side in enumerate(self._sides)}

    @cached_property
    def largest(self) -> dict[Side, int]:
        return {side: max((x[place] for x in self.counts), default=0) for place, side in enumerate(self._sides)}

    @cached_property
    def is_stacked(self) -> bool:
        """A downfolding's dearest terms grow with the number of singles that the layout has."""

        def singles(sizes: Mapping[Side, int]) -> int:
            return sum(sizes[channel.occupied] * sizes[channel.virtual] for channel in self.method.channels)

        return len(self) > 1 and len(self) * singles(self.largest) < singles(self.total)

    @property
    def stack_sizes(self) -> dict[Space, int]:
        return {stack: len(self), **{side.member: size for side, size in self.largest.items()}}

    def entries(self, spaces: Sequence[Space], sizes: Mapping[Space, int]) -> int:
        """Return the number of entries in all fragments' blocks of a tensor together."""
        shapes = (zip(spaces, self.where(number, spaces), strict=True) for number in range(len(self)))
        return sum(prod(sizes[x] if cut == slice(None) else cut.stop - cut.start for x, cut in y) for y in shapes)

    def where(self, number: int, spaces: Sequence[Space]) -> tuple[slice, ...]:
        """Return one fragment's block in an array over the working orbitals, or over the fragments side by side."""
        return tuple(self._slices[number].get(space.root, slice(None)) for space in spaces)

    @cached_property
    def _slices(self) -> list[dict[Space, slice]]:
        ends = np.cumsum([[0] * len(self._sides), *self.counts], axis=0).tolist()
        return [dict(zip(self.method.sides, map(slice, *ends[n : n + 2]), strict=True)) for n in range(len(self))]

    def part(self, amplitudes: Amplitudes, number: int) -> Amplitudes:
        """Return one fragment's blocks. The blocks of the singles are views."""
        return Amplitudes(
            (name, x[number] if isinstance(x, Amplitudes) else x[self.where(number, self.method.tensors[name].spaces)])
            for name, x in amplitudes.items()
        )

    def gathered(self, parts: Sequence[Amplitudes]) -> Amplitudes:
        """Return the doubles of all fragments, from the part of each."""
        return Amplitudes((name, Amplitudes(enumerate(x[name] for x in parts))) for name in self.method.doubles)

    def placed(self, part: Amplitudes, number: int, like: Amplitudes | None = None) -> Amplitudes:
        """Return one fragment's part as a change in all amplitudes.

        It has singles if it is told what those are `like`.
        """
        singles = (like or Amplitudes()).only(self.method.singles).map(np.zeros_like)
        for name, block in self.part(singles, number).items():
            block[...] = part[name]
        return singles | {name: Amplitudes({number: part[name]}) for name in self.method.doubles}

    def clear(self, singles: Amplitudes, apart_from: int | None = None) -> Amplitudes:
        """Set the fragments' own singles to zero, in place."""
        for number in set(range(len(self))) - {apart_from}:
            for block in self.part(singles, number).values():
                block[...] = 0.0
        return singles

    def side_by_side(self, blocks: Amplitudes, spaces: Sequence[Space]) -> np.ndarray:
        if len(self) == 1:
            return blocks[0]
        array = kinds.zeros(self._shape(blocks, spaces, self.total), like=blocks.get(0))
        for number, block in blocks.items():
            array[self.where(number, spaces)] = block
        return array

    def separated(self, array: np.ndarray, spaces: Sequence[Space]) -> Amplitudes:
        """Return each fragment's own block of an array. This is the reverse of `side_by_side`."""
        return Amplitudes((n, kinds.dense(array[self.where(n, spaces)])) for n in range(len(self)))

    def _shape(self, blocks: Amplitudes, spaces: Sequence[Space], sizes: Mapping[Side, int]) -> list[int]:
        sides = self.method.sides
        others = blocks[0].shape if blocks else [0] * len(spaces)
        return [sizes[sides[x.root]] if x.root in sides else size for x, size in zip(spaces, others, strict=True)]

    def _in_stack(self, number: int, spaces: Sequence[Space]) -> tuple:
        cuts = self.where(number, spaces)
        return number, *(cut if cut == slice(None) else slice(cut.stop - cut.start) for cut in cuts)

    def for_plan(self, arrays: Mapping[Any, Any]) -> dict[Any, Any]:
        """Return inputs, of which those that have a block for each fragment are put in the layout."""
        keys = self.method.stacked_inputs if self.is_stacked else {}
        return {keys.get(x, x): self.joined(y, x.spaces) if isinstance(y, Amplitudes) else y for x, y in arrays.items()}

    def joined(self, blocks: Amplitudes, spaces: Sequence[Space]) -> np.ndarray:
        """Return the blocks of all fragments as one array, in the layout."""
        if not self.is_stacked:
            return self.side_by_side(blocks, spaces)
        array = kinds.zeros([len(self), *self._shape(blocks, spaces, self.largest)], like=blocks[0])
        for number, block in blocks.items():
            array[self._in_stack(number, spaces)] = block
        return array

    def from_plan(self, array: np.ndarray, output: Access) -> np.ndarray | Amplitudes:
        """Return an output, with a block for each fragment if it has an axis over them."""
        if not self._has_blocks(output):
            return array
        if not self.is_stacked:
            return self.separated(array, output.spaces)
        return Amplitudes((n, kinds.dense(array[self._in_stack(n, output.spaces)])) for n in range(len(self)))

    def _has_blocks(self, output: Access) -> bool:
        return any(side.fragments in output.spaces for side in self._sides)

    def laid_out(self, phases: Sequence[Sequence[Access]]) -> Sequence[Sequence[Access]]:
        """Return outputs that are declared for the fragments side by side, in the layout."""
        if not self.is_stacked:
            return phases
        stacker = self.method.stacker()
        old = [x.tensor for phase in phases for x in phase]
        definitions = [tensor for tensor in old if isinstance(tensor, Definition)]
        new: dict = dict(zip(definitions, stacker.on_stacks(definitions, self.method.stacked_inputs), strict=True))
        outputs = [[new.get(x.tensor, x.tensor).at(x.indices) for x in phase] for phase in phases]
        return [[stacker.diagonal(x) if self._has_blocks(x) else x for x in phase] for phase in outputs]

    @property
    def selectors(self) -> dict[Tensor, np.ndarray]:
        """The constants that a stack needs."""
        if not self:
            return {}
        return {side.selector: self.members(side, self.total[side]) for side in self._sides}

    def members(self, side: Side, size: int) -> np.ndarray:
        """Return a stack of matrices that pick each fragment's orbitals from so many, padded with zeros."""
        cuts = (own[side.whole] for own in self._slices)
        return np.array([np.eye(self.largest[side], size, cut.start) * (np.arange(size) < cut.stop) for cut in cuts])
