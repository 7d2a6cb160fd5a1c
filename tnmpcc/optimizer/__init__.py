"""From equations and sizes to a plan: what to compute, in which order, and where in memory."""

from .plan import Plan
from .planner import DoesNotFit, optimize

__all__ = ["DoesNotFit", "Plan", "optimize"]
