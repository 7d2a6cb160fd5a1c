"""What a job will cost, from the molecules alone."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from ..chemistry import scf_integrals
from ..chemistry.description import basis_in_words
from ..chemistry.meanfield import is_open
from ..reports import CostReport
from ..reports.document import Block, Heading, Paragraph, Report, Table
from ..reports.figures import scaled, share
from ..sides import has_amplitudes, into_sides
from ..stages.options import Options
from ..stages.sizing.estimate import Lean
from ..stages.sizing.outline import plan_densities
from ..stages.sizing.refusals import budget_for, budget_that_fits, scf_working_bytes
from . import mp2
from .species import Species

SCF_CYCLES = 12
"""An SCF takes about so many cycles."""


class Step(NamedTuple):
    """One step of one species, with its estimated cost."""

    species: str
    name: str
    functions: int
    flops: float
    peak_bytes: float
    disk_bytes: float = 0


@dataclass(frozen=True)
class Forecast(Report):
    """The steps of a job."""

    steps: list[Step]

    @classmethod
    def of(cls, species: Sequence[Species], *, may_raise_cap: bool) -> Forecast:
        """Return the forecast for some species. If it `may_raise_cap`, a step gets the memory that it needs."""
        return cls([step for one in species for step in _steps(one, may_raise_cap)])

    def to_dict(self) -> dict[str, Any]:
        return {"steps": [step._asdict() for step in self.steps]}

    def blocks(self) -> list[Block]:
        total = sum(step.flops for step in self.steps)
        rows = []
        for step in self.steps:
            sizes = scaled(step.peak_bytes, "B"), scaled(step.disk_bytes, "B") if step.disk_bytes else ""
            work = scaled(step.flops), share(step.flops, total)
            rows.append([f"{step.species}: {step.name}", str(step.functions), *work, *sizes])
        return [
            Heading(f"Cost of the job: about {scaled(total, 'flop')}"),
            Table(["step", "functions", "flops", "share", "memory", "disk"], rows),
            Paragraph(f"The sizes of the tiles are estimated, and each SCF is counted with {SCF_CYCLES} cycles."),
        ]


def _steps(species: Species, may_raise_cap: bool) -> Iterator[Step]:
    if not species.mol.nelectron:
        return
    options = species.options
    is_correlated = has_amplitudes(into_sides(species.estimate.counts.channels))
    yield _of_scf(species.name, species.mf)
    if is_correlated and species.settings.wanted:
        yield _of_report(
            species.name, "MP2 and tiles", species.mf, species.estimate.report(may_raise_cap=may_raise_cap)
        )
    elif is_correlated:
        yield _of_mp2(species.name, species.mf, mp2.options_for(options, options.auxbasis), may_raise_cap)
    for mf in species.further:
        yield _of_scf(species.name, mf)
        if is_correlated:
            yield _of_mp2(species.name, mf, mp2.options_for(options), may_raise_cap)


def _of_scf(species: str, mf: Any) -> Step:
    """Return the cost of a density-fitted SCF: that of its fit, and of the exchange matrix in each cycle."""
    functions = int(mf.mol.nao)
    auxiliary = scf_integrals.functions_to_fit(mf)
    occupied = mf.mol.nelectron if is_open(mf) else mf.mol.nelectron // 2
    flops = auxiliary * functions**2 * (auxiliary / 2 + 4 * SCF_CYCLES * occupied)
    on_disk = sum(scf_integrals.file_sizes(mf))
    in_memory = scf_working_bytes(mf) + scf_integrals.fitted_bytes_elsewhere(mf) - on_disk
    return Step(species, f"SCF in {basis_in_words(mf.mol)}", functions, flops, in_memory, on_disk)


def _of_mp2(species: str, mf: Any, options: Options, may_raise_cap: bool) -> Step:
    estimator = partial(mp2.sizing, mf, options)
    sizing = estimator(Lean.LIKELY)
    assert sizing.densities
    budget = budget_that_fits(mf, estimator, options, budget_for(sizing, options), may_raise_cap)
    plan = plan_densities(sizing.densities, options, budget).plan
    return _of_report(species, "MP2", mf, CostReport(plan, peak_bytes=plan.peak_bytes))


def _of_report(species: str, name: str, mf: Any, report: CostReport) -> Step:
    flops = sum(stage["evaluations"] * stage["flops"] + stage["hoisted_flops"] for stage in report.to_dict().values())
    return Step(species, f"{name} in {basis_in_words(mf.mol)}", int(mf.mol.nao), flops, report.peak_bytes or 0)
