"""The iterations. Every contraction in them is a plan.

`mpcc` is the user's object, and `calculation` what it does: the `macro` loop calls `lowlevel`, `downfolding` and
`highlevel` or `bath`, with `diis` and `updates`, perhaps from a user's `start`. On the way it feeds the `records`, and
it leaves `results`, from which `factored` gives the doubles as factors and `triples` gives (T). A `scanner` repeats all
that for other geometries.
"""

from ..stages.system import System
from .downfolding import Downfolding, FragmentProblem
from .highlevel import HighLevelSolver
from .lowlevel import Environment, LowLevelSolver
from .macro import MacroSolver
from .mpcc import MPCC
from .records.history import History, Iteration

__all__ = [
    "MPCC",
    "Downfolding",
    "Environment",
    "FragmentProblem",
    "HighLevelSolver",
    "History",
    "Iteration",
    "LowLevelSolver",
    "MacroSolver",
    "System",
]
