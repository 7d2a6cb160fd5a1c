"""The record of a calculation's iterations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

LOW_LEVEL, HIGH_LEVEL, MACRO = "low-level", "high-level", "macro"


@dataclass(frozen=True)
class Iteration:
    level: str
    """"low-level", "high-level" or "macro"."""
    cycle: int
    """The macro-iteration that this one belongs to, from 1. The last low-level solve counts as one more."""
    number: int
    """From 1, within its solve."""
    step_norm: float
    energy: float | None = None
    """The correlation energy, if energies were asked for."""
    fragment_energy: float | None = None
    """In a macro-iteration: the fragment's share of the energy, on which `conv_tol` is tested."""


Report = Callable[[int, float, Callable[[], float]], None]
"""What an inner solver tells of each iteration: its number, its step norm, and how to get its energy."""


class History(list[Iteration]):
    """All iterations in the order in which they ran."""

    @property
    def low_level(self) -> list[Iteration]:
        return [iteration for iteration in self if iteration.level == LOW_LEVEL]

    @property
    def high_level(self) -> list[Iteration]:
        return [iteration for iteration in self if iteration.level == HIGH_LEVEL]

    @property
    def macro(self) -> list[Iteration]:
        return [iteration for iteration in self if iteration.level == MACRO]
