"""The outcome of a test of factorizations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .document import Block, Heading, Paragraph, Report, Table

TOLERANCE = 1e-10


@dataclass(repr=False)
class CheckReport(Report):
    """The outcome of `MPCC.check_factors`. All figures are relative, in the Frobenius norm, at random amplitudes.

    Attributes:
        tensors (dict): For each factorized block, its "fit_error" and its "asymmetry".
        equations (dict): For each equation, its "deviation" from the dense reconstruction and its "error" against DF.
        poor (list): The blocks whose fit is so crude that it spoils the energy.
    """

    tensors: dict[str, dict[str, float]]
    equations: dict[str, dict[str, float]]
    poor: Sequence[str] = ()

    @property
    def failures(self) -> list[str]:
        """The sentences that say what is wrong with the forms."""
        lopsided = [f"J_{name} is not symmetric" for name, x in self.tensors.items() if not x["asymmetry"] < TOLERANCE]
        return lopsided + [f"{name} deviates" for name, x in self.equations.items() if not x["deviation"] < TOLERANCE]

    @property
    def passed(self) -> bool:
        """Whether the forms are symmetric and evaluate correctly. It says nothing of how well they fit."""
        return not self.failures

    def to_dict(self) -> dict[str, Any]:
        """Return the report as plain data, under the keys "passed", "tensors" and "equations"."""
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
