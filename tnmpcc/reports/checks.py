"""The outcome of a test of factorizations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .document import Block, Heading, Paragraph, Report, Table

TOLERANCE = 1e-10


@dataclass(repr=False)
class CheckReport(Report):
    """All figures are relative, in the Frobenius norm, at random amplitudes."""

    tensors: dict[str, dict[str, float]]
    """For each factorized block, its "fit_error" and its "asymmetry"."""
    equations: dict[str, dict[str, float]]
    """For each equation, its "deviation" from the dense reconstruction and its "error" against DF."""
    poor: Sequence[str] = ()
    """The blocks whose fit is so crude that it spoils the energy."""

    @property
    def failures(self) -> list[str]:
        lopsided = [f"J_{name} is not symmetric" for name, x in self.tensors.items() if not x["asymmetry"] < TOLERANCE]
        return lopsided + [f"{name} deviates" for name, x in self.equations.items() if not x["deviation"] < TOLERANCE]

    @property
    def passed(self) -> bool:
        return not self.failures

    def to_dict(self) -> dict[str, Any]:
        return {"passed": self.passed, "tensors": self.tensors, "equations": self.equations}

    def blocks(self) -> list[Block]:
        def rows(records: dict[str, dict[str, float]]) -> list[list[str]]:
            return [[name, *(f"{value:.1e}" for value in record.values())] for name, record in records.items()]

        verdict = f"Passed: {len(self.equations)} equations agree with the dense reconstruction to {TOLERANCE}."
        return [
            Heading("Check of the factors"),
            Paragraph(verdict if self.passed else f"Failed: {'; '.join(self.failures)}."),
            *(Paragraph(f"The fit of J_{name} is poor, though: it will spoil the energy.") for name in self.poor),
            Table(("block", "fit error", "asymmetry"), rows(self.tensors)),
            Table(("equation", "against the reconstruction", "against DF"), rows(self.equations)),
        ]
