"""The iterations. Every contraction in them is a plan, and every block that they touch is one that the method lists.

`mpcc` is the user's object, on a `face` that it shares with tiles, and `calculation` is what it does after any `scf`.

The `macro` loop calls `lowlevel`, the `downfolding`, and `highlevel`, which solves each `fragment`, perhaps in a
`bath`. They use `diis` and `updates`, and also take `plain` arrays. The loop may begin at a user's `start`.

A run feeds the `records`, and leaves `results`, whose energy may be `local`. The `triples` come from its `solution`. A
`scanner` repeats all that for other geometries, with `held` sizes.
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
