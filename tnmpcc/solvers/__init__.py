"""The iterations. Every contraction in them is a plan, and every block that they touch is one that the method lists.

`mpcc` is the user's object, and `calculation` what it does: the `macro` loop calls `lowlevel`, then `highlevel`, which
may solve in a `bath`, all with `diis` and `updates`, perhaps from a user's `start`. `by_hand` offers those steps on
plain arrays. The loop feeds the `records` and leaves the `results`, whose energy may be `local`, and from which come
the `triples`. A `scanner` repeats all that for other geometries, with `held` sizes.
"""

from ..stages.system import System
from .by_hand import Downfolding, Environment, FragmentProblem, HighLevelSolver, LowLevelSolver, MacroSolver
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
