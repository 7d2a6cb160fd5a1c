"""From equations and sizes to a plan: what to compute, in which order, and where in memory."""

from .plan import Plan
from .planner import DoesNotFit, optimize
from .polynomials import Polynomial

__all__ = ["DoesNotFit", "Plan", "Polynomial", "optimize"]
