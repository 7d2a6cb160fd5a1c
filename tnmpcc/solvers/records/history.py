"""The record of a calculation's iterations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

LOW_LEVEL = "low-level"
HIGH_LEVEL = "high-level"
MACRO = "macro"


@dataclass(frozen=True)
class Iteration:
    """The record of one iteration.

    Attributes:
        level (str): "low-level", "high-level" or "macro".
        cycle (int): The macro-iteration that it belongs to, from 1. The last low-level solve counts as one more.
        number (int): From 1, within its solve.
        step_norm (float): Of the change in the amplitudes.
        energy (float): The correlation energy in Eh, with `track_energy`; else None.
        fragment_energy (float): In a macro-iteration, the fragment's share of it, on which `conv_tol` is tested.
    """

    level: str
    cycle: int
    number: int
    step_norm: float
    energy: float | None = None
    fragment_energy: float | None = None


Report = Callable[[int, float, Callable[[], float]], None]
"""An inner solver calls a report in each iteration with its number, its step norm, and a function for its energy."""


class History(list[Iteration]):
    """A list of all `Iteration`s, in the order in which they ran."""

    @property
    def low_level(self) -> list[Iteration]:
        """The iterations of the environment's singles."""
        return [iteration for iteration in self if iteration.level == LOW_LEVEL]

    @property
    def high_level(self) -> list[Iteration]:
        """The iterations of the fragments' amplitudes."""
        return [iteration for iteration in self if iteration.level == HIGH_LEVEL]

    @property
    def macro(self) -> list[Iteration]:
        """The iterations of the outer loop, over environment, downfolding and fragments."""
        return [iteration for iteration in self if iteration.level == MACRO]
