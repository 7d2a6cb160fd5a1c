"""The record of the time and the work that a step has taken."""

from __future__ import annotations

import time
from dataclasses import dataclass


@dataclass
class StepProfile:
    """The time and the work that one step has taken so far, over all slices and evaluations.

    Attributes:
        seconds (float): Wall time.
        flops (int): A multiplication and an addition are two.
        single_precision_flops (int): The part of those that was done in single precision.
        bytes (int): The size of the step's operands and results.
        saved_flops (int): The flops that were planned but not done, since an operand was zero or an equal block could
            be copied.
    """

    seconds: float = 0.0
    flops: int = 0
    single_precision_flops: int = 0
    bytes: int = 0
    saved_flops: int = 0

    def add(self, other: StepProfile, times: int = 1) -> None:
        """Add another profile to this one, so many times."""
        self.seconds += times * other.seconds
        self.flops += times * other.flops
        self.single_precision_flops += times * other.single_precision_flops
        self.bytes += times * other.bytes
        self.saved_flops += times * other.saved_flops


class Stopwatch:
    """Adds the time of each kernel to its step's profile. This one suits kernels that return when they are done."""

    def start(self) -> None:
        """Note that a kernel is about to begin."""
        self._last = time.perf_counter()

    def lap(self, profile: StepProfile) -> None:
        """Charge a step with the time since the start or the last lap."""
        now = time.perf_counter()
        profile.seconds += now - self._last
        self._last = now

    def stop(self) -> None:
        """Finish the accounts of all laps so far."""
