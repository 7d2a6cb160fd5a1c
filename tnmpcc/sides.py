"""The names and the order of sides and channels.

A channel is the orbitals of one spin, or of both in a closed shell. It has an occupied and a virtual side. Whatever is
listed by side goes through the channels in turn, alpha first, and has the occupied side of each before the virtual one.

As in PySCF, a side's key is "o" or "v", and a capital for beta. A block's name joins the keys of its sides.

>>> [sides.virtual for sides in into_channels([5, 19, 4, 20])]
[19, 20]
>>> channel_of("OV"), without_spin("OV"), in_channel("ov", BETA)
(1, 'ov', 'OV')
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

Value = TypeVar("Value")

ALPHA = 0
"""This is the number of the alpha channel, and of a closed shell's only one."""
BETA = 1
SIDE_KEYS = "o", "v", "O", "V"
"""The sides have these keys, in the order of a list by side."""


@dataclass(frozen=True)
class Sides(Generic[Value]):
    """A value for each side of one channel."""

    occupied: Value
    virtual: Value

    def __iter__(self) -> Iterator[Value]:
        return iter((self.occupied, self.virtual))


def into_channels(by_side: Iterable[Value]) -> list[Sides[Value]]:
    """Return values that are listed by side as one entry for each channel."""
    values = iter(by_side)
    return [Sides(occupied, virtual) for occupied, virtual in zip(values, values, strict=True)]


def into_sides(by_channel: Iterable[Iterable[Value]]) -> tuple[Value, ...]:
    """Return the occupied and the virtual value of each channel as one list by side."""
    return tuple(value for sides in by_channel for value in sides)


def place_of(channel: int, *, is_virtual: bool) -> int:
    """Return the position of a side in a list by side."""
    return 2 * channel + is_virtual


def has_amplitudes(counts: Sequence[int]) -> bool:
    """Return whether some channel has both occupied and virtual orbitals, given the number on each side."""
    return any(sides.occupied and sides.virtual for sides in into_channels(counts))


def channel_of(name: str) -> int:
    """Return the channel of a side's key or of a block's name."""
    return BETA if name.isupper() else ALPHA


def in_channel(name: str, channel: int) -> str:
    """Return the key or the name that stands for this one in a channel."""
    return name.upper() if channel == BETA else name.lower()


def without_spin(name: str) -> str:
    """Return a key or a name as a closed shell has it."""
    return in_channel(name, ALPHA)
