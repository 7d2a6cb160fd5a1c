"""What each step of a run really took."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from ..executor import StepProfile
from ..optimizer.steps import Step
from .document import Block, Heading, Report, Table
from .figures import scaled, share

SHOWN = 0.02
"""Steps that took less than this part of all the time are summed up in one row for each stage."""


class ProfileReport(Report):
    """The time, rate and bytes of a run, by stage and step. Get one from `MPCC.profile`.

    Args:
        profiles: For each stage, the `profile` of its executor.
    """

    def __init__(self, profiles: Mapping[str, Mapping[Step, StepProfile]]):
        self._stages = {
            stage: [
                {"formula": str(step), "equation": step.equation, **asdict(profile)} for step, profile in steps.items()
            ]
            for stage, steps in profiles.items()
        }

    def __or__(self, other: ProfileReport) -> ProfileReport:
        """Return the stages of both reports. Where both have a stage, it is the other's."""
        report = ProfileReport({})
        report._stages = self._stages | other._stages
        return report

    def to_dict(self) -> dict[str, Any]:
        """Return the `seconds`, `flops`, `bytes` and `gflops_per_second` of each stage, and of each of its `steps`."""
        return {stage: {**_totals(steps), "steps": steps} for stage, steps in self._stages.items()}

    def blocks(self) -> list[Block]:
        everything = [step for steps in self._stages.values() for step in steps]
        total = _totals(everything)["seconds"]

        def row(label: str, steps: list[dict[str, Any]]) -> list[str]:
            totals = _totals(steps)
            rate = f"{totals['gflops_per_second']:.1f}"
            return [
                label,
                f"{totals['seconds']:.2f}",
                share(totals["seconds"], total),
                rate,
                scaled(totals["bytes"], "B"),
            ]

        header = "seconds", "share", "GFLOP/s", "moved"
        rows = [row(stage, steps) for stage, steps in self._stages.items()]
        blocks: list[Block] = [Heading("Profile"), Table(("stage", *header), [*rows, row("all", everything)])]
        for stage, steps in self._stages.items():
            major = sorted((step for step in steps if step["seconds"] > SHOWN * total), key=lambda x: -x["seconds"])
            if major:
                minor = [step for step in steps if step not in major]
                rows = [row(f"{step['equation']}: {step['formula']}", [step]) for step in major]
                blocks += [
                    Heading(stage),
                    Table(("step", *header), [*rows, row(f"the rest: {len(minor)} steps", minor)]),
                ]
        return blocks


def _totals(steps: list[dict[str, Any]]) -> dict[str, Any]:
    totals = {key: sum(step[key] for step in steps) for key in ("seconds", "flops", "single_precision_flops", "bytes")}
    return {**totals, "gflops_per_second": totals["flops"] / 1e9 / totals["seconds"] if totals["seconds"] else 0.0}
