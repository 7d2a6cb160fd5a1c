"""The cost report, at the depth of stages, equations or steps."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from ..optimizer import Plan
from .breakdown import Record, plan_record
from .document import Block, Heading, Paragraph, Report, Table
from .figures import order, scaled, share
from .legends import legend

DEPTHS = ("stage", "equation", "step")


class CostReport(Report):
    """The cost of one evaluation of each plan. It prints as a table, and shows as HTML in a notebook.

    Args:
        plans: By the name of their stage, or a single one.
        details: More entries for a stage's record. Its "evaluations" weigh it in the search for the bottleneck.
        peak_bytes: What the whole calculation is predicted to add to the process's memory.

    Attributes:
        plans (dict): As given.
        peak_bytes (int): As given.
    """

    def __init__(
        self,
        plans: Mapping[str, Plan] | Plan,
        details: Mapping[str, Record] | None = None,
        peak_bytes: int | None = None,
    ):
        plans = {"plan": plans} if isinstance(plans, Plan) else plans
        if not (isinstance(plans, Mapping) and plans and all(isinstance(plan, Plan) for plan in plans.values())):
            raise InputError("CostReport takes a plan, or a dict of plans by name. Make one with optimize().")
        self.plans = dict(plans)
        self.peak_bytes = peak_bytes
        self._stages = {
            x: {"evaluations": 1, **plan_record(plan), **(details or {}).get(x, {})} for x, plan in plans.items()
        }
        self._depth = "equation"
        self._threshold = 0.05

    def at(self, depth: str, *, stage: str | None = None, threshold: float = 0.05) -> CostReport:
        """Return this report in more or less detail.

        Args:
            depth: "stage", "equation" or "step".
            stage: Show only the one of this name.
            threshold: Equations and steps below this part of their stage's flops are summed up in one row.
        """
        if depth not in DEPTHS:
            raise InputError(f"the depth must be one of {', '.join(DEPTHS)}, not {depth!r}")
        if stage is not None and stage not in self._stages:
            raise InputError(f"the stage must be one of {', '.join(self._stages)}, not {stage!r}")
        report = copy.copy(self)
        report._depth = depth
        report._threshold = threshold
        if stage is not None:
            report._stages = {stage: self._stages[stage]}
            report.peak_bytes = None
        return report

    def to_dict(self) -> dict[str, Any]:
        """Return a record for each stage, such as "environment", "downfolding", "fragment" and "energy".

        Each has `flops`, `hoisted_flops`, `peak_bytes`, `time_exponent`, `memory_exponent`, `flop_polynomial`,
        `memory_polynomial`, `sizes`, `legend`, `bottleneck` and `equations`, whose entries have a `name`, a `formula`,
        the same costs and their `steps`. A stage on workers also has `worker_bytes`, `bytes_moved` and
        `bytes_moved_once`. One that runs for each of several `fragments` counts the flops and bytes of them all.
        """
        return copy.deepcopy(self._stages)

    def blocks(self) -> list[Block]:
        sizes: dict[str, int] = {}
        for stage in self._stages.values():  # the first has the molecule's, and a later one may have a fragment's
            sizes |= {symbol: size for symbol, size in stage["sizes"].items() if symbol not in sizes}
        blocks: list[Block] = [Heading("Cost at " + ", ".join(f"{symbol}={size}" for symbol, size in sizes.items()))]
        if estimated := next(iter(self._stages.values())).get("estimated"):
            blocks.append(Paragraph(f"Estimated without an SCF: {', '.join(estimated)}."))
        if choice := next(iter(self._stages.values())).get("choice"):
            blocks.append(Paragraph(f"{choice}."))
        blocks += self._summary()
        if self._depth != "stage":
            for name, stage in self._stages.items():
                table = self._equations(stage) if self._depth == "equation" else self._steps(stage)
                blocks += [Heading(name), Paragraph(_stage_line(stage)), table]
        return [*blocks, *legend(blocks, self._stages.values())]

    def _summary(self) -> list[Block]:
        totals = {name: x["flops"] * x["evaluations"] + x["hoisted_flops"] for name, x in self._stages.items()}
        rows: list[tuple[str, ...]] = [
            (
                name,
                scaled(stage["flops"]),
                str(stage["evaluations"]),
                share(totals[name], sum(totals.values())),
                order(stage["time_exponent"]),
                scaled(stage["peak_bytes"], "B"),
                order(stage["memory_exponent"]),
            )
            for name, stage in self._stages.items()
        ]
        blocks: list[Block] = [Table(("stage", "flops", "runs", "share", "time", "memory", "growth"), rows)]
        if remote := {name: stage for name, stage in self._stages.items() if "workers" in stage}:
            keys = "worker_bytes", "bytes_moved", "bytes_moved_once"
            rows = [(name, *(scaled(stage[key], "B") for key in keys)) for name, stage in remote.items()]
            workers = next(iter(remote.values()))["workers"]
            blocks.append(Table((f"on {workers} workers", "memory of each", "moved in a run", "moved once"), rows))
        name = max(totals, key=lambda name: totals[name])
        if step := self._stages[name]["bottleneck"]:
            where = f"the term {step['term']} of {step['equation']}" if step["term"] else step["equation"]
            portion = share(step["flops"], self._stages[name]["flops"])
            blocks.append(Paragraph(f"Bottleneck: {name}, in {where}."))
            blocks.append(Paragraph(f"One step there takes {step['flop_polynomial']} flops, {portion} of the stage."))
        if self.peak_bytes is not None:
            blocks.append(Paragraph(f"The whole run adds {scaled(self.peak_bytes, 'B')} to the process's memory."))
        return blocks

    def _split(self, records: list[Record], stage: Record) -> tuple[list[Record], list[Record]]:
        def matters(record: Record) -> bool:
            return (
                record["flops"] + record.get("hoisted_flops", 0) / max(stage["evaluations"], 1)
                >= self._threshold * stage["flops"]
            )

        return [record for record in records if matters(record)], [record for record in records if not matters(record)]

    def _equations(self, stage: Record) -> Table:
        major, minor = self._split(sorted(stage["equations"], key=lambda equation: -equation["flops"]), stage)
        rows = []
        for equation in major:
            lines = [f"{equation['name']}: {_flops(equation)}", equation["formula"]]
            dearest = max(equation["steps"], key=lambda step: 0 if step["hoisted"] else step["flops"])
            if dearest["term"] and len({step["term"] for step in equation["steps"] if step["term"]}) > 1:
                lines.append(f"dearest term: {dearest['term']}")
            lines.append("; ".join([_memory(equation), *_notes(equation["steps"])]))
            rows.append(_row("\n".join(lines), [equation], stage))
        if minor:
            rows.append(_row(f"the rest\n{', '.join(equation['name'] for equation in minor)}", minor, stage))
        return Table(("equation", "flops", "share", "time", "largest"), rows)

    def _steps(self, stage: Record) -> Table:
        major, minor = self._split([step for equation in stage["equations"] for step in equation["steps"]], stage)
        rows = []
        for step in major:
            where = f"for {step['term']} in {step['equation']}" if step["term"] else f"for {step['equation']}"
            facts = "; ".join([f"flops {_flops(step)}", _memory(step), *_notes([step])])
            rows.append(_row("\n".join([step["formula"], where, facts]), [step], stage))
        if minor:
            rows.append(_row(f"the rest: {len(minor)} steps", minor, stage))
        return Table(("step", "flops", "share", "time", "holds"), rows)


def _row(label: str, records: list[Record], stage: Record) -> tuple[str, ...]:
    repeated = [record for record in records if not record.get("hoisted")]
    flops = sum(x["flops"] + (0 if repeated else x.get("hoisted_flops", 0)) for x in repeated or records)
    portion = share(flops, stage["flops"]) if repeated else "once"
    growth = order(max(record["time_exponent"] for record in records))
    return label, scaled(flops), portion, growth, scaled(max(record["bytes"] for record in records), "B")


def _flops(record: Record) -> str:
    terms = record["flop_polynomial"].split(" + ")
    return " + ".join(terms if len(terms) <= 2 else [*terms[:2], "…"])


def _memory(record: Record) -> str:
    return f"memory {record['memory_polynomial']} ({order(record['memory_exponent'])})"


def _stage_line(stage: Record) -> str:
    parts = [f"flops {_flops(stage)}", _memory(stage)]
    if "doubles" in stage:
        parts.append(f"doubles: {stage['doubles']}")
    if "fragments" in stage:
        parts.append(f"the formulas are for one of the {stage['fragments']} fragments, and the counts for all")
    if stage.get("in_bath"):
        parts.append("O and V here stand for the bath's O_B and V_B")
    if stage["streamed"]:
        parts.append(f"read from disk: {', '.join(stage['streamed'])}")
    return "; ".join(parts)


def _notes(steps: list[Record]) -> list[str]:
    notes = []
    if hoisted := sum(step["flops"] for step in steps if step["hoisted"]):
        notes.append("hoisted" if len(steps) == 1 else f"{scaled(hoisted)} flops hoisted")
    if shared := sum(step["shared"] for step in steps):
        notes.append("shared" if len(steps) == 1 else f"{shared} of {len(steps)} steps shared")
    if sliced := dict.fromkeys(f"{step['slices']} slices of {step['sliced']}" for step in steps if step["sliced"]):
        notes.append(", ".join(list(sliced)[:2]) + (", …" if len(sliced) > 2 else ""))
    return notes
