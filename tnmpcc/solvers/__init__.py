"""The iterations. Every contraction in them is a plan."""

from ..stages.system import System
from .downfolding import Downfolding, FragmentProblem
from .highlevel import HighLevelSolver
from .history import History, Iteration
from .lowlevel import Environment, LowLevelSolver
from .macro import MacroSolver
from .mpcc import MPCC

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
