"""How equations and plans show in a notebook. Their own modules lie below the reports, so they get it from here."""

from __future__ import annotations

from ..algebra import Definition
from ..optimizer import Plan
from .costs import CostReport
from .formulas import latex


def _formula(equation: Definition) -> str:
    return f"$$\n{latex(equation)}\n$$"


def _table(plan: Plan) -> str:
    return CostReport(plan).at("step", threshold=0).render("html")


def teach_display() -> None:
    """Give equations and plans the methods that IPython looks for."""
    Definition._repr_latex_ = _formula  # type: ignore[attr-defined]
    Plan._repr_html_ = _table  # type: ignore[attr-defined]
